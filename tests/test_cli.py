"""The commands, as a user runs them. Most go through `main` in this process, to share compiled code."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.cli import main
from tests.data.test_knmi_download import GUSTS, server  # noqa: F401  (a loopback server, as a fixture)
from tests.workflows import records


def python(*arguments, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, *arguments], env=inherited | variables, capture_output=True, text=True, check=True
    )


def test_help_imports_no_jax():
    result = python("-X", "importtime", "-m", "maxid_jax", "--help")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "maxid_jax.cli" in imported
    assert not imported & {"jax", "pandas", "matplotlib"}
    assert all(command in result.stdout for command in ("analyse", "demo", "fit", "run", "fetch-knmi"))


@pytest.mark.slow
def test_the_demo_gives_no_warning(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert "Warning" not in err
    assert "passed their check" in out and "which lies within the interval" in " ".join(out.split())


@pytest.mark.slow
def test_stations_that_begin_in_different_years_give_a_warning_only_for_a_short_record(knmi, tmp_path, capsys):
    files = [str(knmi / "gusts_1951_2026.csv"), "--sites", str(knmi / "stations_1951_2026.csv")]
    flags = ["--block", "yearly", "--months", "10-3", "--models", "general,extremal_t", "--cutoff", "100"]
    flags.append("--no-select")
    assert main(["fit", *files, *flags, "--out", str(tmp_path)]) == 0
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if "Warning" in line)
    assert "At site '311' the record is too short for its tail" in warning
    assert pd.read_csv(tmp_path / "fits.csv")["converged"].tolist() == [True, True]


def _with(**columns):
    return records.yearly().assign(**columns)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (_with(), ["--cutof", "3"], "--cutoff"),
        (_with(), ["--cutoff", "near"], "--cutoff"),
        (_with(), ["--cutoff", "-1"], "--cutoff should be greater than 0"),
        (_with(), ["--cutoff", "1"], "No pair of sites"),
        (_with(), ["--models", "genral"], "Did you mean 'general'?"),
        (_with(), ["--fixed", "smoothness"], "has no number"),
        (_with(), ["--lags", "70"], "too many"),
        (_with(), ["--devices", "99"], "devices must be"),
        (_with(), ["--block", "weekly"], "months apart"),
        (_with(), ["--margins", "uniform"], "strictly between 0 and 1"),
        (_with(), ["--loc", "~ altitude"], "altitude"),
        (_with(), ["--quantile", "0.9"], "kind 'threshold'"),
        (_with(), ["--select-models", "genral"], "Did you mean 'general'?"),
        (_with(), ["--no-select", "--select-censor", "0.5"], "turned off"),
        (_with(), ["--compare-times", "1950,2000"], "change with time"),
        (_with(), ["--drop", "g"], "No site matches g"),
        (_with(), ["--joint-sites", "b,g"], "No site matches g"),
        (_with(), ["--sites", "absent.csv"], "absent.csv"),
        (_with(), ["--sites-sheet", "x", "--sites-header-line", "0"], "--sites-header-line"),
        (_with(), ["--sites-encoding", "klingon"], "(--sites-encoding)"),
        (_with(c=np.nan), [], "Site 'c' is empty"),
        (_with(c=3.0), [], "Site 'c' is constant"),
        (_with(c=[-9999, *range(20, 99)]), [], "(--missing)"),
        (_with().iloc[:3], [], "Too few replicates"),
    ],
)
def test_bad_input_gives_one_message_and_no_files(tmp_path, capsys, table, flags, message):
    assert main([*records.write(tmp_path, table), "--block", "none", *flags]) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (None, [], "Cannot read the config"),
        ("[data", [], "not valid TOML"),
        ("[data]\nfile = 'absent.csv'", [], "--data-dir"),
        ("[data]\nfiel = 'x.csv'", [], "Did you mean 'file'?"),
        ("[data]\nfile = 'x.csv'", ["--workers", "2"], "no [study] table"),
        ("[study]\nbogus = 1", [], "study"),
    ],
)
def test_a_bad_config(tmp_path, capsys, text, flags, message):
    if text is not None:
        (tmp_path / "c.toml").write_text(text)
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_file_in_the_place_of_the_results(tmp_path, capsys):
    (tmp_path / "out").write_text("mine")
    assert main([*records.write(tmp_path, records.yearly()), "--block", "none"]) == 2
    assert "Cannot write into" in capsys.readouterr().err


def test_fetch_knmi(server, tmp_path, capsys):  # noqa: F811
    url = f"http://127.0.0.1:{server.server_port}/"
    flags = ["--url", url, "--out", str(tmp_path), "--start", "2001-01-01", "--end", "2001-01-06", "--pause", "0"]
    assert main(["fetch-knmi", *flags, "--stations", "260,250,999"]) == 0
    out, err = capsys.readouterr()
    assert (tmp_path / "gusts.csv").read_text() == GUSTS
    assert mx.read_sites(out.splitlines()[1]).names == ("250", "260")
    assert "Note: KNMI has no gusts" in err
    server.faults = [503]
    assert main(["fetch-knmi", *flags, "--retries", "0"]) == 2
    assert "HTTP 503" in capsys.readouterr().err


_COMPILE = """
import sys
from maxid_jax.workflows.commands.compile_cache import set_up_cache
set_up_cache(sys.argv[1] == "on")
import jax
print(jax.jit(lambda x: x + 1)(41))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache folder on Linux")
def test_the_cache_is_kept_and_does_no_harm(tmp_path):
    def entries(switch="on", home=tmp_path, **variables):
        usual = {
            "MAXID_CACHE_DIR": "",
            "JAX_COMPILATION_CACHE_DIR": "",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        result = python("-c", _COMPILE, switch, XDG_CACHE_HOME=str(home), **usual | variables)
        assert (result.stdout, result.stderr) == ("42\n", "")
        return list(tmp_path.rglob("*-cache"))

    assert entries("off", JAX_COMPILATION_CACHE_DIR=str(tmp_path)) == []
    (own,) = entries(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own"))
    assert own.parent == tmp_path / "own"
    (entry,) = set(entries()) - {own}
    assert entry.parent == tmp_path / "maxid_jax" / "jax"
    entry.write_bytes(entry.read_bytes()[:50])
    entries()
    entries(home=entry)
