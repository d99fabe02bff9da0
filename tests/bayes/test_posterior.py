import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import maxid_jax as mx
from maxid_jax import bayes, plots
from maxid_jax.bayes import convergence
from maxid_jax.plots.style import without_pyplot
from tests.bayes.data import SITES, padoan_posterior

SAMPLE = Path(__file__).parent / "samples" / "posterior_v1.json"
PAIR = mx.Sites.from_xy([[0.0, 0.0], [0.5, 0.0]])


@given(seed=st.integers(0, 1000), memory=st.floats(-0.3, 0.8), apart=st.floats(0, 0.1))
def test_diagnostics_agree_with_arviz(seed, memory, apart):
    import arviz

    noise = np.random.default_rng(seed).normal(size=(4, 1000))
    draws = np.exp(signal.lfilter([1], [1, -memory], noise) + apart * np.arange(4)[:, None] / 4)
    assert convergence.r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), rel=1e-9)
    assert convergence.bulk_size(draws) == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.05)
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert convergence.tail_size(draws) == pytest.approx(float(tail), rel=0.05)


def test_bad_chains_are_named():
    good, calm = np.random.default_rng(0).normal(size=(4, 500)), np.zeros((4, 500), dtype=bool)
    assert convergence.convergence_notes({"beta": good}, calm, calm) == []
    for bad in (good + np.array([[0], [0], [0], [1]]), good * np.array([[1], [1], [1], [3]]), 0 * good):
        assert "R-hat is not below 1.01 for beta" in convergence.convergence_notes({"beta": bad}, calm, calm)[0]
    assert "max_tree_depth" in convergence.convergence_notes({"beta": good}, calm, ~calm)[0]


def test_arviz_gets_the_draws_and_the_divergences():
    import arviz

    posterior = padoan_posterior()
    converted = posterior.to_arviz()
    assert np.array_equal(converted.posterior["range"], posterior.samples["range"])
    assert converted.sample_stats["diverging"].dims == ("chain", "draw")
    assert set(arviz.summary(converted).index) == {"range", "smoothness"}


def test_a_saved_posterior_comes_back(tmp_path):
    verdict = bayes.MaxStability("beta = 0", 0.5, -1.0, 0.1, 0.2, ("a doubt",))
    posterior = replace(padoan_posterior(), max_stability=verdict, notes=("a <note>",))
    posterior.save(tmp_path / "posterior.json")
    loaded = mx.load(tmp_path / "posterior.json")
    assert repr(loaded) == repr(posterior)
    assert "a &lt;note&gt;" in loaded._repr_html_()
    assert loaded.max_stability == verdict
    for name, values in posterior.sample_stats.items():
        assert np.array_equal(loaded.sample_stats[name], values)
    assert np.array_equal(loaded.samples["range"], posterior.samples["range"])


def test_version_1_still_loads_and_damage_is_refused(tmp_path):
    saved, loaded = json.loads(SAMPLE.read_text()), mx.load(SAMPLE)
    assert loaded.summary().loc["beta", "mean"] == pytest.approx(np.mean(saved["samples"]["beta"]))
    assert loaded.max_stability.hypothesis == "beta = 0"
    for change, message in [({"version": 99}, "Upgrade"), ({"samples": {**saved["samples"], "beta": [1]}}, "damaged")]:
        (tmp_path / "bad.json").write_text(json.dumps(saved | change))
        with pytest.raises(mx.InputError, match=message):
            mx.load(tmp_path / "bad.json")


def test_intervals_of_joint_probabilities_follow_the_draws():
    posterior, levels = padoan_posterior(), np.array([0.5, 0.95])
    # Padoan's exponent on the diagonal is 2x - R(x) + R(0).
    variogram = ((0.5 / posterior.samples["range"]) ** posterior.samples["smoothness"]).reshape(-1, 1)[10::20]
    theta = 2 - (np.sqrt(np.log(levels) ** 2 + variogram) - np.sqrt(variogram)) / -np.log(levels)
    for method, values in [
        (posterior.extremal_coefficient, theta),
        (posterior.exceedance_probability, 1 - levels**theta),
    ]:
        table = method(levels, PAIR, level=0.8, draws=100)
        assert table["mean"].to_numpy() == pytest.approx(values.mean(axis=0), rel=1e-4)
        assert (
            pytest.approx(np.quantile(values, [0.1, 0.9], axis=0), rel=1e-4) == table[["lower", "upper"]].to_numpy().T
        )
    with pytest.raises(mx.InputError, match="level"):
        posterior.extremal_coefficient(0.9, level=90)


def test_predictive_draws_are_uniform_with_the_predictive_probability():
    posterior = padoan_posterior()
    draws = posterior.predict(jax.random.key(0), 3001, PAIR, draws=20)
    assert draws.shape == (3001, 2)
    assert stats.kstest(draws[:, 0], "uniform").pvalue > 0.01
    expected = posterior.exceedance_probability(0.5, PAIR, draws=20)["mean"].item()
    assert (draws > 0.5).any(axis=1).mean() == pytest.approx(expected, abs=0.025)
    assert posterior.predict(jax.random.key(0), 3).shape == (3, len(SITES))


def test_plots_show_densities_on_one_scale():
    posterior = padoan_posterior()
    with without_pyplot():
        for_range, for_smoothness = plots.prior_and_posterior(posterior)
        assert len(plots.posterior_traces(posterior)[0].lines) == 4
    heights, edges, _ = for_range.patches[0].get_data()
    assert heights @ np.diff(np.log10(edges)) == pytest.approx(1, abs=0.01)
    values, density = for_range.lines[0].get_data()
    median = np.log10(10 * posterior.fit.data.pairs.typical_distance)
    assert density == pytest.approx(stats.norm.pdf(np.log10(values), median, 6 / np.log(10)))
    assert for_smoothness.lines[0].get_ydata() == pytest.approx(0.5)
    with pytest.raises(mx.InputError, match="got a Fit"):
        plots.prior_and_posterior(posterior.fit)
