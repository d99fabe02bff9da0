"""Dependence in time as a user meets it, on records whose truth is a Gaussian autoregression."""

import cftime
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.errors import InputError
from maxid_jax.notes import kind_of
from tests.temporal.truths import SITES, autoregression, dated

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
KEY, DAYS = jax.random.key(0), pd.date_range("1981", "2000-12-31")
FAST = -1 / np.log(0.6)


def analysed(table, sites=SITES, **options):
    return mx.analyse(table, sites, models="gaussian_copula", progress=False, **options)


def gumbel(dates, seed=0):
    return dated(stats.gumbel_r.ppf(autoregression(len(dates), seed=seed)), dates)


def period(source, **event):
    return mx.return_period(source, **{"draws": 0, "progress": False} | event).iloc[0]


def counted(table, level, at_least, duration=1, window=1, separation=3):
    """From the definition, on rows without gaps."""
    holds = ((table > level).rolling(window, min_periods=1).max().sum(axis=1) >= at_least).rolling(duration).min()
    steps = np.flatnonzero(holds == 1)
    return table.index[steps[np.diff(steps, prepend=-separation - 1) > separation] - duration + 1]


def lag_one(table):
    scores = stats.norm.ppf(table.rank().to_numpy() / (len(table) + 1))
    return np.mean(scores[1:] * scores[:-1])


@pytest.fixture(scope="module")
def rain():
    """In whole millimetres, dry on most of the days, and twice as heavy in summer."""
    season = 1.5 - 0.5 * np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365)
    amounts = -4 * np.log(np.minimum((1 - autoregression(len(DAYS))) / 0.4, 1)) * season[:, None]
    return dated(amounts.round() + 0.0, DAYS)


@pytest.fixture(scope="module")
def analysis(rain):
    return analysed(rain, unit="mm")


@pytest.fixture(scope="module")
def long(analysis):
    return mx.simulate_record(KEY, analysis, years=600, progress=False)


def test_the_memory_is_found_with_its_errors(analysis):
    found, errors = analysis.space_time.params.iloc[0], analysis.space_time.stderr.iloc[0]
    both = ["fast", "local"]
    assert (abs(found[both] - FAST) < 3 * errors[both]).all() and errors[both].min() < FAST / 3
    assert analysis.space_time.passed


def test_records_keep_zeros_rounding_and_seasons_and_go_beyond_the_data(rain, long):
    assert long.attrs["units"] == "mm" and long.index.year.nunique() == 600 and list(long) == list(rain)
    assert (long == 0).mean(axis=None) == pytest.approx((rain == 0).mean(axis=None), abs=0.01)
    np.testing.assert_allclose(long, long.round(), atol=1e-9)
    for month in (1, 7):
        own, real = (table[table.index.month == month].mean(axis=None) for table in (long, rain))
        assert own == pytest.approx(real, rel=0.15)
    assert long.min(axis=None) == 0 and (long.max() > rain.max()).all()


@pytest.mark.parametrize(
    ("level", "event"),
    [(30, {"at_least": 3}), (12, {"at_least": 3, "duration": 3}), (22, {"at_least": 6, "window": 3})],
)
def test_return_periods_are_those_of_simulated_records(analysis, rain, long, level, event):
    found, starts = period(analysis, level=level, **event), counted(long, level, **event)
    assert found["rate"] == pytest.approx(len(starts) / 600, rel=0.08 + 3 / np.sqrt(len(starts)))
    assert found["annual_probability"] == pytest.approx(starts.year.nunique() / 600, abs=0.07)
    assert found["observed"] == len(counted(rain, level, **event)) and found["record_years"] == pytest.approx(20, 0.01)


def test_the_interval_holds_the_truth_and_propagates_the_margins(analysis):
    truth = 1500 / len(counted(pd.DataFrame(autoregression(365 * 1500, seed=1)), 0.999, 3))
    own, in_mm = period(analysis, u=0.999, at_least=3, draws=60), period(analysis, level=45, at_least=3, draws=60)
    assert own["lower"] < truth < own["upper"] < 2.5 * own["lower"]
    assert in_mm["upper"] / in_mm["lower"] > 1.3 * own["upper"] / own["lower"]


def test_a_site_passes_its_ten_year_level_in_one_year_of_ten(analysis):
    found = period(analysis, period=10, sites=SITES.select([0]))
    assert found["annual_probability"] == pytest.approx(0.1, rel=0.25)


def test_a_saved_analysis_gives_the_same_answers(analysis, tmp_path):
    analysis.save(tmp_path / "analysis.json")
    sources = analysis, mx.load(tmp_path / "analysis.json")
    pd.testing.assert_frame_equal(*(mx.simulate_record(KEY, one, DAYS[:400]) for one in sources))
    pd.testing.assert_series_equal(*(period(one, level=30, at_least=2, draws=4) for one in sources))


def test_parts_make_up_the_record_and_dates_may_come_in_any_order(analysis):
    whole = mx.simulate_record(KEY, analysis, years=3)
    pd.testing.assert_frame_equal(pd.concat(mx.simulate_record(KEY, analysis, years=3, in_parts=True)), whole)
    forwards, backwards = (mx.simulate_record(KEY, analysis, dates) for dates in (DAYS[:50], DAYS[49::-1]))
    pd.testing.assert_frame_equal(forwards, backwards[::-1], check_freq=False)


def test_the_picture_shows_the_runs_of_the_record(analysis, rain):
    wet = (rain > rain.quantile(0.95, interpolation="lower")).sum(axis=1) >= 3
    assert mx.plots.durations(analysis).lines[1].get_ydata().sum() == (wet & ~wet.shift(fill_value=False)).sum()


@pytest.mark.slow
def test_hours():
    hours = pd.date_range("2001", "2003-12-31 23:00", freq="h")
    table = dated(stats.gumbel_r.ppf(autoregression(len(hours), memory=0.9)), hours)
    found = analysed(table)
    assert lag_one(mx.simulate_record(KEY, found, hours[:9000])) == pytest.approx(0.9, abs=0.03)
    spells = period(found, level=3, at_least=2, duration="4h")
    assert spells["observed"] == len(counted(table, 3, 2, 4, separation=72))
    assert spells["rate"] == pytest.approx(spells["observed"] / 3, rel=0.3)


WINTERS = DAYS[(DAYS.month >= 11) | (DAYS.month <= 2)]
MODEL_DAYS = [cftime.Datetime360Day(1981 + day // 360, day // 30 % 12 + 1, day % 30 + 1) for day in range(7200)]
KINDS = {
    "weeks": (pd.date_range("1901", "2000-12-31", freq="W"), 52, 100),
    "summers": (DAYS[DAYS.month.isin([6, 7, 8])], 92, 20),
    "winters": (WINTERS, 120, 20),
    "360 days": (pd.Index(MODEL_DAYS), 360, 20),
    "members": (pd.MultiIndex.from_product([list("wxyz"), DAYS[:1826]], names=["member", "date"]), 365, 20),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_other_calendars(kind):
    dates, per_year, years = KINDS[kind]
    found = analysed(gumbel(dates))
    record = mx.simulate_record(KEY, found)
    assert record.index.equals(dates) and lag_one(record) == pytest.approx(0.6, abs=0.1)
    assert len(mx.simulate_record(KEY, found, years=2)) == 2 * per_year
    answer = period(found, level=3, at_least=2)
    assert answer["record_years"] == pytest.approx(years, rel=0.01)
    assert answer["rate"] == pytest.approx(answer["observed"] / years, rel=0.2)


@pytest.mark.slow
def test_cold_spells_at_two_sites_with_gaps():
    rng, two = np.random.default_rng(0), SITES.select([0, 1])
    table = -gumbel(DAYS).iloc[:, :2]
    found = analysed(table.mask(rng.random(table.shape) < 0.15)[rng.random(len(DAYS)) > 0.1], two, minima=True)
    answer = mx.return_period(found, level=-2.5, at_least="all", duration=2, draws=0)
    assert answer["rate"].item() == pytest.approx(len(counted(-table, 2.5, 2, 2)) / 20, rel=0.25)
    assert any("lacks" in note for note in answer.attrs["notes"])
    assert mx.simulate_record(KEY, found, DAYS).skew().max() < -0.5


@pytest.mark.slow
def test_new_sites_need_margins_that_reach_them(analysis):
    table, new = gumbel(DAYS), mx.Sites.from_xy([[0.5, 0.5], [0.51, 0.5], [3.0, 3.0]], names=list("pqr"))
    with pytest.raises(InputError, match="site"):
        mx.simulate_record(KEY, analysis, DAYS, sites=new)
    found = analysed(table, margins=mx.fit_threshold_margins(table, SITES, threshold=3.0, rate="~ 1", scale="~ 1"))
    record = mx.simulate_record(KEY, found, DAYS, sites=new)
    assert (
        lag_one(record) == pytest.approx(0.6, abs=0.08)
        and record.corr()["p"]["q"] > 0.95 > 0.3 > record.corr()["p"]["r"]
    )
    assert np.isnan(period(found, level=5, sites=new)["observed"])


@pytest.mark.slow
def test_a_range_that_grows_makes_wide_events_commoner():
    ranges = np.geomspace(0.3, 5, 20)
    u = np.concatenate([autoregression(366, seed=year, range_=one) for year, one in enumerate(ranges)])[: len(DAYS)]
    fit = mx.fit("gaussian_copula", dated(u, DAYS), SITES, correlation={"range_covariates": {"time": 1990}})
    early, late = (period(fit, u=0.95, at_least="all", time=year) for year in (1982, 1999))
    assert late["rate"] > 5 * early["rate"]
    wide = (mx.simulate_record(KEY, fit, DAYS) > 0.9).all(axis=1)
    assert wide["1996":].sum() > 3 * wide[:"1985"].sum()


@pytest.mark.parametrize(
    ("dates", "reason"),
    [
        (DAYS[np.cumsum(np.random.default_rng(0).integers(1, 9, 1200))], "irregular"),
        (DAYS[:190], "Too few consecutive"),
    ],
)
def test_dates_that_hide_how_long_events_last(dates, reason):
    found = analysed(gumbel(dates))
    assert found.space_time is None
    assert any(kind_of(note) == "no_dependence_in_time" and reason in note for note in found.notes)
    with pytest.raises(InputError, match=f"{reason}.*joint_risk"):
        mx.return_period(found, u=0.99)


@pytest.mark.slow
@pytest.mark.parametrize("dates", [pd.RangeIndex(1921, 2001), pd.date_range("1981", periods=240, freq="MS")])
def test_block_maxima_are_pointed_to_joint_risk(dates):
    with pytest.raises(InputError, match="joint_risk"):
        mx.return_period(analysed(gumbel(dates)), level=3)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"duration": 0}, "duration"),
        ({"window": "36h"}, "whole number"),
        ({"at_least": 7}, "at_least"),
        ({"duration": 400}, "a year"),
    ],
)
def test_bad_events(analysis, wrong, message):
    with pytest.raises(InputError, match=message):
        period(analysis, level=30, **wrong)


def test_levels_that_are_always_or_never_exceeded(analysis):
    assert period(analysis, level=1e6, at_least=2)["return_period"] > 1e12
    with pytest.raises(InputError, match="always"):
        period(analysis, level=-1)
