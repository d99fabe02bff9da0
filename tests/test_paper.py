"""The paper's table, from the authors' own data. They lie in `paper`, beside MAXID_DATA."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.spatial import KDTree

import maxid_jax as mx
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.cli import main
from maxid_jax.workflows import configured

CONFIGS = Path(__file__).parents[1] / "configs"
PRINTED = pd.read_csv(CONFIGS / "paper_table.csv", index_col=["block", "model"])


def shortfall(out, block, name):
    """How far the likelihood at the paper's estimates lies below our maximum."""
    fit, row = mx.load(out / "fits" / f"{block}-{name}.json"), PRINTED.loc[block, name]
    printed = fit.model.replace(**row[[one for one in fit.params if one != "range"]], range=np.exp(row["log_range"]))
    return fit.loglik - float(mx.pairwise_loglik(printed, fit.data.u, fit.sites, cutoff=100))


@pytest.fixture(scope="module")
def folder(knmi):
    if not (knmi.parent / "paper").is_dir():
        pytest.skip("there is no folder of the paper's data beside MAXID_DATA")
    return knmi.parent / "paper"


@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_multiscale_margins_give_the_authors_uniform_values(folder):
    gusts = mx.read_table(folder / "gusts.csv")
    margins = mx.fit_multiscale_margins(gusts, months="10-3").for_block("daily")
    ours = margins.to_uniform(mx.block_maxima(gusts, "daily", months="10-3"))
    theirs = pd.read_csv(folder / "uniform_daily.csv")[ours.columns].to_numpy()
    # Their file has no dates, so each of its days is set against the nearest of ours.
    days = KDTree(ours).query(theirs)[1]
    assert (np.diff(days) > 0).mean() > 0.95
    assert np.nanmean(np.abs(ours.to_numpy()[days] - theirs)) < 0.01


@pytest.mark.slow
def test_the_config_gives_the_papers_table(folder, tmp_path, monkeypatch):
    config = tomllib.loads((CONFIGS / "paper.toml").read_text(encoding="utf-8"))
    config["fit"]["models"] = ["general", "extremal_t", "schlather", "student_maxid", "padoan"]
    (tmp_path / "paper.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    monkeypatch.setattr(configured, "block_section", lambda *_: ReportSection(""))
    assert main(["run", str(tmp_path / "paper.toml"), "--data-dir", str(folder), "--out", str(tmp_path / "out")]) == 0
    ours = pd.read_csv(tmp_path / "out" / "fits.csv", index_col=["block", "model"])
    assert ours["converged"].all()
    for block in config["blocks"]["sizes"]:
        assert ours.at[(block, "extremal_t"), "alpha"] == pytest.approx(
            PRINTED.at[(block, "extremal_t"), "alpha"], abs=0.011
        )
        for model in ("schlather", "extremal_t"):
            row, printed = ours.loc[block, model], PRINTED.loc[block, model]
            # For these models the paper prints the exponential of the smoothness.
            assert row["smoothness"] == pytest.approx(np.log(printed["smoothness"]), abs=0.011)
            assert np.log(row["range"]) == pytest.approx(printed["log_range"], abs=0.1)
        # On the ridge of range and smoothness, the likelihood is the measure.
        assert 0 <= shortfall(tmp_path / "out", block, "padoan") < 3
    assert ours.loc["daily", "general"][["alpha", "beta"]].tolist() == pytest.approx([2.69, 1.4], abs=0.05)
    assert shortfall(tmp_path / "out", "daily", "student_maxid") > 400
