import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.workflows.studies import running
from tests.loopback_cluster import loopback_cluster
from tests.workflows.studies.small import small_config

SAMPLES = Path(__file__).parent / "samples"
KILLED_AFTER_NINE = """
import os, signal, sys, json, maxid_jax as mx
mx.run_study(json.loads(sys.argv[1]), sys.argv[2], progress=lambda done, total: done < 9 or os.kill(os.getpid(), 9))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def study(folder):
    return mx.run_study(small_config(), folder)


@pytest.fixture
def copy(study, folder, tmp_path):
    return Path(shutil.copytree(folder, tmp_path / "copy"))


@pytest.fixture
def repetitions_run(monkeypatch):
    tasks, run = [], running.run_repetition
    monkeypatch.setattr(running, "run_repetition", lambda *call: tasks.append(call[1]) or run(*call))
    return tasks


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr(running, "_draw", lambda *_: None)


def assert_same(one, other):
    for table in ("records", "summary"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)


def journal_lines(folder):
    return (folder / "journal.jsonl").read_text().splitlines()


def test_a_run_writes_its_tables_and_figure(study, folder):
    assert len(study.records) == study.records["loglik"].nunique() == 24
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv"), study.summary)
    assert pd.read_csv(folder / "records.csv")["range"].tolist() == pytest.approx(study.records["range"].tolist())
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert_same(mx.load(folder / "study.json"), study)
    assert "6 repetitions (true_smoothness = 1)" in str(study)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.usefixtures("no_figure")
def test_a_killed_run_resumes_with_nothing_lost_or_repeated(study, tmp_path, repetitions_run):
    killed = subprocess.run([sys.executable, "-c", KILLED_AFTER_NINE, json.dumps(small_config()), tmp_path])
    assert killed.returncode == -signal.SIGKILL
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"case": 1, "repetition": 2, "ro')
    calls = []
    assert_same(mx.run_study(small_config(), tmp_path, progress=lambda *call: calls.append(call)), study)
    assert calls == [(done, 24) for done in range(9, 25)]
    assert len(repetitions_run) == 15
    assert len([json.loads(line) for line in journal_lines(tmp_path)]) == 25


@pytest.mark.usefixtures("no_figure")
def test_more_repetitions_extend_a_run_and_fewer_lose_nothing(study, copy, repetitions_run):
    longer = mx.run_study(small_config(), copy, repetitions=7)
    assert len(longer.records) == 28
    assert_same(mx.run_study(small_config(), copy), study)
    assert_same(mx.run_study(small_config(repetitions=7), copy), longer)
    assert repetitions_run == [(case, 6) for case in range(4)]


@pytest.mark.usefixtures("no_figure")
def test_a_case_does_not_depend_on_the_others_but_on_the_seed(study, tmp_path):
    alone = small_config(sites=6, truth={"smoothness": 1.0, "range": 2.0})
    expected = study.records.query("sites == 6 and true_range == 2")["range"].tolist()
    assert mx.run_study(alone, tmp_path / "a").records["range"].tolist() == expected
    alone["study"]["seed"] = 1
    assert not set(mx.run_study(alone, tmp_path / "b").records["range"]) & set(expected)


def test_other_settings_are_refused_and_the_results_kept(copy):
    before = journal_lines(copy)
    with pytest.raises(mx.InputError, match="replicates was 30 and is now 31"):
        mx.run_study(small_config(replicates=31), copy)
    assert journal_lines(copy) == before


def test_a_damaged_line_is_named(copy):
    lines = journal_lines(copy)
    (copy / "journal.jsonl").write_text("\n".join([*lines[:3], lines[3][:20], *lines[4:], ""]))
    with pytest.raises(mx.InputError, match=r"Line 4 of .* is damaged"):
        mx.run_study(small_config(), copy)


@pytest.mark.usefixtures("no_figure")
def test_unlucky_draws_are_listed_and_hopeless_settings_refused(tmp_path):
    with pytest.raises(mx.InputError, match="None of the first 20 repetitions"):
        mx.run_study(small_config(cutoff=1e-6), tmp_path)
    with pytest.warns(mx.MaxidWarning, match="which the summary leaves out"):
        study = mx.run_study(small_config(sites=2, cutoff=0.5), tmp_path)
    assert 0 < len(study.failures) == 12 - study.summary["repetitions"].sum()
    assert study.failures["note"].str.contains("pair").all()
    assert f"Left out: {len(study.failures)} repetitions" in str(study)


@pytest.mark.usefixtures("no_figure")
def test_new_repetitions_compile_nothing(copy, caplog):
    with jax.log_compiles():
        mx.run_study(small_config(), copy, repetitions=9)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.usefixtures("no_figure")
@pytest.mark.slow
def test_local_processes_give_the_same_results(study, tmp_path):
    assert_same(mx.run_study(small_config(), tmp_path, workers=2), study)


@pytest.mark.usefixtures("no_figure")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(study, tmp_path):
    sites = mx.Sites.from_xy([0.0, 0.3, 1.0, 1.5])
    fit = mx.fit("padoan", mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=30), sites)
    with loopback_cluster(tmp_path) as (address, workers):

        def kill_one(done, total):
            if done == 5:
                workers[0].kill()

        remote = mx.run_study(small_config(), tmp_path / "out", scheduler=address, progress=kill_one)
        assert workers[0].poll() is not None
        refits = mx.bootstrap(jax.random.key(1), fit, n=9, scheduler=address)
    assert_same(remote, study)
    assert len(journal_lines(tmp_path / "out")) == 25
    assert refits.estimates.equals(mx.bootstrap(jax.random.key(1), fit, n=9).estimates)


@pytest.mark.usefixtures("no_figure")
def test_the_first_versions_of_the_formats_open(tmp_path, repetitions_run):
    saved = mx.load(SAMPLES / "study_v1.json")
    shutil.copy(SAMPLES / "journal_v1.jsonl", tmp_path / "journal.jsonl")
    resumed = mx.run_study({"study": saved.settings}, tmp_path)
    pd.testing.assert_frame_equal(resumed.summary, saved.summary)
    assert (len(saved.records), repetitions_run) == (3, [])
