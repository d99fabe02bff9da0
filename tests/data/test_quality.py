import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

from maxid_jax import read_table, site_coverage, suspect_values


def weather():
    random = np.random.default_rng(0)
    values = (10 + random.gumbel(0, 3, (400, 1)) + random.normal(0, 0.5, (400, 5))) * [1, 1, 1, 1, 10]
    return pd.DataFrame(values, pd.date_range("2001-01-01", periods=400), list("abcde"))


def test_coverage_counts_absent_rows_but_not_other_seasons():
    table = weather().assign(c=np.nan)
    table.loc[:"2001-01-10", "b"] = np.nan
    table.loc["2001-03-30":"2001-10-03", "b"] = np.nan
    table = table.drop(pd.Timestamp("2001-02-01"))
    summary = site_coverage(table, months="10-3")
    days = 90 + 92 + 35
    assert summary.loc["a", "observed":"longest_gap"].tolist() == [days - 1, (days - 1) / days, 1, 1]
    assert summary.loc["b", "observed":"longest_gap"].tolist() == [days - 16, (days - 16) / (days - 10), 2, 5]
    assert summary.loc["b", "first"] == pd.Timestamp("2001-01-11")
    assert summary.loc["c", "observed"] == 0


def test_coverage_in_other_steps():
    values = {"a": [1, 2, np.nan, 4, 5]}
    for index in (range(5), range(2001, 2006), *(pd.date_range("2001", periods=5, freq=f) for f in ("MS", "7D"))):
        assert site_coverage(pd.DataFrame(values, index)).loc["a", "observed":].tolist() == [4, 0.8, 1, 1, 5]


def test_planted_faults_are_found_and_a_storm_is_not():
    table = weather()
    assert suspect_values(table).empty
    table.iloc[[50, 60]] = [[45, 45, 45, 45, 450], [25, 25, 0, 25, 250]]
    table.iloc[100, 0] = 60
    table.iloc[200:212, 1] = 11
    table.iloc[300:309, 3] = 11
    before = table.copy()
    found = suspect_values(table)
    assert list(zip(found.date, found.site, found.value, found.reason, strict=True)) == [
        (table.index[60], "c", 0, "drop"),
        (table.index[100], "a", 60, "spike"),
        (table.index[200], "b", 11, "stuck"),
    ]
    assert found.others_max[1] == table.iloc[100, 4]
    assert_frame_equal(table, before)


def test_dry_spells_and_lone_sites_are_not_suspect():
    table = weather()[["a"]].clip(lower=18)
    table.iloc[5] = 99
    assert suspect_values(table).empty


def test_the_spike_in_the_real_gusts(knmi):
    found = suspect_values(read_table(knmi / "gusts.csv"))
    assert found.set_index(["date", "site"]).loc[("2005-04-07", "285")].tolist() == [51, "spike", 25]
    assert len(found) < 10
