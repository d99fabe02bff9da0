"""Runs the code in the manual, the docstrings and the notebooks: `make examples`."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import jax
import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from scipy.signal import lfilter

import maxid_jax as mx

ROOT = Path(__file__).parents[1]


def python_blocks(page):
    """The blocks fenced as `python`; those marked `python notest` need files or machines of the reader's."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def write_stand_ins(folder):
    """Small records under the names that the manual's examples read, from a Gaussian field with a memory of days."""
    rng, names = np.random.default_rng(0), [f"S{place:02}" for place in range(1, 9)]
    places = pd.DataFrame({"station": names, "lon": rng.uniform(4, 7, 8), "lat": rng.uniform(51, 53, 8)})
    correlation = np.exp(-mx.Sites.from_lonlat(places["lon"], places["lat"]).distances() / 600)
    days = pd.date_range("2001-01-01", "2020-12-31", name="date")
    noise = rng.multivariate_normal(np.zeros(8), correlation, len(days))
    field = pd.DataFrame(lfilter([0.8], [1, -0.6], noise, axis=0), days, names)
    gusts = (12 * np.exp(0.32 * field)).round(1)[(days.month >= 10) | (days.month <= 3)]
    tables = {
        "gusts.csv": gusts,
        "maxid-demo/demo_gusts.csv": gusts,
        "tmax.csv": (28 + 4 * field).round(1)[days.month.isin([6, 7, 8])],
        "flow.csv": (np.geomspace(20, 900, 8) * np.exp(0.5 * field)).round(2),
        **dict.fromkeys(["stations.csv", "gauges.csv", "maxid-demo/demo_stations.csv"], places.set_index("station")),
    }
    (folder / "maxid-demo").mkdir()
    for name, table in tables.items():
        table.to_csv(folder / name)


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: f"{page.parent.name}/{page.name}")
def test_page(page, tmp_path):
    write_stand_ins(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)), encoding="utf-8")
    environment = {**os.environ, "MPLBACKEND": "Agg"}
    result = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_readmes_links():
    """`make docs` checks those of the manual."""
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", PAGES[0].read_text(encoding="utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


def public_names():
    yield from (f"mx.{name}" for name in mx.__all__ if name not in ("plots", "__version__"))
    for module in ("plots", "bayes"):
        yield from (f"mx.{module}.{name}" for name in import_module(f"maxid_jax.{module}").__all__)
    yield from (f"mx.margins.gev.{name}" for name in ("logpdf", "logcdf", "cdf", "quantile"))
    yield from ("mx.data.knmi_download.fetch_knmi", "mx.tfp.ModelAtSites")


def test_the_reference_has_every_public_name_once():
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)$", text, flags=re.MULTILINE)) == sorted(public_names())


def test_each_function_names_its_equations():
    text = (ROOT / "docs" / "reference" / "equations.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (\(\d.*?) \|.*\| (`mx.*) \|$", text, flags=re.MULTILINE)
    assert sorted(int(number) for row in rows for number in re.findall(r"\d+", row[0])) == list(range(1, 32))
    assert [
        (name, numbers)
        for numbers, names in rows
        for name in re.findall(r"`mx\.([\w.]+)`", names)
        if not any(number in inspect.getdoc(attrgetter(name)(mx)) for number in numbers.split(", "))
    ] == []


@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
@pytest.mark.parametrize("name", list(public_names()))
def test_docstring(name, tmp_path, monkeypatch):
    module, _, own = name.replace("mx", "maxid_jax", 1).rpartition(".")
    try:
        public = getattr(import_module(module), own)
    except ImportError as error:
        if module != "maxid_jax.tfp":
            raise
        pytest.skip(str(error))
    text = inspect.getdoc(public)
    assert "Examples:" in text
    if inspect.isfunction(public):
        assert "Returns:" in text
        described = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w*, ]+):", text, flags=re.MULTILINE))))
        assert set(inspect.signature(public).parameters) <= described
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(public, name, globs={"mx": mx, "np": np, "pd": pd, "jax": jax}):
        runner.run(example)
    pyplot.close("all")
    assert runner.failures == 0


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch, request):
    monkeypatch.setenv("MAXID_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "commit the notebook with its outputs"
    if "MAXID_DATA" in path.read_text(encoding="utf-8"):
        monkeypatch.setenv("MAXID_DATA", str(request.getfixturevalue("knmi")))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
