import tomllib
from pathlib import Path

import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.plots.style import without_pyplot
from maxid_jax.workflows.bayesian import read_section, run_bayes
from maxid_jax.workflows.studies.catalogue import experiment_of
from tests.bayes.data import SITES, quietly, simulated

CONFIGS = Path(__file__).parents[2] / "configs"
MODELS = {name: mx.make_model(name) for name in ("general", "student_maxid", "padoan")}


def config(name):
    return tomllib.loads((CONFIGS / name).read_text(encoding="utf-8"))


def test_the_section_samples_writes_and_resumes(tmp_path):
    priors = {"smoothness": {"distribution": "Uniform", "low": 0.9, "high": 1}, "beta": {"above": 2}}
    table = {"models": ["padoan"], "chains": 2, "draws": 4, "warmup": 4, "priors": priors, "point_mass": 0.5, "u": []}
    fit = mx.fit("padoan", simulated("padoan")[:, :3], mx.Sites.from_xy(SITES.coords[:3]))
    fits, lines = {"weekly": {"padoan": fit, "other": None}}, []

    def run(**changes):
        lines.clear()
        with without_pyplot(), pytest.warns(mx.MaxidWarning, match="effective sample size|R-hat"):
            return run_bayes(read_section(table | changes), fits, tmp_path, seed=0, progress=lines.append)

    (section,) = run()
    assert lines[-1] == "weekly, padoan: NUTS 100%"
    assert len(section.figures) == 1
    draws = mx.load(tmp_path / "weekly_padoan.json").samples["smoothness"]
    assert 0.9 < draws.min() < draws.max() < 1
    written = pd.read_csv(tmp_path / "posterior.csv").set_index(["block", "model", "parameter"])
    assert written.loc[("weekly", "padoan", "smoothness"), "mean"] == pytest.approx(draws.mean())

    run(u=[0.9], level=0.5)
    assert not lines
    assert 1 < pd.read_csv(tmp_path / "extremal_coefficient.csv")["mean"].item() < 3
    run(draws=5)
    assert lines
    assert not (tmp_path / "extremal_coefficient.csv").exists()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"models": ["generl"]}, "Did you mean 'general'"),
        ({"blocks": ["daily"]}, "Unknown block"),
        ({"point_mass": 1.0}, "bayes.point_mass"),
        ({"priors": {"bta": {"above": 1.0}}}, "Did you mean 'beta'"),
        ({"priors": {"alpha": {"above": 1.0}}}, "only for a parameter that leads"),
        ({"priors": {"beta": {"loc": 1.0}}}, "needs the key 'distribution'"),
        ({"priors": {"beta": {"distribution": "Gama"}}}, "Did you mean 'Gamma'"),
        ({"priors": {"beta": {"distribution": "Gamma", "shape": 1.0}}}, "cannot take shape"),
        ({"priors": {"beta": {"distribution": "Exponential", "rate": -1.0}}}, "invalid rate"),
        ({"priors": {"beta": {"distribution": "Poisson", "rate": 1.0}}}, "continuous"),
    ],
)
def test_bad_sections_are_refused_before_any_fit(table, message):
    with pytest.raises(mx.InputError, match=message):
        read_section(table, models=MODELS, blocks=["weekly"])


def test_the_examples_are_valid():
    assert read_section(config("dutch_gusts_bayes.toml")["bayes"], models=MODELS, blocks=["weekly"]).point_mass == 0.5
    for name in ("study_posterior_coverage.toml", "study_posterior_coverage_general.toml"):
        assert experiment_of(config(name)).repetitions >= 100
    assert [case.truth["beta"] for case in experiment_of(config("study_max_stability.toml")).cases()] == [0, 1]


@pytest.mark.slow
def test_the_coverage_study_tells_adjusted_intervals_from_raw_ones(tmp_path):
    settings = {"experiment": "posterior_coverage", "model": "padoan", "sites": 12, "draws": 60, "warmup": 10}
    settings |= {"truth": {"range": 2.0, "smoothness": 1.0}, "repetitions": 4}
    study = quietly(mx.run_study, {"study": settings}, tmp_path)
    summary = study.summary.set_index(["parameter", "adjustment"]).loc["range"]
    assert summary.loc["curvature", "median_width"] > 1.5 * summary.loc["none", "median_width"]
    raw = study.records.query("parameter == 'range' and adjustment == 'none'")
    assert summary.loc["none", "coverage"] == ((raw["lower"] <= 2) & (raw["upper"] >= 2)).mean()


@pytest.mark.slow
def test_the_study_of_max_stability_records_probabilities(tmp_path):
    settings = config("study_max_stability.toml")["study"] | {"sites": 6, "fixed": ["alpha", "range", "smoothness"]}
    study = quietly(mx.run_study, {"study": settings | {"draws": 20}}, tmp_path, repetitions=1)
    at_0, at_1 = study.summary["median"]
    assert at_1 < 0.01 < at_0
