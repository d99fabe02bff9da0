"""Margins over a moving threshold, against laws that are known: a location plus a scale times an exponential."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, signal

import maxid_jax as mx
from maxid_jax.frames import row_times
from maxid_jax.frames.times import as_times

DAYS = pd.date_range("1981", "2020-12-31")
SITES = mx.Sites.from_xy([0.0, 1.0, 2.0, 4.0], names=list("abcd"))


def law(index, trend=0.0):
    times = as_times(index)
    hours = np.array([stamp.hour for stamp in row_times(index)])
    wave = np.cos(2 * np.pi * times)
    loc = 10 + 4 * wave + 2 * np.sin(2 * np.pi * hours / 24) + trend * (times - 2000)
    return loc[:, None], 2 * np.exp(0.3 * wave)[:, None]


def record(index, trend=0.0, seed=0):
    loc, scale = law(index, trend)
    return pd.DataFrame(loc + scale * np.random.default_rng(seed).exponential(size=(len(index), 4)), index, SITES.names)


def errors(margins, index, trend=0.0, **options):
    """The typical size of the error in log(1 - F) at the true 0.5, 0.9 and 0.99 quantiles of each row."""
    loc, scale = law(index, trend)
    found = []
    for chance in (0.5, 0.1, 0.01):
        levels = pd.DataFrame(np.tile(loc - scale * np.log(chance), 4), index, SITES.names)
        sign = -1 if margins.minima else 1
        found.append(np.abs(np.log((1 - margins.to_uniform(sign * levels, **options)) / chance)).to_numpy().mean())
    return np.array(found)


def true_level(index, period, trend=0.0):
    """For independent rows, of which `index` is one year."""
    loc, scale = law(index, trend)
    return optimize.brentq(lambda x: np.log1p(-np.exp((loc - x) / scale)).sum() - np.log1p(-1 / period), 25, 99)


INDEXES = {
    "daily": DAYS,
    "hourly": pd.date_range("2001", "2006", freq="h", inclusive="left"),
    "weekly": pd.date_range("1821", "2020-12-31", freq="7D"),
    "winters": DAYS[DAYS.month.isin([11, 12, 1, 2, 3, 4])],
    "360 days": xr.date_range("1981", periods=360 * 40, calendar="360_day", use_cftime=True),
    "ensemble": pd.MultiIndex.from_product([range(8), DAYS[-1826:]], names=["member", "date"]),
}


@pytest.fixture(scope="module")
def daily():
    return mx.fit_threshold_margins(record(DAYS), season="auto")


@pytest.mark.parametrize("kind", INDEXES)
def test_the_laws_and_the_return_levels_are_the_true_ones(kind):
    index, data = INDEXES[kind], record(INDEXES[kind])
    margins = mx.fit_threshold_margins(data, season="auto")
    year = margins.reference_year()
    rows = {"hourly": 8760, "weekly": 52.5, "winters": 181.5, "360 days": 360}.get(kind, 365)
    assert margins.seasonal and margins.converged and len(year) == pytest.approx(rows, rel=0.015)
    # The tail's sampling error falls with the root of the number of exceedances.
    assert (errors(margins, year) < [0.08, 0.1, 4.5 / np.sqrt(0.05 * len(index))]).all()
    levels = margins.return_level(10)
    assert levels.level.mean() == pytest.approx(true_level(year, 10), abs=levels.stderr.mean())

    again = mx.Margins.from_dict(margins.to_dict())
    pd.testing.assert_frame_equal(again.return_level(10), levels)
    u = pd.DataFrame(np.random.default_rng(1).uniform(size=(len(index), 4)), index, SITES.names)
    simulated = again.from_uniform(u)
    np.testing.assert_allclose(simulated.quantile([0.1, 0.5, 0.99]), data.quantile([0.1, 0.5, 0.99]), rtol=0.05)
    np.testing.assert_allclose(margins.to_uniform(simulated), u, atol=0.005)
    np.testing.assert_allclose(margins.refit(data).coefficients, margins.coefficients, atol=1e-4)


def test_data_without_a_season_get_none():
    for seed in range(5):
        values = np.random.default_rng(seed).exponential(size=(3653, 4))
        assert not mx.fit_threshold_margins(pd.DataFrame(values, DAYS[:3653]), season="auto").seasonal


def test_minima_mirror_maxima(daily):
    margins = mx.fit_threshold_margins(-record(DAYS), season="auto", minima=True)
    np.testing.assert_allclose(errors(margins, DAYS[:365]), errors(daily, DAYS[:365]))
    np.testing.assert_allclose(margins.return_level(10).lower, -daily.return_level(10).upper)


def test_the_intervals_of_return_levels_hold_the_truth():
    truth, days = true_level(DAYS[:365], 20), DAYS[:7305]
    levels = pd.concat([mx.fit_threshold_margins(record(days, seed=k), season=1).return_level(20) for k in range(15)])
    assert ((levels.lower < truth) & (truth < levels.upper)).mean() >= 0.88
    assert 0.7 < levels.stderr.mean() / levels.level.std() < 1.5


@pytest.mark.parametrize("driest", [0.0, 0.02])
def test_rain_keeps_each_month_s_dry_days_and_amounts(driest):
    rng, wave = np.random.default_rng(0), np.cos(2 * np.pi * as_times(DAYS))[:, None]
    wet = rng.uniform(size=(len(DAYS), 4)) < np.maximum(0.2 + 0.3 * wave, driest)
    rain = pd.DataFrame((wet * rng.gamma(0.8, 8 + 3 * wave, wet.shape)).round(1), DAYS, SITES.names)
    margins = mx.fit_threshold_margins(rain, season="auto")
    simulated = margins.from_uniform(pd.DataFrame(rng.uniform(size=(10 * len(DAYS), 4)), DAYS.repeat(10), SITES.names))
    assert simulated.min(axis=None) == 0 and margins.converged
    for level, slack in ((0, 0.015), (10, 0.012)):
        found, seen = ((one > level).groupby(one.index.month).mean().mean(axis=1) for one in (simulated, rain))
        np.testing.assert_allclose(found, seen, atol=slack)
    u = margins.to_uniform(rain)
    assert (u[rain == 0].max() <= margins.censoring_levels(rain) * (1 + 1e-9)).all()


def test_a_threshold_with_a_trend_or_a_covariate():
    data = record(DAYS, trend=0.05)
    warming = pd.Series(0.05 * (np.arange(1981, 2051) + 0.5 - 2000), range(1981, 2051), name="warming")
    by_time = mx.fit_threshold_margins(data, threshold="~ time", season="auto")
    by_warming = mx.fit_threshold_margins(data, threshold="~ warming", time_covariates=warming, season="auto")
    future = pd.date_range("2030", "2030-12-31")
    for margins, options in ((by_time, {}), (by_warming, {"time_covariates": warming})):
        margins = mx.Margins.from_dict(margins.to_dict())
        assert margins.has_trend and (errors(margins, DAYS[-366:], 0.05)[1:] < [0.11, 0.17]).all()
        assert errors(margins, future, 0.05, **options)[2] < 0.2
        levels = margins.return_level(10, times=[1985, 2030], **options).groupby("time")["level"].mean()
        truth = [true_level(pd.date_range(str(year), periods=365), 10, 0.05) for year in (1985, 2030)]
        np.testing.assert_allclose(levels, truth, atol=0.8)
    with pytest.raises(mx.InputError, match="time_covariates"):
        by_warming.from_uniform(pd.DataFrame(0.5, future, SITES.names))


@pytest.mark.parametrize("by", ["date", "day of the year", "month"])
def test_a_table_of_thresholds_serves_in_any_year(by):
    data, (loc, scale) = record(DAYS), law(DAYS)
    table = pd.Series((loc + 3 * scale)[:, 0], DAYS)
    table = table if by == "date" else table.groupby(DAYS.month if by == "month" else DAYS.day_of_year).mean()
    margins = mx.Margins.from_dict(mx.fit_threshold_margins(data, threshold=table).to_dict())
    assert not margins.has_trend
    future = pd.date_range("2050", periods=365)
    np.testing.assert_allclose(*(margins.predict(times=days).threshold for days in (future, DAYS[:365])), atol=0.1)
    # A month's steps are not the true threshold's shape.
    assert errors(margins, future)[2] < (0.35 if by == "month" else 0.17)
    with pytest.raises(mx.InputError, match="no value"):
        mx.fit_threshold_margins(data, threshold=table[:-2])


def test_a_formula_in_the_sites_reaches_a_new_one():
    data = record(DAYS) + SITES.coords[:, 0]
    terms = "~ np.cos(2 * np.pi * time)"
    margins = mx.fit_threshold_margins(data, SITES, threshold="~ x", scale=terms, season=2)
    level = margins.return_level(10, mx.Sites.from_xy([3.0], names=["new"]), times=2000).level.item()
    assert level == pytest.approx(true_level(DAYS[:365], 10) + 3, abs=0.8)


def test_each_site_has_its_own_calendar():
    summer = pd.DataFrame(np.random.default_rng(1).exponential(10, (len(DAYS), 2)), DAYS, ["valley", "pass"])
    summer.loc[~DAYS.month.isin([6, 7, 8]), "pass"] = np.nan
    for season in (False, True):
        with pytest.warns(mx.MaxidWarning, match="'pass'.*part of the year"):
            margins = mx.fit_threshold_margins(summer, season=season)
        assert margins.return_level(10).level[1] == pytest.approx(66.1, abs=1.5 if season else 0.1)
    simulated = margins.from_uniform(pd.DataFrame(0.5, DAYS[:365], summer.columns))["pass"]
    assert simulated["1981-06":"1981-08"].notna().all() and simulated[:"1981-04"].isna().all()

    a, b = np.random.default_rng(2).exponential(5, (2, len(DAYS)))
    seven, nine = (pd.Series(one, DAYS + pd.Timedelta(hour)) for one, hour in ((a, "7h"), (b, "9h")))
    levels = mx.fit_threshold_margins(pd.DataFrame({"seven": seven, "nine": nine})).return_level(10).level
    np.testing.assert_allclose(levels, [39.2, 41.0], atol=0.1)


def test_dates_that_the_margins_cannot_know_are_refused(daily):
    winters = mx.fit_threshold_margins(record(INDEXES["winters"]), season=True)
    with pytest.raises(mx.InputError, match="know nothing of 1981-05"):
        winters.from_uniform(pd.DataFrame(0.5, DAYS[:365], SITES.names))
    with pytest.raises(mx.InputError, match="rows need dates"):
        daily.from_uniform(np.full((3, 4), 0.5))
    with pytest.raises(mx.InputError, match="span at least two years"):
        mx.fit_threshold_margins(record(DAYS[:300]), season=True)


@pytest.mark.slow
def test_a_fit_and_its_bootstrap_go_through_seasonal_margins():
    days, (loc, scale) = DAYS[:3653], law(DAYS[:3653])
    u = np.asarray(mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula", range=3.0), SITES, n=len(days)))
    data = pd.DataFrame(loc - scale * np.log1p(-u), days, SITES.names)
    margins = mx.fit_threshold_margins(data, season="auto")
    fit = mx.fit("gaussian_copula", data, SITES, margins=margins, fixed={"smoothness": 1.0})
    assert abs(fit.params["range"] - 3) < 3 * fit.stderr["range"]
    draws = np.asarray(mx.bootstrap(jax.random.key(1), fit, n=20, progress=False).samples["range"])
    assert 0.5 < draws.std() / fit.stderr["range"] < 2


def test_draws_for_a_ratio_start_at_the_estimates_and_spread_about_them():
    margins = mx.fit_threshold_margins(record(DAYS, trend=0.05).round(), threshold="~ time", season=1)
    draws = np.array(list(margins.reduced_draws(np.full(4, 25.0), None, margins.occasions([1983, 2019], None), 20, 0)))
    for year, drawn in zip(("1983", "2019"), draws.swapaxes(0, 1), strict=True):
        levels = pd.DataFrame(25.0, pd.date_range(year, periods=365), SITES.names)
        np.testing.assert_allclose(drawn[0], margins.reduced(levels, None, None))
        assert np.abs(drawn[1:].mean(axis=0) - drawn[0]).mean() < 0.3 * drawn[1:].std(axis=0).mean()


def test_a_river_passes_its_two_year_level_in_half_of_the_years():
    """Its clusters are long in the low season, and shorten as the level rises."""
    noise = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], np.random.default_rng(0).normal(size=(24, len(DAYS)))).T
    flow = pd.DataFrame(np.exp(0.4 * noise + 0.3 * np.cos(2 * np.pi * as_times(DAYS))[:, None]), DAYS)
    levels = mx.fit_threshold_margins(flow, season=True).return_level(2).level.to_numpy()
    assert (flow.groupby(DAYS.year).max() > levels).mean(axis=None) == pytest.approx(0.5, abs=0.05)
