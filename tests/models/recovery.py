"""Checks that a model's draws, density and fit agree."""

import numpy as np

import maxid_jax as mx


def assert_recovered(fit, truth):
    """Every estimate within 3.3 standard errors of the truth, and those errors small enough to mean something."""
    assert fit.converged, fit.notes
    for name, (lower, upper) in fit.confint(0.999).iterrows():
        value = float(truth.params[name])
        assert lower < value < upper, name
        # A range lies on a ridge with the other parameters, and is known only to a factor.
        assert fit.stderr[name] < (1.0 if name == "range" else 0.5) * abs(fit.params[name]), name


def assert_draws_follow_the_pair_law(model, sites, u, pair=(0, 1)):
    first, second = np.array([0.1, 0.5, 0.9, 0.3, 0.98, 0.999999]), np.array([0.1, 0.5, 0.9, 0.8, 0.98, 0.6])
    expected = np.exp(-np.asarray(model.pair_exponent(first, second, sites.distances()[pair])))
    observed = ((u[:, pair[0], None] <= first) & (u[:, pair[1], None] <= second)).mean(axis=0)
    assert np.abs((observed - expected) / np.sqrt(expected * (1 - expected) / len(u))).max() < 3.5


def assert_reloads(fit, path):
    fit.save(path)
    loaded = mx.load(path)
    assert loaded.params == fit.params
    assert loaded.model.structure == fit.model.structure
