import numpy as np
import pandas as pd
import pytest
import xarray as xr

from maxid_jax.data.steps import step_of

DAYS = pd.date_range("1991", "2020-12-31")
OF_THE_MAXIMA = pd.date_range("1961", periods=50, freq="YS") + pd.to_timedelta(np.arange(50) * 137 % 360, "D")


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(50), ("block", None, False)),
        (pd.RangeIndex(1, 500, name="year"), ("year", 1, False)),
        (pd.Index([*range(1950, 1970), *range(1980, 2000)]), ("year", 1, False)),
        (OF_THE_MAXIMA, ("year", 1, False)),
        (DAYS[DAYS.is_month_start & DAYS.month.isin([11, 12, 1])], ("month", 3, False)),
        (DAYS, ("day", 365, True)),
        (DAYS[DAYS.month.isin([6, 7, 8]) & (DAYS.year % 2 == 0)], ("day", 92, True)),
        (DAYS[::7], ("week", 365 / 7, True)),
        (pd.date_range("2001", "2003-12-31", freq="h"), ("hour", 8760, True)),
        (pd.MultiIndex.from_product([[1, 2], DAYS], names=["member", "date"]), ("day", 365, True)),
        (xr.date_range("2001", periods=1080, calendar="360_day", use_cftime=True), ("day", 360, True)),
        (DAYS[np.sort(np.random.default_rng(0).choice(len(DAYS), 300, replace=False))], ("observation", 10, True)),
    ],
)
def test_what_a_row_stands_for(index, expected):
    assert step_of(index) == expected
