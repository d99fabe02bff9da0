import jax
import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from tests.cases import model_named, scattered_sites

SITES = scattered_sites(3)


def test_a_finite_measure_model_over_more_blocks_has_more_events():
    longer = mx.change_support(mx.change_support(model_named("gaussian_maxid", c=4.0), 5), 1.5)
    expected, u = model_named("gaussian_maxid", c=30.0), np.array([[0.3, 0.6, 0.9], [0.99, 0.9, 0.95]])
    assert mx.Model.from_dict(longer.to_dict()).blocks == 7.5
    for of_model in (
        lambda model: model.pair_logpdf(u[0], u[1], 0.5),
        lambda model: mx.joint_exponent(model, SITES, u),
        lambda model: mx.full_loglik(model, u, SITES),
    ):
        np.testing.assert_allclose(of_model(longer), of_model(expected), rtol=1e-7)


def test_maxima_of_draws_follow_the_model_over_their_blocks():
    model = model_named("padoan")
    maxima = np.asarray(mx.simulate(jax.random.key(0), model, SITES, 32_000)).reshape(-1, 4, 3).max(axis=1)
    direct = np.asarray(mx.simulate(jax.random.key(1), mx.change_support(model, 4), SITES, 8000))
    for summary in (np.max, np.min):
        assert stats.ks_2samp(summary(maxima**4, axis=1), summary(direct, axis=1)).pvalue > 1e-3
    chance = mx.exceedance_probability(model, SITES, 0.8, at_least="all", blocks=4, tolerance=3e-3)
    assert chance == pytest.approx((maxima.min(axis=1) > 0.8).mean(), abs=0.02)
