import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import maxid_jax as mx
from maxid_jax.margins.piles.detection import pile_levels, piled_sites
from tests.margins.draws import gev_table, some_sites, surface_table

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
LAW = stats.genextreme(-0.15, 10, 8)
DRY = LAW.ppf(0.15)


def dry_maxima(rows=100, sites=100, seed=0):
    return np.maximum(LAW.rvs((rows, sites), random_state=seed) - DRY, 0)


def censored_loglik(x, loc, scale, shape):
    law = stats.genextreme(-shape, loc, scale)
    return law.logpdf(x[x > 0]).sum() + (x == 0).sum() * law.logcdf(0)


def test_dry_blocks_are_censored_as_by_hand():
    x = dry_maxima(sites=2)
    with pytest.warns(mx.MaxidWarning, match="pile up at 0"):
        margins = mx.fit_margins(x)
    best = optimize.minimize(lambda p: -censored_loglik(x[:, 0], *p), [5, 8, 0.1], method="Nelder-Mead", tol=1e-8)
    np.testing.assert_allclose(margins.params.iloc[0], best.x, atol=1e-5)
    assert margins.status.loglik.iloc[0] == pytest.approx(-best.fun)
    assert [note.kind for note in margins.notes] == ["pile"]
    end = margins.profile_return_level(x, 100).upper[0]
    found = optimize.minimize(
        lambda p: -censored_loglik(x[:, 0], p[0], (end - p[0]) / stats.genextreme.ppf(0.99, -p[1]), p[1]),
        [5, 0.3],
        method="Nelder-Mead",
    )
    assert 2 * (found.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)


def test_levels_are_near_the_truth_for_both_kinds_of_dry_block():
    level = mx.fit_margins(dry_maxima()).return_level(100).level.median()
    assert level == pytest.approx(LAW.ppf(0.99) - DRY, rel=0.1)
    assert mx.fit_margins(dry_maxima(), pile=None).return_level(100).level.median() > 1.5 * level
    apart = (LAW.rvs((100, 100), random_state=1) + 20) * (np.random.default_rng(2).uniform(size=(100, 100)) > 0.15)
    margins = mx.fit_margins(apart)
    assert margins.return_level(100).level.median() == pytest.approx(LAW.ppf(1 - 0.01 / 0.85) + 20, rel=0.1)
    drawn = margins.from_uniform(np.random.default_rng(3).uniform(size=(500, 100)))
    assert (drawn == 0).mean() == pytest.approx(0.15, abs=0.015)
    assert not ((drawn > 0) & (drawn < apart[apart > 0].min())).any()


def test_small_amounts_that_follow_no_gev_law_are_censored_too():
    rng, amounts = np.random.default_rng(0), stats.gamma(0.7, scale=10)
    monthly = (amounts.rvs((30, 360, 24), random_state=rng) * (rng.uniform(size=(30, 360, 24)) < 0.02)).max(axis=0)
    truth = amounts.isf((1 - 0.99 ** (1 / 360)) / 0.02)
    auto, at_zero = (mx.fit_margins(monthly, pile=pile).return_level(100, blocks_per_year=12) for pile in ("auto", 0))
    assert auto.level.median() == pytest.approx(truth, rel=0.1)
    assert at_zero.level.median() > 1.2 * truth


def test_transforms_simulation_and_risk_keep_the_pile(tmp_path):
    sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(8, 2)), names=list("abcdefgh"))
    x = pd.DataFrame(dry_maxima(sites=8), columns=sites.names)
    mx.fit_margins(x).save(tmp_path / "margins.json")
    margins, model = mx.load(tmp_path / "margins.json"), mx.make_model("gaussian_copula", range=1.5)
    loc, scale, shape = margins.params.T.to_numpy()
    dry, u = stats.genextreme.cdf(0, -shape, loc, scale), margins.to_uniform(x)
    for found in (margins.censoring_levels(x), pile_levels(u), pile_levels(u.to_numpy())):
        np.testing.assert_allclose(found, dry)
    pd.testing.assert_frame_equal(margins.from_uniform(u), x)
    drawn = mx.simulate(jax.random.key(1), model, sites, n=300, margins=margins)
    np.testing.assert_array_equal(drawn == 0, mx.simulate(jax.random.key(1), model, sites, n=300) <= dry)
    chances = mx.exceedance_probability(model, sites.select(["a"]), level=[-1, 0], margins=margins)
    np.testing.assert_allclose(chances, [1, 1 - dry[0]], rtol=1e-6)


def test_ranks_are_censored_at_the_top_of_their_pile():
    x = dry_maxima(sites=5)
    x[::7, 1] = np.nan
    u = mx.rank_transform(x)
    np.testing.assert_array_equal(u <= pile_levels(u), x == 0)
    np.testing.assert_allclose(pile_levels(u), np.nanmean(np.where(np.isnan(x), np.nan, x == 0), axis=0), atol=0.01)


@given(st.integers(0, 1000), st.sampled_from([8, 30, 300]), st.sampled_from([0.1, 1.0]), st.floats(-0.3, 0.4))
def test_rounding_is_no_pile(seed, rows, step, shape):
    x = (gev_table(rows, range(40), round(shape, 3), seed).to_numpy() / step).round() * step
    assert not piled_sites(x).any()
    assert not pile_levels(mx.rank_transform(x)).any()


@given(st.integers(0, 1000), st.sampled_from([20, 40, 400]))
def test_small_amounts_that_round_to_zero_are_no_pile(seed, rows):
    assert not piled_sites(np.random.default_rng(seed).uniform(size=(rows, 5)).round(1)).any()


def test_a_detection_limit_under_a_trend_reaches_new_sites():
    sites = some_sites()
    full = surface_table(sites, rows=200)
    x = full.clip(lower=18)
    margins, exact = (mx.fit_margins(one, sites, loc="~ lon + lat + time", scale="~ alt") for one in (x, full))
    assert (np.abs(margins.coefficients - exact.coefficients) < 2 * margins.summary().stderr).all()
    u = margins.to_uniform(x)
    assert (u <= pile_levels(u))[x == 18].fillna(True).all(axis=None)
    new = mx.Sites.from_lonlat([6.0], [52.0], ["new"], covariates={"alt": [10.0]})
    assert margins.from_uniform(pd.DataFrame({"new": [0.01]}, index=[2000]), new).iloc[0, 0] == 18
    np.testing.assert_allclose(margins.refit(x.iloc[:, ::-1]).coefficients, margins.coefficients, rtol=1e-6)


def test_multiscale_margins_of_daily_rain_agree_with_its_yearly_maxima(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("1991-01-01", "2020-12-31")
    rain = pd.DataFrame(rng.gamma(0.7, 8, (len(days), 2)) * (rng.uniform(size=(len(days), 2)) < 0.3), days).round(1)
    mx.fit_multiscale_margins(rain).save(tmp_path / "margins.json")
    margins = mx.load(tmp_path / "margins.json")
    truth = stats.gamma.isf((1 - 0.9 ** (1 / 365)) / 0.3, 0.7, scale=8)
    np.testing.assert_allclose(margins.for_block("yearly").return_level(10).level, truth, rtol=0.15)
    drawn = margins.for_block("daily").from_uniform(rng.uniform(size=(5000, 2)))
    assert (drawn == 0).mean() == pytest.approx((rain == 0).mean(axis=None), abs=0.02)


def test_a_pile_at_the_extreme_end_is_named():
    flows = np.maximum(12 - dry_maxima(sites=3) / 2, 0)
    assert "pile_at_extreme" in [note.kind for note in mx.fit_margins(flows, minima=True).notes]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pile": "zero"}, "pile must be"),
        ({"pile": [1, 2]}, "each of the 3 sites"),
        ({"pile": 1e9}, "lies in its pile"),
        ({"method": "l-moments"}, "cannot censor"),
    ],
)
def test_bad_piles_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_margins(dry_maxima(sites=3), **options)
