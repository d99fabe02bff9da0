import datetime
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from maxid_jax import InputError, MaxidWarning, block_days, block_maxima, read_table
from maxid_jax.data.blocks.seasons import parse_months

WINTER = [10, 11, 12, 1, 2, 3]


def rising(start, end, freq="D", **settings):
    dates = pd.date_range(start, end, freq=freq, **settings)
    return pd.DataFrame({"a": np.arange(len(dates), dtype=float)}, dates)


@given(
    st.sampled_from(["daily", "weekly", "monthly", "yearly", 10]),
    st.integers(1, 12),
    st.integers(2, 12),
    st.integers(0, 99),
)
def test_against_a_loop_over_days(block, opening, length, seed):
    months = [(opening - 1 + step) % 12 + 1 for step in range(length)]
    random = np.random.default_rng(seed)
    table = (
        rising("1967-11-20", "1971-02-10")
        .assign(a=lambda t: random.random(len(t)))
        .sample(frac=0.85, random_state=seed)
    )
    nominal = {"daily": 1, "weekly": 7, "monthly": 30, 10: 10}.get(block) or sum(
        pd.Period(f"2001-{month}").days_in_month for month in months
    )
    blocks = defaultdict(list)
    for day, value in table.a.items():
        if day.month in months:
            start = datetime.datetime(day.year - (day.month < opening), opening, 1)
            if block == "monthly":
                start = day.replace(day=1)
            elif block != "yearly":
                start += datetime.timedelta((day - start).days // nominal * nominal)
            blocks[start].append(value)
    expected = {start: max(values) for start, values in sorted(blocks.items()) if 5 * len(values) >= 4 * nominal}
    assert list(block_maxima(table, block, months=months).a.items()) == list(expected.items())


@pytest.mark.parametrize(("block", "rows"), [("daily", 1644), ("weekly", 234), ("monthly", 53), ("yearly", 8)])
def test_real_gusts(knmi, block, rows):
    maxima = block_maxima(read_table(knmi / "gusts.csv"), block, months=WINTER)
    if block == "monthly":  # that file has January to March before October to December within each winter
        maxima = maxima.iloc[np.lexsort([maxima.index.month, maxima.index.year - (maxima.index.month < 10)])]
    assert len(maxima) == rows
    np.testing.assert_array_equal(maxima.rank(), read_table(knmi / f"uniform_{block}.csv").rank())


def test_without_a_season_weeks_run_from_monday():
    table = rising("2001-01-01", "2003-12-28")
    expected = table.resample("W-MON", closed="left", label="left").max()
    assert block_maxima(table, "weekly").a.to_dict() == expected.a.to_dict()
    assert block_maxima(table, "100 days").a.tolist() == [*range(99, 1000, 100), 1091]


def test_weeks_restart_in_each_run_of_months():
    starts = block_maxima(rising("2001-01-01", "2001-12-31"), "weekly", months="3,9").index
    assert list(starts.day) == [1, 8, 15, 22] * 2


def test_coverage_is_for_each_site():
    table = rising("2001-01-01", "2001-02-28").assign(b=lambda t: t.a.where(t.a >= 8))
    np.testing.assert_array_equal(block_maxima(table, "monthly"), [[30, np.nan], [58, 58]])
    np.testing.assert_array_equal(block_maxima(table, "monthly", coverage=0.7).b, [30, 58])
    assert len(block_maxima(table, "monthly", coverage=1)) == 2


def test_sub_daily_rows():
    table = rising("2001-01-01", "2001-01-07 23:00", "h").assign(b=lambda t: t.a.where(t.a % 6 == 0))
    table.iloc[25:40, 0] = np.nan
    daily = block_maxima(table, "daily")
    np.testing.assert_array_equal(daily.iloc[:3], [[23, 18], [np.nan, 42], [71, 66]])
    assert block_maxima(table, "weekly").to_numpy().tolist() == [[167, 162]]


def test_days_are_those_of_the_time_zone():
    table = rising("2001-10-27", "2001-10-29 23:00", "h", tz="Europe/Amsterdam")
    assert block_maxima(table, "daily").a.tolist() == [23, 48, 72]


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_monthly_rows(freq):
    table = rising("2001-01-01", "2003-03-31", freq)
    assert block_maxima(table, "monthly").a.tolist() == table.a.tolist()
    assert block_maxima(table.to_period("M"), "yearly", months=WINTER).a.tolist() == [14, 26]
    with pytest.raises(InputError, match="1 month apart"):
        block_maxima(table, "weekly")


def test_yearly_rows():
    table = pd.DataFrame({"a": [3.0, 1, 2]}, [1990, 1992, 1995])
    assert block_maxima(table, "yearly").a.tolist() == [3, 1, 2]
    for block, months in (("monthly", None), ("yearly", WINTER), ("none", WINTER)):
        with pytest.raises(InputError, match="12 months apart"):
            block_maxima(table, block, months=months)


def test_weekly_rows():
    table = rising("2001-01-01", "2002-12-31", "7D")
    assert block_maxima(table, "yearly").a.tolist() == [52, 104]
    with pytest.raises(InputError, match="7 days apart"):
        block_maxima(table, "daily")


def test_none_and_rows_without_dates():
    table = rising("2001-01-01", "2001-02-28")
    assert_frame_equal(block_maxima(table, "none"), table)
    assert len(block_maxima(table, "none", months=[2])) == 28
    assert block_maxima(np.arange(12.0)[:, None], 5)[0].tolist() == [4, 9]


def test_nominal_lengths():
    assert [block_days(b, months="10-3") for b in ("daily", "Weekly", "month", "yearly", "10")] == [1, 7, 30, 182, 10]
    assert block_days("yearly") == 365


@pytest.mark.parametrize(
    "spec", ["10-3", "Oct - Mar", "october to march", "10-12,1,2,3", "ONDJFM", [1, 2, 3, 10, 11, 12]]
)
def test_months(spec):
    assert parse_months(spec) == WINTER


@pytest.mark.parametrize("spec", ["", "13", "0-3", "10-", "1-2-3", "ma", [], [1.5], [0]])
def test_bad_months(spec):
    with pytest.raises(InputError, match="1 to 12"):
        parse_months(spec)


MONTH = rising("2001-01-01", "2001-01-31")


@pytest.mark.parametrize(
    ("table", "block", "settings", "message"),
    [
        (MONTH, "weakly", {}, "Did you mean 'weekly'"),
        (MONTH, 0, {}, "at least 1"),
        (MONTH, "daily", {"coverage": 80}, "0 to 1"),
        (MONTH, "daily", {"months": [7]}, "No row falls"),
        (MONTH, "yearly", {}, "coverage of 80%"),
        (MONTH.to_numpy(), "weekly", {}, "no dates"),
        (MONTH.reset_index(), "weekly", {}, "'index' does not hold numbers"),
        (MONTH.replace(3, np.inf), "weekly", {}, "'a'.*2001-01-04"),
        (MONTH[:0], "weekly", {}, "empty"),
        ("gusts.csv", "weekly", {}, "read_table"),
    ],
)
def test_bad_input(table, block, settings, message):
    with pytest.raises(InputError, match=message):
        block_maxima(table, block, **settings)


def test_minima():
    table = rising("2001-01-01", "2001-02-28")
    assert block_maxima(table, "monthly", minima=True).a.tolist() == [0, 31]


def test_dropped_blocks_are_counted():
    table = rising("2001-01-01", "2001-03-31").assign(b=lambda t: t.a.where(t.index.day > 10))
    with pytest.warns(MaxidWarning, match="sites' 6 blocks.*3 because under 80%.*'b' in 2001-01-01"):
        block_maxima(table, "monthly")


@pytest.mark.parametrize(("gap", "kept"), [((7, 8), False), ((1, 2), True)])
@pytest.mark.parametrize("absent", [False, True])
def test_a_gap_in_the_wet_season(gap, kept, absent):
    table = rising("1991-01-01", "2000-12-31")
    table["a"] = np.random.default_rng(0).exponential(np.where(table.index.month.isin([7, 8]), 30, 1))
    lost = (table.index.year == 1995) & table.index.month.isin(gap)
    table = table[~lost] if absent else table.assign(a=table.a.mask(lost))
    with warnings.catch_warnings(record=True, action="always") as caught:
        maxima = block_maxima(table, "yearly")
    assert (len(maxima), len(caught)) == (9 + kept, not kept)
    assert len(block_maxima(table, "yearly", coverage=0)) == 10


def test_members_have_blocks_of_their_own():
    members = [rising("2001-01-01", "2003-12-31") + 10_000 * member for member in range(4)]
    expected = [10_000 * member + day for member in range(4) for day in (364, 729, 1094)]
    named = pd.concat(members, keys=range(4), names=["member", "time"])
    for table in (pd.concat(members, keys=list("abcd")), named, named.swaplevel().sort_index()):
        maxima = block_maxima(table, "yearly")
        assert (maxima.a.tolist(), list(maxima.index.get_level_values("date").year)) == (
            expected,
            [2001, 2002, 2003] * 4,
        )
    with pytest.warns(MaxidWarning, match="4 ensemble members"):
        assert block_maxima(pd.concat(members), "yearly").a.tolist() == expected
    with pytest.warns(MaxidWarning, match="up to 4 times"):
        block_maxima(pd.concat(members).sort_index(), "yearly")
    assert len(block_maxima(pd.concat([members[0]] * 2), "yearly")) == 3


@pytest.mark.parametrize("error", [5, 20_000_000])
def test_stamps_a_little_off_midnight(error):
    table = rising("2001-01-01", "2010-12-31")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-error, error, len(table)), "us")
    expected = block_maxima(table, "monthly")
    assert_frame_equal(block_maxima(table.set_axis(table.index + jitter), "monthly"), expected)
    assert_frame_equal(
        block_maxima(table.set_axis(table.index + pd.Timedelta("1D") - pd.Timedelta("1us")), "monthly"), expected
    )


def test_a_change_in_the_rate_of_readings():
    table = pd.concat([rising("2001-01-01", "2002-12-31 23:00", "3h"), rising("2003-01-01", "2005-12-31 23:00", "h")])
    with pytest.warns(MaxidWarning, match="between 8 and 24"):
        assert block_maxima(table, "daily").a.tolist() == table.resample("D").max().a.tolist()
