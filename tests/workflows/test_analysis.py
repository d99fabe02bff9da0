"""Whole analyses of small records, through the command line."""

import base64
import os
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.report.context import Context
from maxid_jax.cli import main
from maxid_jax.workflows import fits as fitting
from maxid_jax.workflows.blocks import with_complete_rows
from maxid_jax.workflows.report import parts
from tests.workflows import records

AWKWARD = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "_x & {{ 7*7 }}", "東京", "007"]
QUICK = ["--block", "none", "--models", "gaussian_copula", "--no-select"]
WITH_RISK = [*QUICK[:-1], *records.ONE_CANDIDATE]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def no_drawing(monkeypatch):
    """Saves the time of the figures and joint probabilities."""
    monkeypatch.setattr(Context, "figure", lambda *_: {})
    monkeypatch.setattr(parts, "joint_part", lambda *_: ReportSection(""))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    table = records.yearly(AWKWARD)
    table.iloc[:9, 1], table.iloc[40, 2], table.iloc[50, 0] = np.nan, np.nan, 75
    flags = ["--variant", "=<b>$x$:gaussian_copula,smoothness=1", "--title", "<i>$", "--unit", "$/m"]
    flags += ["--joint-sites", "7,東京", "--at-least", "1,all", "--levels", "0.8,0.999"]
    assert main([*records.write(folder, table), *WITH_RISK, *flags]) == 0
    return folder / "out", table


def test_the_table_and_the_saved_fits_are_those_of_the_library(awkward):
    out, table = awkward
    u = mx.fit_margins(table).to_uniform(table)
    expected = mx.fit("gaussian_copula", table, records.sites(AWKWARD), margins=mx.fit_margins(table), lags="auto")
    row = pd.read_csv(out / "fits.csv", index_col="model").loc["gaussian_copula"]
    wanted = {"loglik": expected.loglik, "clic_star": expected.clic_star, **expected.params}
    wanted |= {f"{name}_se": error for name, error in expected.stderr.items()}
    assert row[list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-9)
    assert (row["block"], row["converged"]) == ("none", True)
    assert mx.load(out / "fits" / "none-gaussian_copula.json").loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(mx.load(out / "margins" / "none.json").to_uniform(table), u)


def test_names_stay_text_everywhere(awkward):
    out, _ = awkward
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "i", "link", "iframe"}
    assert all(name in page.text for name in [*AWKWARD, "=<b>$x$", "<i>$"])
    assert "is left out" not in page.text
    pictures = [link for link in page.links if not link.startswith("#")]
    assert len(pictures) == 10
    assert all(link.startswith("data:image/svg+xml;base64,") for link in pictures)
    drawn = {text for link in pictures for text in ElementTree.fromstring(base64.b64decode(link[26:])).itertext()}
    assert {*AWKWARD, "=<b>$x$", "Return level ($/m)"} <= drawn
    assert "'=1+1" in pd.read_csv(out / "tables" / "coverage.csv")["site"].tolist()
    assert "'=<b>$x$" in pd.read_csv(out / "fits.csv")["model"].tolist()


def test_joint_probabilities_of_two_sites(awkward):
    out, table = awkward
    chances = pd.read_csv(out / "tables" / "none-exceedance.csv", index_col=["at_least", "level"])
    best = pd.read_csv(out / "fits.csv").iloc[0]
    rho = np.exp(-((records.sites().distances()[4, 5] / best["range"]) ** best["smoothness"]))
    both = stats.multivariate_normal.cdf(stats.norm.ppf([0.2, 0.2]), cov=[[1, rho], [rho, 1]])
    highest = [set(table[site].nlargest(16).index) for site in ("007", "東京")]
    assert chances.loc[2, 0.8].tolist() == pytest.approx([both, 0.04, len(set.intersection(*highest)) / 80], rel=2e-3)
    assert chances.loc[1, 0.8].tolist() == pytest.approx([0.4 - both, 0.36, len(set.union(*highest)) / 80], rel=2e-3)
    assert np.isnan(chances.loc[(1, 0.999), "observed"])


def test_the_report_leads_with_the_checked_risk(awkward):
    out, _ = awkward
    text = Page((out / "report.html").read_text(encoding="utf-8")).text
    assert text.index("The chosen model passed its check") < text.index("Are the maxima max-stable?")
    risk = pd.read_csv(out / "tables" / "none-risk.csv", index_col=["at_least", "u"])
    fit = mx.load(out / "selection" / "none.json").best
    rho = np.exp(-((records.sites().distances()[4, 5] / fit.params["range"]) ** fit.params["smoothness"]))
    both = stats.multivariate_normal.cdf(stats.norm.ppf([0.2, 0.2]), cov=[[1, rho], [rho, 1]])
    assert risk.loc[(2, 0.8), ["probability", "return_period"]].tolist() == pytest.approx([both, 1 / both], rel=2e-3)
    assert (risk["lower"] < risk["probability"]).all() and (risk["probability"] < risk["upper"]).all()
    assert risk["extrapolated"].tolist() == [False, True, False, True]


def test_a_suspect_value_is_reported_and_kept(awkward):
    out, _ = awkward
    assert pd.read_csv(out / "tables" / "suspect-values.csv")["value"].tolist() == [75]
    assert pd.read_csv(out / "tables" / "none-maxima.csv")[AWKWARD[0]].max() == 75


def test_a_browser_shows_every_picture(awkward, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on the PATH")
    # The page forbids scripts, so a copy without that rule counts the pictures that decode.
    lines = (awkward[0] / "report.html").read_text(encoding="utf-8").splitlines()
    count = "onload = () => document.title = 'shown ' + [...document.images].filter(one => one.naturalWidth).length"
    copy = [line for line in lines if "Content-Security-Policy" not in line] + [f"<script>{count}</script>"]
    (tmp_path / "page.html").write_text("\n".join(copy), encoding="utf-8")
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(f"--disable-{x}" for x in off),
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
    assert b"<title>shown 10</title>" in subprocess.run(command, capture_output=True, check=True, timeout=120).stdout


@pytest.mark.usefixtures("no_drawing")
def test_an_interrupted_analysis_resumes_unless_something_changed(tmp_path, monkeypatch, capsys):
    table, fitted, stop_at = records.yearly(), [], ["second"]

    def counted(*arguments, label, **options):
        if label in stop_at:
            raise KeyboardInterrupt
        fitted.append(label)
        return mx.fit(*arguments, label=label, **options)

    def refitted(*flags):
        fitted.clear()
        assert main([*records.write(tmp_path, table), *QUICK, "--variant", "second:gaussian_copula", *flags]) == 0
        return fitted

    monkeypatch.setattr(fitting, "fit", counted)
    assert main([*records.write(tmp_path, table), *QUICK, "--variant", "second:gaussian_copula"]) == 130
    assert "Interrupted" in capsys.readouterr().err
    assert not (tmp_path / "out" / "fits.csv").exists()
    stop_at.clear()
    assert refitted() == ["second"]
    results = (tmp_path / "out" / "fits.csv").read_text()
    assert refitted("--title", "Another") == []
    assert (tmp_path / "out" / "fits.csv").read_text() == results
    assert main(["run", str(tmp_path / "out" / "settings.toml"), "--out", str(tmp_path / "out")]) == 0
    assert fitted == []
    saved = tmp_path / "out" / "fits" / "none-second.json"
    saved.write_text(saved.read_text()[:100])
    assert refitted() == ["second"]
    table.iloc[3, 3] += 0.01
    assert len(refitted()) == 2
    for flags in (["--cutoff", "170"], ["--cutoff", "170", "--lags", "1"]):
        assert len(refitted(*flags)) == 2


@pytest.mark.slow
def test_the_models_beyond_the_paper_reach_the_report(tmp_path, capsys):
    command = [*records.write(tmp_path, records.yearly()), "--block", "none", "--models", "brown_resnick,smith"]
    command.append("--no-select")
    assert main([*command, "--variant", "shrinking:magnitude_dependent,alpha=2,beta=1,delta=1.5"]) == 0
    fits = pd.read_csv(tmp_path / "out" / "fits.csv", index_col="model")
    assert fits.loc["shrinking", "delta"] == 1.5
    assert fits["above_best"].tolist() == pytest.approx(fits["clic_star"] - fits["clic_star"].iloc[0])
    assert "is left out" not in capsys.readouterr().err


@pytest.mark.usefixtures("no_drawing")
def test_one_failed_model_does_not_lose_the_others(tmp_path, capsys):
    command = [*records.write(tmp_path, records.yearly()), "--block", "none", "--variant", "few:gaussian_maxid,c=1"]
    command.append("--no-select")
    assert main([*command, "--models", "gaussian_copula", "--threads", "2"]) == 1
    assert "Warning: Maxima as given: The fit of few failed." in capsys.readouterr().err
    fits = pd.read_csv(tmp_path / "out" / "fits.csv")
    assert (fits["model"].tolist(), fits["converged"].tolist()) == (["gaussian_copula", "few"], [True, False])
    assert "point mass" in fits["notes"][1]
    assert "point mass" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert main(command) == 2


@pytest.mark.usefixtures("no_drawing")
def test_trouble_with_the_margins_is_said(tmp_path, capsys):
    table = records.yearly()
    table["c"], table.loc[:2017, "f"] = table["c"].clip(upper=22), np.nan
    assert main([*records.write(tmp_path, table), *QUICK]) == 0
    out, err = capsys.readouterr()
    assert "Warning: Maxima as given: At site 'c'" in err
    assert "Note: Maxima as given: site 'f' is left out" in err
    assert "margins failed" in " ".join(out.split())
    assert "margins did not converge" in pd.read_csv(tmp_path / "out" / "fits.csv")["notes"][0]


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.filterwarnings("ignore:.*extremal index is held")
def test_a_config_with_two_blocks_and_multiscale_margins(tmp_path):
    table = records.daily()
    records.write(tmp_path, table)
    (tmp_path / "c").mkdir()
    (tmp_path / "c" / "c.toml").write_text(
        'data = {file = "data.csv", drop = "f"}\nsites.file = "sites.csv"\nmargins.kind = "multiscale"\n'
        'blocks = {sizes = ["monthly", 14], months = "10-3"}\nfit = {models = "gaussian_copula", neighbours = 2}\n'
        "select.enabled = false"
    )
    assert main(["run", str(tmp_path / "c" / "c.toml"), "--data-dir", str(tmp_path), "--out", str(tmp_path / "o")]) == 0
    table = table.drop(columns="f")
    margins = mx.load(tmp_path / "o" / "margins" / "multiscale.json")
    for row in pd.read_csv(tmp_path / "o" / "fits.csv").itertuples():
        u = margins.for_block(row.block).to_uniform(mx.block_maxima(table, row.block, months="10-3"))
        assert row.loglik == pytest.approx(mx.fit("gaussian_copula", u, records.sites(), neighbours=2).loglik)
    # A level of 10 years is exceeded in one winter of ten, whatever block it is computed from.
    levels = pd.read_csv(tmp_path / "o" / "tables" / "14-return-levels.csv").query("period == 10")["level"]
    np.testing.assert_allclose(levels, margins.for_block("yearly").return_level(10)["level"])


@pytest.mark.usefixtures("no_drawing")
def test_formulas_with_a_covariate_of_time(tmp_path):
    warming = pd.Series(np.sin(np.arange(90)), pd.Index(range(1935, 2025), name="year"), name="warming")
    warming.to_csv(tmp_path / "warming.csv")
    table = records.yearly().add(5 * warming.loc[1941:2020], axis=0)
    flags = ["--loc", "~ site + warming", "--time-covariates", str(tmp_path / "warming.csv")]
    assert main([*records.write(tmp_path, table), *QUICK, *flags]) == 0
    slope = mx.load(tmp_path / "out" / "margins" / "none.json").summary().filter(like="warming", axis=0).iloc[0]
    assert abs(slope["estimate"] - 5) < 3 * slope["stderr"] < 2
    assert pd.read_csv(tmp_path / "out" / "tables" / "none-return-levels.csv")["time"].unique().tolist() == [2020]


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize("flag", ["--one-step", "--carry-uncertainty"])
def test_fits_with_their_margins_are_saved_and_resumed(tmp_path, capsys, flag):
    table = records.yearly()
    command = [*records.write(tmp_path, table), *QUICK, flag]
    assert (main(command), main(command)) == (0, 0)
    assert capsys.readouterr().err.count("resumed") == 1
    options = {"margins": mx.fit_margins(table), "one_step": flag == "--one-step"}
    expected, row = (
        mx.fit("gaussian_copula", table, records.sites(), **options),
        pd.read_csv(tmp_path / "out" / "fits.csv").iloc[0],
    )
    assert (row["loglik"], row["range_se"]) == pytest.approx((expected.loglik, expected.stderr["range"]))
    np.testing.assert_allclose(mx.load(tmp_path / "out" / "margins" / "none.json").params, expected.margins.params)


def test_sites_with_most_gaps_give_way_to_complete_rows():
    u = records.yearly()
    u.iloc[:60, 1], u.iloc[:10, 4] = np.nan, np.nan
    assert list(with_complete_rows(u).columns) == ["007", "c", "d", "e", "f"]
    assert with_complete_rows(u.iloc[:15]) is None
