"""Each function of inference takes any source, and stands for the same call with that source's best fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from tests.cases import gaussian_copula_draws, scattered_sites

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.MaxidWarning")
KEY, SITES = jax.random.key(0), scattered_sites(5)
MAXIMA = pd.DataFrame(
    stats.gumbel_r.ppf(gaussian_copula_draws(SITES, 80, seed=1), 20, 2), np.arange(1940, 2020), SITES.names
)
CALLS = {
    "pairwise_loglik": mx.pairwise_loglik,
    "other pairs": lambda source: mx.pairwise_loglik(source, cutoff=0.7),
    "other data": lambda source: mx.pairwise_loglik(source, mx.rank_transform(MAXIMA)),
    "change_support": lambda source: mx.change_support(source, 3).vector(),
    "compare": lambda source: mx.compare([source])["clic_star"],
    "profile": lambda source: mx.profile(source, "range", [1.0], progress=False).table["loglik"],
    "bootstrap": lambda source: mx.bootstrap(KEY, source, 2, method="blocks", progress=False).estimates,
    "change_test": lambda source: mx.change_test(source, progress=False).p_value,
    "max_stability_test": lambda source: mx.max_stability_test(source, resamples=9, progress=False).statistic,
    "empirical_chi": lambda source: mx.empirical_chi(source, period=5)[["distance", "chi"]],
    "extremal coefficient": lambda source: mx.empirical_extremal_coefficient(source, level=22)["theta"],
    "madogram": lambda source: mx.madogram(source)["theta"],
    "start_values": lambda source: list(mx.bayes.start_values(source, progress=False).values()),
    "default_priors": lambda source: mx.bayes.default_priors(source, progress=False)["range"].loc,
}


@pytest.fixture(scope="module")
def sources():
    analysis = mx.analyse(MAXIMA, SITES, models=["padoan"], progress=False)
    best = analysis.choice.best
    return best, analysis.choice, analysis, mx.bootstrap(KEY, best, 2, method="blocks")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_any_source_gives_the_result_of_its_best_fit(call, sources, capsys):
    expected, *others = (np.asarray(call(source), dtype=float) for source in sources)
    assert np.isfinite(expected).all() and capsys.readouterr().err == ""
    for found in others:
        np.testing.assert_array_equal(found, expected)


def test_the_likelihood_of_a_fit_alone_is_its_maximum():
    fit = mx.fit("padoan", mx.rank_transform(MAXIMA), SITES, cutoff=0.8, censor=0.3)
    assert float(mx.pairwise_loglik(fit)) == pytest.approx(fit.loglik, rel=1e-12)
    with pytest.raises(mx.InputError, match="Give u with its sites"):
        mx.pairwise_loglik(fit.model)


def test_levels_in_the_unit_and_periods_are_counted():
    above, pair = MAXIMA > 22, MAXIMA[["s0", "s1"]]
    chi = (above["s0"] & above["s1"]).sum() / above[["s0", "s1"]].sum().mean()
    theta = np.log((~above.any(axis=1)).mean()) / np.log((~above).mean()).mean()
    assert mx.empirical_chi(pair, level=22)[["level", "chi"]].to_numpy().tolist() == [[22, pytest.approx(chi)]]
    assert mx.empirical_extremal_coefficient(MAXIMA, level=22)["theta"].item() == pytest.approx(theta)
    cold = mx.fit("padoan", -MAXIMA, SITES, margins=mx.fit_margins(-MAXIMA, minima=True))
    assert mx.empirical_extremal_coefficient(cold, level=-22)["theta"].item() == pytest.approx(theta)
    monthly = pair.set_axis(pd.date_range("2000-01-01", periods=80, freq="MS")).iloc[:72]
    for table, u in ((pair, 0.8), (monthly, 0.8 ** (1 / 12))):
        assert mx.empirical_chi(table, period=5)["upper"].item() == mx.empirical_chi(table, u=u)["upper"].item()
    with pytest.raises(mx.InputError, match="one of u, level and period"):
        mx.empirical_chi(pair, u=0.9, level=22)


def test_margins_are_recognised_once_and_kept(tmp_path):
    fit = mx.fit("padoan", mx.rank_transform(MAXIMA), SITES)
    fit.save(tmp_path / "fit.json")
    assert fit.data.rows(slice(20)).are_ranks and mx.load(tmp_path / "fit.json").apparent_margins == "ranks"
    assert mx.fit("padoan", mx.fit_margins(MAXIMA).to_uniform(MAXIMA), SITES).apparent_margins == "gev"
    assert mx.fit("padoan", stats.gumbel_r.cdf(MAXIMA, 20, 2), SITES).apparent_margins == "known"
