"""What `joint_risk` says of the record behind its source."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import maxid_jax as mx
from maxid_jax.notes import kind_of
from tests.cases import scattered_sites

SITES, MODEL = scattered_sites(6), mx.make_model("gaussian_copula", range=2.0)


def uniform(rows):
    return pd.DataFrame(np.array(mx.simulate(jax.random.key(0), MODEL, SITES, rows)), columns=SITES.names)


def risk_and_warnings(source, *arguments, **event):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        table = mx.joint_risk(source, *arguments, tolerance=0.01, **event)
    return table, {kind_of(one.message): str(one.message) for one in found}


def test_extrapolated_marks_what_the_record_cannot_check():
    choice = mx.select(uniform(300), SITES, models="gaussian_copula", censor=0.7, progress=False)
    table, said = risk_and_warnings(choice, u=[0.3, 0.99, 0.9999])
    assert table["extrapolated"].tolist() == [False, False, True]
    assert table["observed"].tolist() == [(choice.best.data.u > u).any(axis=1).sum() for u in table.index]
    np.testing.assert_allclose(table["expected"], 300 * table["probability"])
    assert "For 1 of the 3 levels" in said["extrapolation"] and "above 0.7" in said["below_censoring"]
    table, said = risk_and_warnings(choice, mx.Sites.from_xy([[0.1, 0.1], [0.2, 0.2]]), u=0.9)
    assert table["extrapolated"].item() and table["observed"].isna().item() and "lacks" in said["extrapolation"]


def test_the_expected_count_has_the_records_gaps():
    u = uniform(300)
    u.iloc[:200, :3] = np.nan
    row = risk_and_warnings(fit := mx.fit("gaussian_copula", u, SITES), u=0.9, at_least=3)[0].iloc[0]
    fewer = mx.exceedance_probability(fit, SITES.select([3, 4, 5]), 0.9, at_least=3)
    assert row["observed"] == ((u > 0.9).sum(axis=1) >= 3).sum()
    assert row["expected"] == pytest.approx(100 * row["probability"] + 200 * fewer, rel=0.05)


@pytest.mark.filterwarnings("ignore:These 2 groups")
def test_sites_that_were_never_observed_together():
    u = uniform(300)
    u.iloc[:150, :3], u.iloc[150:, 3:] = np.nan, np.nan
    table, said = risk_and_warnings(fit := mx.fit("gaussian_copula", u, SITES), u=0.8, at_least=2)
    assert table["extrapolated"].item() and "(s0, s1, s2)" in said["never_together"]
    table, said = risk_and_warnings(fit, SITES.select([0, 1, 2]), u=0.8, at_least=2)
    assert not table["extrapolated"].item() and not said


@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_runs_of_exceedances_point_to_return_period(memory):
    scores = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], stats.norm.ppf(uniform(1500)), axis=0)
    u = pd.DataFrame(stats.norm.cdf(scores), pd.date_range("2001", periods=1500), SITES.names)
    said = risk_and_warnings(mx.fit("gaussian_copula", u, SITES, lags="auto"), u=0.9, at_least="half")[1]
    assert ("use return_period" in said.get("clusters", "")) == bool(memory)


def test_with_seasons_the_chance_is_the_mean_over_the_year():
    days = pd.date_range("2001", "2010-12-31")
    cycle = 2 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25)[:, None]
    data = pd.DataFrame(stats.expon.ppf(uniform(len(days))) + cycle, days, SITES.names)
    margins = mx.fit_threshold_margins(data, season=True)
    fit, two = mx.fit("gaussian_copula", data, SITES, margins=margins), SITES.select([0, 1])
    u = margins.uniform_levels(5.0, margins.reference_year())[0, :, :2].clip(max=1 - 1e-12)
    daily = mx.exceedance_probability(fit, two, u[::5])
    assert mx.exceedance_probability(fit, two, level=5.0) == pytest.approx(daily.mean(), rel=0.02)
    winter = mx.exceedance_probability(fit, two, level=5.0, time=margins.reference_year()[0])
    assert winter == pytest.approx(daily[0]) and winter > 2 * daily.mean()
    row = risk_and_warnings(fit, level=5.0, at_least=2, draws=64)[0].iloc[0]
    truth = np.mean(
        mx.exceedance_probability(MODEL, SITES, -np.expm1(cycle[:360:30, 0] - 5), at_least=2, tolerance=0.01)
    )
    assert row["lower"] < truth < row["upper"] < 2 * row["lower"]
    assert row["expected"] == pytest.approx(len(days) * row["probability"], rel=0.05)
    assert row["observed"] == ((data > 5).sum(axis=1) >= 2).sum()


def test_monthly_rows_do_not_pass_for_years():
    fit = mx.fit("gaussian_copula", uniform(300).set_axis(pd.date_range("1990", periods=300, freq="MS")), SITES)
    one = SITES.select([0])
    table, said = risk_and_warnings(fit, one, period=10)
    assert table["probability"].item() == pytest.approx(1 - 0.9 ** (1 / 12)) and not said
    assert table["return_period"].item() == pytest.approx(10)
    assert "blocks_per_year=12" in risk_and_warnings(fit, one, u=0.9)[1]["periods_in_blocks"]
    moved = mx.Sites.from_xy(one.coords + 1, names=one.names)
    assert risk_and_warnings(fit, moved, u=0.9)[0]["extrapolated"].item()


def test_draws_of_threshold_margins_allow_for_clusters():
    """With each day three times over, the record tells no more than once, whatever the lags of the fit."""
    values, widths = stats.expon.ppf(uniform(1200)), []
    for times in (1, 3):
        data = pd.DataFrame(values.repeat(times, axis=0), pd.date_range("2001", periods=1200 * times), SITES.names)
        with warnings.catch_warnings(action="ignore"):
            fit = mx.fit("gaussian_copula", data, SITES, margins=mx.fit_threshold_margins(data), lags=0)
        row = risk_and_warnings(fit, SITES.select([0]), level=4.0)[0].iloc[0]
        widths.append(np.log(row["upper"] / row["lower"]))
    assert widths[1] == pytest.approx(widths[0], rel=0.25)
