"""The paper's table, from the authors' own data. They lie in `paper`, beside MAXID_DATA."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import maxid_jax as mx
from benchmarks.real_data.paper import PRINTED, printed_values, shortfall, uniform_differences
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.cli import main
from maxid_jax.workflows import report


@pytest.fixture(scope="module")
def folder(knmi):
    if not (knmi.parent / "paper").is_dir():
        pytest.skip("there is no folder of the paper's data beside MAXID_DATA")
    return knmi.parent / "paper"


@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_multiscale_margins_give_the_authors_uniform_values(folder):
    daily = uniform_differences(folder).loc["daily"]
    assert daily["days in order"] > 0.95
    assert daily["mean by row"] < 0.01


@pytest.mark.slow
def test_the_config_gives_the_papers_table(folder, tmp_path, monkeypatch):
    config = tomllib.loads((Path(__file__).parents[1] / "configs" / "paper.toml").read_text(encoding="utf-8"))
    config["fit"]["models"] = ["general", "extremal_t", "schlather", "student_maxid", "padoan"]
    (tmp_path / "paper.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    monkeypatch.setattr(report, "block_section", lambda *_: ReportSection(""))
    assert main(["run", str(tmp_path / "paper.toml"), "--data-dir", str(folder), "--out", str(tmp_path / "out")]) == 0
    ours = pd.read_csv(tmp_path / "out" / "fits.csv", index_col=["block", "model"])
    assert ours["converged"].all()
    for block in config["blocks"]["sizes"]:
        assert ours.at[(block, "extremal_t"), "alpha"] == pytest.approx(
            PRINTED.at[(block, "extremal_t"), "alpha"], abs=0.011
        )
        for model in ("schlather", "extremal_t"):
            row, printed = ours.loc[block, model], printed_values(block, model)
            assert row["smoothness"] == pytest.approx(printed["smoothness"], abs=0.011)
            assert np.log(row["range"]) == pytest.approx(np.log(printed["range"]), abs=0.1)
        # On the ridge of range and smoothness, the likelihood is the measure.
        assert 0 <= shortfall(mx.load(tmp_path / "out" / "fits" / f"{block}-padoan.json"), block) < 3
    assert ours.loc["daily", "general"][["alpha", "beta"]].tolist() == pytest.approx([2.69, 1.4], abs=0.05)
    assert shortfall(mx.load(tmp_path / "out" / "fits" / "daily-student_maxid.json"), "daily") > 400
