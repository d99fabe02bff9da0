"""`mx.analyse` and `maxid analyse`, on small records from a known Gaussian copula."""

import dataclasses
import inspect
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import maxid_jax as mx
from maxid_jax import cli
from maxid_jax.analysis import analysing
from maxid_jax.analysis.reading import SITE_OPTIONS, read_data
from maxid_jax.analysis.report.context import Context
from maxid_jax.notes import Note
from tests.workflows import records

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
QUICK = {"models": "gaussian_copula", "censor": 0, "progress": False}
QUICK_FLAGS = ["--models", "gaussian_copula", "--censor=0"]


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(Context, "figure", lambda *_: {})


@pytest.fixture(scope="module")
def yearly():
    return mx.analyse(records.yearly(), records.sites(), unit="m/s", **QUICK)


def command(folder, table):
    return ["analyse", *records.write(folder, table)[1:], *QUICK_FLAGS]


def test_yearly_maxima_are_recognised_and_give_the_true_risk(yearly):
    assert (yearly.blocks_per_year, yearly.space_time, yearly.passed) == (1, None, True)
    assert yearly.reasons
    below = stats.norm.ppf(stats.gumbel_r.cdf(32, 20 + np.arange(6), 3))
    truth = 1 - stats.multivariate_normal.cdf(below, cov=np.exp(-records.sites().distances() / records.RANGE))
    risk = mx.joint_risk(yearly, level=32).iloc[0]
    assert risk["lower"] < truth < risk["upper"]
    text = " ".join(yearly.summary(level=32, at_least=1, progress=False).split())
    assert f"of the 6 sites exceed 32 m/s in the same year about once in {risk['return_period']:.3g} years" in text
    with pytest.raises(dataclasses.FrozenInstanceError):
        yearly.margins = None


def test_without_a_question_the_headline_is_a_rare_event_in_the_datas_unit(yearly):
    headline = " ".join(yearly.summary(progress=False).split("\n\n")[0].split())
    period = 10 if "10-year" in headline else 100
    levels = yearly.margins.return_level(period)["level"]
    assert f"At least 3 of the 6 sites exceed their own {period}-year levels" in headline
    assert f"({levels.min():.3g} to {levels.max():.3g} m/s)" in headline


def test_a_saved_analysis_gives_the_same_answer(yearly, tmp_path):
    yearly.save(tmp_path / "analysis.json")
    again = mx.load(tmp_path / "analysis.json")
    assert again.summary(level=33, progress=False) == yearly.summary(level=33, progress=False)
    assert (repr(again), again.notes) == (repr(yearly), yearly.notes)
    pd.testing.assert_frame_equal(again.record.frame, yearly.record.frame)


def test_the_command_is_that_call_and_keeps_it_for_the_next_question(yearly, tmp_path, capsys, monkeypatch):
    arguments, out = [*command(tmp_path, records.yearly()), "--unit", "m/s"], tmp_path / "out"
    assert cli.main([*arguments, "--level", "33", "--at-least", "half"]) == 0
    printed, err = capsys.readouterr()
    assert "is left out" not in err
    assert printed.split("\n\n")[0] == yearly.summary(level=33, at_least=3, progress=False).split("\n\n")[0]
    expected = mx.joint_risk(yearly, level=33, at_least=3).iloc[0]
    assert pd.read_csv(out / "tables" / "risk.csv").at[0, "upper"] == pytest.approx(expected["upper"], rel=1e-9)

    monkeypatch.setattr(analysing, "select", lambda *_, **__: pytest.fail("The models were fitted again."))
    page = (out / "report.html").read_text(encoding="utf-8")
    repeated = shlex.split(page.partition("<pre>")[2].partition("</pre>")[0])[1:]
    assert cli.main([*repeated, "--out", str(out), "--level", "35"]) == 0
    assert "exceed 35 m/s" in capsys.readouterr().out
    # A report from Python into that folder leaves the saved analysis there.
    assert "exceed 35 m/s" in mx.load(out / "analysis.json").report(out, progress=False).read_text(encoding="utf-8")
    assert (out / "analysis.json").exists()


def test_a_failed_check_looks_like_one(yearly, tmp_path):
    notes = (Note("failed_check", "There are too few joint exceedances."),)
    failed = dataclasses.replace(yearly, choice=dataclasses.replace(yearly.choice, notes=notes))
    assert "!! The chosen model FAILED" in failed.summary(level=33, at_least=1, progress=False)
    page = failed.report(tmp_path, level=33, at_least=1, progress=False).read_text(encoding="utf-8")
    assert 'class="box failed"' in page and 'class="box passed"' not in page


def test_every_form_of_the_data_gives_one_table(tmp_path):
    table, stations = records.daily().iloc[:50], records.stations()
    records.write(tmp_path, table)
    places = {"station": records.NAMES, **{axis: ("station", stations[axis]) for axis in ("lon", "lat")}}
    array = xr.DataArray(table.to_numpy(), {"time": table.index.to_numpy(), **places}, ("time", "station"), "gust")
    for data, sites in (
        (tmp_path / "data.csv", str(tmp_path / "sites.csv")),
        (table.iloc[::-1], stations.iloc[::-1]),
        (table, stations.set_index("station")),
        (pd.read_csv(tmp_path / "data.csv"), records.sites()),
        (pd.read_csv(tmp_path / "data.csv", index_col=0), records.sites()),
        (table.reset_index().melt("date", var_name="station"), records.sites()),
        (array, None),
        (array.to_dataset(), None),
    ):
        found, where = read_data(data, sites, {})
        np.testing.assert_array_equal(found[records.NAMES], table)
        assert list(found.index) == list(table.index) and list(found) == list(where.names)
        np.testing.assert_allclose(where.select(records.NAMES).distances(), records.sites().distances())


def test_a_spike_and_an_empty_site_can_be_left_out():
    table = records.yearly().assign(f=np.nan)
    table.iloc[50, 0] = 75
    analysis = mx.analyse(table, records.sites(), drop_suspects=True, **QUICK)
    assert analysis.suspects["value"].tolist() == [75]
    assert analysis.record.frame.max(axis=None) < 75 and "f" not in analysis.sites.names
    assert {"suspect", "sites_left_out"} <= {note.kind for note in analysis.notes}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--at-least", "7"], "from 1 to 6"),
        (["--level", "high"], "level must be a number"),
        (["--duration", "3"], "need dependence in time"),
        (["--compare-times", "1950"], "two times"),
        (["--margins", "rank"], "Did you mean 'ranks'?"),
        (["--margins", "ranks", "--level", "30"], "needs fitted margins"),
        (["--sites-encoding", "klingon"], "(--sites-encoding)"),
        (["--missing"], "needs a value"),
        (["--levels", "0.9"], "--level"),
    ],
)
def test_bad_input_is_refused_before_any_fit(tmp_path, capsys, flags, message):
    assert cli.main([*command(tmp_path, records.yearly()), *flags]) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1) and message in err
    assert not (tmp_path / "out").exists()


def test_the_flags_are_the_keywords():
    keywords = {*inspect.signature(mx.analyse).parameters, *inspect.signature(mx.read_table).parameters, *SITE_OPTIONS}
    flags = {*inspect.signature(cli.analyse).parameters, *(flag.replace("-", "_") for flag in cli.FURTHER_FLAGS)}
    assert flags - {"context", "out", "cache"} == keywords - {"source", "reading", "progress"}
