import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

from maxid_jax import read_table, site_coverage, suspect_values
from maxid_jax.data.quality import screen


def weather(days=400):
    random = np.random.default_rng(0)
    values = (10 + random.gumbel(0, 3, (days, 1)) + random.normal(0, 0.5, (days, 5))) * [1, 1, 1, 1, 10]
    return pd.DataFrame(values, pd.date_range("2001-01-01", periods=days), list("abcde"))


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
    found = suspect_values(table).sort_index()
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
    assert found.set_index(["date", "site"]).loc[("2005-04-07", "285")].tolist()[:3] == [51, "spike", 25]
    assert len(found) < 10


def gumbel_level(series):
    mean, spread = stats.lmoment(series.groupby(series.index.year).max(), [1, 2])
    scale = spread / np.log(2)
    return stats.gumbel_r.isf(0.01, mean - np.euler_gamma * scale, scale)


@pytest.mark.parametrize("sign", [1, -1])
def test_suspects_are_ranked_by_the_change_in_the_level(sign):
    table = weather(7305)
    table.loc["2003-05-01", "a"], table.loc["2010-05-01", "b"], table.loc["2015-05-01", "c"] = 45, 80, -30
    found = suspect_values(table, minima=sign < 0)
    assert found.site.tolist()[:2] == (["b", "a"] if sign > 0 else ["c", "b"])
    for one in found.itertuples():
        series = sign * table[one.site]
        assert one.level == pytest.approx(sign * gumbel_level(series))
        assert one.level_without == pytest.approx(sign * gumbel_level(series.drop(one.date)))
        assert one.effect == one.level - one.level_without


@pytest.mark.parametrize("days", [200, 1500])
def test_a_short_record_gives_a_level_for_a_hundred_years_too(days):
    table = weather(days)
    table.iloc[100, 0] = 60
    truth = stats.gumbel_r.isf(0.01 / 365, 10, 3)
    assert suspect_values(table).level_without.item() == pytest.approx(truth, rel=0.15)


def test_dropping_takes_the_whole_run_and_the_one_member():
    table = weather()
    faulty = table.copy()
    faulty.iloc[100, 0], faulty.iloc[388:, 1] = 60, 11
    members = pd.concat({"r1": table, "r2": faulty}, names=["member", "date"])
    members.attrs["units"] = "m/s"
    kept = screen(members)
    assert_frame_equal(kept.table, members)
    assert kept.suspects.member.tolist() == ["r2", "r2"]
    assert "60 at site 'a' (2001-04-11, spike)" in kept.notes[0]
    assert "--drop-suspects" in kept.notes[0].command_line
    dropped = screen(members, drop=True).table
    assert_frame_equal(dropped.loc["r1"], table, check_freq=False, check_names=False)
    assert_frame_equal(dropped.loc["r2"], table.where(table == faulty), check_freq=False, check_names=False)
    assert dropped.attrs["units"] == "m/s"


def test_dropping_takes_the_whole_day_and_nothing_out_of_season():
    table = weather().resample("12h").ffill()
    table.loc[["2001-02-01 12:00", "2001-07-01 12:00"], "a"] = 60
    dropped = screen(table, months="10-3", drop=True).table
    assert dropped.index[dropped.isna().any(axis=1)].astype(str).tolist() == [
        "2001-02-01 00:00:00",
        "2001-02-01 12:00:00",
    ]


def test_the_worst_of_the_long_record_comes_first(knmi):
    worst = suspect_values(read_table(knmi / "gusts_1951_2026.csv")).iloc[0]
    assert (worst.date, worst.site, worst.value) == (pd.Timestamp("2013-02-05"), "315", 64)
