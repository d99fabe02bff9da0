"""Data that pile up at their lowest value, against the same data censored by hand before they piled up."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.inference.bootstrap.resampling import Plan
from maxid_jax.margins.threshold.fit import fit_threshold_margins
from tests.cases import gaussian_copula_draws, scattered_sites

pytestmark = pytest.mark.filterwarnings("ignore:At site")
SITES = scattered_sites(5)
U = gaussian_copula_draws(SITES, 300, seed=4, range=3.0)
RAIN = pd.DataFrame(np.maximum(stats.gumbel_r.ppf(U) - [0.0, 0.0, 0.2, 0.5, 1.0], 0), columns=SITES.names)
RAIN["s0"] = 5 + stats.gumbel_r.ppf(U[:, 0])
DRY = (RAIN == 0).sum().to_numpy()


def fitted(u, **options):
    return mx.fit("gaussian_copula", u, SITES, **options)


def test_piles_in_ranks_are_censored_site_by_site_with_a_note():
    fit = fitted(mx.rank_transform(RAIN.to_numpy()))
    by_hand = fitted(mx.rank_transform(U), censor=np.where(DRY, DRY + 0.5, 0) / 301)
    assert fit.loglik == pytest.approx(by_hand.loglik, abs=1e-4)
    assert fit.params == pytest.approx(by_hand.params, rel=1e-3)
    assert [note.kind for note in fit.notes] == ["pile"]
    assert fit.data.levels[0] == 0


def test_a_level_below_a_pile_is_raised_to_it_and_false_censors_nothing():
    ranks = mx.rank_transform(RAIN)
    np.testing.assert_allclose(fitted(ranks, censor=0.5).data.levels, np.maximum(0.5, (DRY + 0.5) / 301))
    assert fitted(ranks, censor=0.9).notes == ()
    assert fitted(ranks, censor=False).data.censor is None


def test_rounded_data_are_not_censored():
    assert fitted(mx.rank_transform(np.round(20 + 3 * stats.gumbel_r.ppf(U)))).data.censor is None


def test_the_ratio_test_allows_for_ranks_with_piles():
    tests = [
        mx.likelihood_ratio_test(fitted(u, fixed={"range": 2.0}, **options), fitted(u, **options))
        for u, options in ((mx.rank_transform(RAIN), {}), (mx.fit_margins(RAIN).to_uniform(RAIN), {}))
    ]
    assert [test.margins for test in tests] == ["ranks", "gev"]
    assert tests[0].weights == pytest.approx(tests[1].weights, rel=0.3)


@pytest.mark.parametrize("method", ["parametric", "blocks"])
@pytest.mark.parametrize(
    "margins", [lambda _: "ranks", mx.fit_margins, lambda rain: fit_threshold_margins(rain, quantile=0.85)]
)
def test_every_resample_keeps_its_piles_censored(method, margins):
    fit = fitted(RAIN, margins=margins(RAIN))
    plan = Plan.of(jax.random.key(0), fit, method=method)
    for number in range(3):
        u, _, levels, _ = plan.resample(number)
        tied = (u == u.min(axis=0)).sum(axis=0) > 20
        assert tied.any() or (method, plan.margins) == ("parametric", "ranks")
        top = np.maximum(levels, fit.data.levels)
        assert (top >= (u == u.min(axis=0)).mean(axis=0) - 0.05)[tied].all()
        assert (top >= u.min(axis=0))[tied].all()
    boot = mx.bootstrap(jax.random.key(0), fit, n=4, method=method)
    assert not {"other_margins", "failed_refits"} & {note.kind for note in boot.notes}
    assert (
        np.abs(np.log(boot.samples["range"] / fit.params["range"])).max()
        < 4 * fit.stderr["range"] / fit.params["range"]
    )


@pytest.mark.slow
def test_a_finite_measure_model_fits_the_ranks_of_real_rain(knmi):
    folder = knmi.parent / "backtest"
    if not folder.exists():
        pytest.skip("The rain of Colorado is not beside MAXID_DATA")
    rain = pd.read_csv(folder / "colorado_rain.csv.gz", index_col="date")
    fit = mx.fit(
        "student_maxid", mx.rank_transform(rain), mx.read_sites(folder / "colorado_rain_sites.csv"), neighbours=2
    )
    assert fit.converged
    assert fit.data.levels.min() > 0.5
