import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax import plots
from maxid_jax.plots.style import without_pyplot
from maxid_jax.workflows.studies.catalogue import experiment_of
from maxid_jax.workflows.studies.running import key_for
from tests.workflows.studies.small import small_config

CONFIGS = Path(__file__).parents[3] / "configs"


def paper_config(name, **changes):
    return {"study": {**tomllib.loads((CONFIGS / f"study_{name}.toml").read_text())["study"], **changes}}


@pytest.mark.parametrize(
    ("name", "sites", "cases"),
    [
        ("parsimonious", [10, 15, 20, 30], 16),
        ("general", [20], 12),
        ("coverage", [10], 4),
        ("tail_probability", [30], 4),
    ],
)
def test_the_configs_are_the_papers(name, sites, cases):
    study = experiment_of(paper_config(name))
    assert (study.repetitions, study.replicates, study.cutoff, study.sites) == (1000, 50, 0.5, sites)
    assert (len(study.cases()), study.truth["beta"], study.truth["range"]) == (cases, [0, 0.5, 1, 2], [0.5])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({}, r"needs a \[study\] table"),
        ({"study": {}}, "needs the key 'experiment'"),
        ({**small_config(), "seed": 1}, r"belongs in \[study\]"),
        (small_config(experiment="estimate"), "Did you mean 'estimates'"),
        (small_config(repetition=3), "Did you mean 'repetitions'"),
        (small_config(repetitions=0), r"study\.repetitions"),
        (small_config(model="padoann"), "Did you mean 'padoan'"),
        (small_config(sites=[4, 4]), "given twice"),
        (small_config(sites=[]), r"study\.sites"),
        (small_config(sites=1), r"study\.sites"),
        (small_config(truth={"range": 1}), "truth lacks smoothness"),
        (small_config(truth={"range": [1, -1], "smoothness": 1}), "'range' must lie in"),
        (small_config(fixed=["smooth"]), "Did you mean 'smoothness'"),
        (small_config(fixed=["range", "smoothness"]), "nothing to estimate"),
        (paper_config("tail_probability", null_model="extremal_t"), "not a special case"),
        (paper_config("coverage", resamples=20), r"study\.resamples"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(config, message, tmp_path):
    with pytest.raises(mx.InputError, match=message):
        mx.run_study(config, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_estimates_scatter_round_the_truth_and_the_boxes_show_them(tmp_path):
    study = mx.run_study(small_config(sites=6, repetitions=40), tmp_path)
    assert study.summary["median"].tolist() == pytest.approx([0.5, 2], rel=0.1)
    errors = study.records.query("true_range == 2")["range"] - 2
    assert study.summary["rmse"][1] == pytest.approx(np.sqrt(np.mean(errors**2)))
    with without_pyplot():
        ((panel,),) = plots.study_estimates(study)
    quartiles = [np.unique(box.get_path().vertices[:5, 1]) for box in panel.patches]
    np.testing.assert_allclose(quartiles, study.summary[["q25", "q75"]])
    with pytest.raises(mx.InputError, match="got a study of 'estimates'"):
        plots.study_coverage(study)


def test_coverage_counts_the_intervals_that_a_user_gets(tmp_path):
    truth = {"range": 2, "smoothness": 1}
    config = small_config(experiment="coverage", sites=4, repetitions=2, resamples=39, truth=truth)
    study, experiment = mx.run_study(config, tmp_path), experiment_of(config)
    case = experiment.cases()[0]
    data_key, key = jax.random.split(key_for(0, case, 1))
    data = experiment.draw(data_key, case)
    fit = mx.fit("padoan", data.u, data.sites, fixed={"smoothness": 1.0})
    records = study.records.query("repetition == 1").set_index(["method", "kind"])
    for method in ("parametric", "blocks"):
        expected = mx.bootstrap(key, fit, n=39, method=method).confint(kind="studentised").loc["range"]
        np.testing.assert_allclose(records.loc[(method, "studentised"), ["lower", "upper"]].tolist(), expected)
    z = abs(np.log(fit.params["range"] / 2)) / (fit.stderr["range"] / fit.params["range"])
    assert records.loc[("sandwich", "normal"), "covers_from"] == np.ceil(20 * (2 * stats.norm.cdf(z) - 1)) / 20
    level, profile = records.loc[("profile", "deviance"), "covers_from"], mx.profile(fit, "range")
    holds = [np.prod(np.subtract(profile.interval(at), 2)) < 0 for at in (level - 0.05, level)]
    assert holds == [False, True]
    made = study.records.query("method != 'profile'").eval("covered = lower <= true_range <= upper")
    shares = made.groupby(["true_range", "method", "kind"], sort=False)["covered"].mean()
    assert study.summary.query("method != 'profile'")["coverage"].tolist() == shares.tolist()


def test_a_missing_interval_is_neither_a_hit_nor_a_miss():
    ends = {"lower": [0, 3, np.nan, 0], "upper": [2, 4, np.nan, 2], "covers_from": [0.95, 1, np.nan, 0.05]}
    labels = {"parameter": "range", "method": "sandwich", "kind": "normal", "true_range": 1.0, "failed_refits": 0}
    labels["estimate"] = 1.0
    summary = experiment_of(paper_config("coverage")).summarise(pd.DataFrame({**ends, **labels})).iloc[0]
    assert summary[["intervals", "coverage", "too_high"]].tolist() == pytest.approx([3, 2 / 3, 1 / 3])


@pytest.mark.parametrize(("upper", "unbounded", "width"), [([2, 4, None], 1 / 3, 4), ([2, None, None], 2 / 3, np.nan)])
def test_an_infinite_end_counts_in_the_width(upper, unbounded, width):
    labels = {"parameter": "beta", "method": "blocks", "kind": "percentile", "true_beta": 1.0, "failed_refits": 0}
    records = pd.DataFrame({"lower": 0.0, "upper": upper, "covers_from": 0.5, "estimate": 1.0, **labels})
    summary = experiment_of(paper_config("coverage")).summarise(records).iloc[0]
    assert summary[["unbounded", "median_width"]].tolist() == pytest.approx([unbounded, width], nan_ok=True)


@pytest.mark.slow
def test_assuming_max_stability_halves_the_tail_probability(tmp_path):
    config = paper_config("tail_probability", truth={"beta": 1, "range": 0.5, "smoothness": 1})
    study = mx.run_study(config, tmp_path, repetitions=6)
    row = study.summary.iloc[0]
    assert row["true_probability"] == pytest.approx(0.09675, abs=2e-4)
    # The paper's means, to three standard errors of a mean of six.
    assert row["null_probability"] == pytest.approx(0.047, abs=0.003)
    assert row["probability"] == pytest.approx(0.095, abs=0.01)
    assert row["null_relative_error"] == pytest.approx(1 - row["null_probability"] / row["true_probability"])
    assert row["rejected"] > 0.5
