"""Simulated paths against the pair laws that define them."""

import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.temporal import likelihood
from maxid_jax.temporal.counts import Counts
from maxid_jax.temporal.maxima import uniform_paths
from maxid_jax.temporal.memory import Memory, Patterns
from maxid_jax.temporal.process import Process, generator
from maxid_jax.temporal.search import coordinates
from tests.temporal.truths import GAUSSIAN, SITES

MODELS = {
    "gaussian_copula": {},
    "student_copula": {"df": 3.0},
    "gaussian_maxid": {"c": 2.0},
    "general": {"alpha": 1.5, "beta": 0.8},
    "extremal_t": {"alpha": 3.0},
}
SEPARABLE = Memory(fast=4.0, local=4.0, lifetime=1.5, long_lifetime=6.0, long_share=0.3)
RICH = SEPARABLE._replace(local=0.7, slow=9.0, slow_share=0.3, drift_x=1.5, drift_y=-0.5)


def z_score(hits, chance):
    """Each path is one observation."""
    shares = hits.mean(axis=1)
    return (shares.mean() - chance) / (shares.std() / np.sqrt(len(shares)))


@pytest.mark.parametrize("name", MODELS)
def test_pairs_have_the_law_of_storms_with_lifetimes(name):
    model = mx.make_model(name, range=1.5, **MODELS[name])
    u = uniform_paths(generator(1), Process(model, SEPARABLE, SITES, SITES), 2500, 12)
    assert stats.kstest(u[:, 5, 2], "uniform").pvalue > 1e-3
    cases = [
        (lag, j, low, high) for lag in (0, 1, 4) for j in (0, 3)[lag == 0 :] for low, high in ((0.3, 0.5), (0.9, 0.97))
    ]
    lags, others, lows, highs = map(np.array, zip(*cases, strict=True))
    # With these ranges, a lag of τ is as much as 1.5τ/4 of distance.
    copula = np.exp(-np.asarray(model.pair_exponent(lows, highs, SITES.distances()[0, others] + 1.5 * lags / 4)))
    alive, apart = 0.7 * np.exp(-lags / 1.5) + 0.3 * np.exp(-lags / 6), lows * highs
    below = copula**alive * apart ** (1 - alive) if model.family.max_id else alive * copula + (1 - alive) * apart
    for (lag, j, low, high), chance in zip(cases, 1 - lows - highs + below, strict=True):
        assert abs(z_score((u[:, : 12 - lag, 0] > low) & (u[:, lag:, j] > high), chance)) < 4


@pytest.mark.parametrize("name", ["gaussian_copula", "general"])
def test_the_likelihood_has_the_chances_of_the_paths(name):
    model = mx.make_model(name, range=1.5, **MODELS[name])
    u = uniform_paths(generator(2), Process(model, RICH, SITES, SITES), 4000, 8)
    counts = Counts.of(u[:, 0], np.arange(len(u)), SITES, np.geomspace(0.2, 0.01, 5), 64)
    laws = likelihood.PairLaws.of(model.family, Patterns.of(model.dependence, SITES, SITES), counts)
    chances = np.exp(likelihood.chain(coordinates(RICH), laws, counts.summed(np.ones(30)))[0]).reshape(3, 5, 12, -1)
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-9)
    for place, lag in enumerate(counts.lags[:4]):
        for pair, (i, j) in enumerate(zip(counts.first[:20], counts.second, strict=False)):
            assert abs(z_score((u[:, :-lag, i] > 0.8) & (u[:, lag:, j] > 0.8), chances[2, 0, place, pair])) < 4


def test_a_day_keeps_its_law_at_sites_that_are_no_knots():
    sites = mx.Sites.from_xy(np.random.default_rng(1).uniform(size=(5, 2)))
    loadings = Process(GAUSSIAN, RICH, sites, SITES).field.loadings
    np.testing.assert_allclose(loadings.T @ loadings, np.exp(-sites.distances() / 1.5), atol=1e-6)


def test_a_drift_to_the_east_makes_the_west_lead():
    line = mx.Sites.from_lonlat([4.0, 5.0, 6.0], [52.0] * 3)
    field = Process(GAUSSIAN.replace(range=100), Memory(fast=3.0, drift_x=1.0), line, line).field
    lagged = field.covariances(np.eye(3, dtype=np.float32), 1, 1)
    assert lagged[0, 2, 2] > 1.5 * lagged[2, 2, 0]
    np.testing.assert_allclose(lagged[:, 0], lagged[:, 2].T, atol=1e-6)


def test_brown_resnick_days_have_the_husler_reiss_law():
    model = mx.make_model("brown_resnick", range=0.5)
    u = uniform_paths(generator(3), Process(model, Memory(400.0, 400.0, lifetime=2.0), SITES, SITES), 4000, 8)
    theta = 2 * stats.norm.cdf(np.sqrt(SITES.distances()[0, 1:] / 0.5 / 2))
    for j, chance in enumerate(0.8**theta, 1):
        assert abs(z_score((u[..., 0] < 0.8) & (u[..., j] < 0.8), chance)) < 4


def test_the_gradient_is_that_of_the_likelihood():
    u = np.random.default_rng(0).uniform(size=(400, 6))
    counts = Counts.of(u, np.arange(400), SITES, np.geomspace(0.2, 0.01, 5), 64)
    laws = likelihood.PairLaws.of(GAUSSIAN.family, Patterns.of(GAUSSIAN.dependence, SITES, SITES), counts)
    w, table = coordinates(RICH), counts.summed(np.ones(30))
    value, gradient, _ = likelihood.sums(w, laws, table)
    steps = [likelihood.sums(w + h, laws, table)[0] - likelihood.sums(w - h, laws, table)[0] for h in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(gradient, np.array(steps) / 2e-5, rtol=1e-5, atol=1e-4)
    logliks, scores = likelihood.by_stretch(w, laws, counts)
    np.testing.assert_allclose([logliks.sum(), *scores.sum(axis=0)], [value, *gradient], rtol=1e-9)


def test_paths_that_are_exact_only_around_exceedances_have_the_same_law_there():
    process = Process(mx.make_model("general", range=1.5, **MODELS["general"]), RICH, SITES, SITES)
    levels = np.full((1500, 12, 6), 0.95)
    whole, partial = (
        uniform_paths(generator(4), process, 1500, 12),
        uniform_paths(generator(5), process, 1500, 12, levels, 1),
    )
    lowest = [u[(u[:, 5] > 0.95).any(axis=1), 5:7].min(axis=(1, 2)) for u in (whole, partial)]
    assert stats.ks_2samp(*lowest).pvalue > 1e-3 and min(map(len, lowest)) > 150
    assert abs(z_score(partial[..., 0] > 0.95, 0.05)) < 4
