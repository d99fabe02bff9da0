"""Made-up files that several tests of the readers share."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from maxid_jax import MaxidWarning, read_table

FAULTS = Path(__file__).parent / "faults"
CLEAN = pd.DataFrame(
    {"0260": [12.5, 9.0, 31.25], "De Kooy": [7.0, np.nan, -1.5], "Zürich": [3.5, 4.0, np.nan]},
    pd.DatetimeIndex(["2001-12-12", "2001-12-13", "2002-01-02"], name="date").as_unit("us"),
)
WIDE = "date,0260,De Kooy,Zürich\n2001-12-12,12.5,7,3.5\n2001-12-13,9,,4\n2002-01-02,31.25,-1.5,\n"


def check(source, expected, note=None, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read_table(source, **options)
    np.testing.assert_equal(table.to_dict("list"), expected)
    told = " ".join(str(one.message) for one in caught if one.category is MaxidWarning)
    assert note in told if note else not told
    return table


def save(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def service_text(stations, rows):
    """The layout of KNMI's selection service, for rows of (station, YYYYMMDD, tenths of m/s or '')."""
    listed = "".join(
        f"# {code}         {code / 50:.3f}       52.100      -1.90       Site {code}  \n" for code in stations
    )
    return (
        "# A made-up sample, with a comma\n# \n# STN         LON(east)   LAT(north)  ALT(m)      NAME\n"
        + listed
        + "# FXX       : Gust (in 0.1 m/s)\n# STN,YYYYMMDD,  FXX\n"
        + "".join(f"{code:>5},{day},{gust:>5}\n" for code, day, gust in rows)
    )
