import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from maxid_jax.data.blocks.aligning import align_days

DAYS = pd.date_range("2001-01-01", periods=300, name="date", unit="us")
DAILY = pd.DataFrame(np.random.default_rng(2).exponential(5, (300, 2)), DAYS, ["seven", "nine"])
# pandas 2.2 loses dates when it joins regular indexes that are not in nanoseconds.
IN_NANOSECONDS = DAILY.set_axis(DAYS.as_unit("ns"))
CLOCKS = pd.concat(
    [IN_NANOSECONDS["seven"].shift(freq="7h"), IN_NANOSECONDS["nine"].shift(freq="9h")], axis=1, sort=True
)


@pytest.mark.parametrize("zone", [None, "Australia/Brisbane"])
def test_gauges_share_their_dates(zone):
    table = CLOCKS.tz_localize(zone)
    table.attrs["units"] = "mm"
    aligned, (note,) = align_days(table)
    assert_frame_equal(aligned, DAILY, check_freq=False)
    assert "07:00, 09:00" in note
    assert aligned.attrs["units"] == "mm"


def test_members_stay_apart_and_a_second_reading_is_told():
    twice = CLOCKS.copy()
    twice.iloc[1, 0] = 99
    aligned, (note,) = align_days(pd.concat({"r1": CLOCKS, "r2": twice}, names=["member", "date"]))
    assert_frame_equal(aligned.loc["r1"], DAILY, check_freq=False)
    assert aligned.loc["r2"].iloc[0, 0] == 99
    assert "two readings" in note


@pytest.mark.parametrize("table", [DAILY, CLOCKS.ffill(), DAILY.reset_index(drop=True), pd.concat([DAILY, DAILY])])
def test_other_tables_are_left_alone(table):
    aligned, notes = align_days(table)
    assert_frame_equal(aligned, table)
    assert notes == ()
