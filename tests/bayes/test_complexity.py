from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import biject_to
from scipy import stats

import maxid_jax as mx
from maxid_jax import bayes
from tests.bayes import oracle

MODELS = ["general", "parsimonious", "gaussian_maxid", "student_maxid"]


def mass(prior, low, high):
    """The density's integral, in log t, where its pole at 0 is gone."""
    edges = np.linspace(np.log(low), np.log(high), 4001)
    nodes, weights = oracle.legendre(edges[:-1, None], edges[1:, None], 4)
    return float((np.exp(np.asarray(prior.log_prob(np.exp(nodes))) + nodes) * weights).sum())


@pytest.mark.parametrize("model", MODELS)
def test_the_default_integrates_to_one_and_meets_its_statement(model):
    prior = bayes.pc_prior(model)
    parameter, above = ("1/c", 0.1) if model.endswith("maxid") else ("beta", 1.0)
    assert prior.parameter == parameter
    assert mass(prior, 1e-40, prior.curve.largest) == pytest.approx(1, abs=1e-6)
    assert mass(prior, above, prior.curve.largest) == pytest.approx(0.1, abs=1e-6)


@given(model=st.sampled_from(MODELS), share=st.floats(0.01, 1.0), probability=st.floats(1e-4, 0.3))
def test_any_statement_is_met(model, share, probability):
    above = share * (0.1 if model.endswith("maxid") else 2.0)
    prior = bayes.pc_prior(model, above=above, probability=probability)
    assert mass(prior, above, prior.curve.largest) == pytest.approx(probability, rel=1e-4)
    assert prior.cdf(above) == pytest.approx(1 - probability, abs=1e-10)
    assert prior.icdf(1 - probability) == pytest.approx(above, rel=1e-8)


@pytest.mark.parametrize("model", ["general", "student_maxid"])
def test_draws_are_exponential_in_the_distance(model):
    prior = bayes.pc_prior(model)
    draws = prior.sample(jax.random.key(0), (4000,))
    law = stats.truncexpon(prior.rate * prior.curve.farthest, scale=1 / prior.rate)
    assert stats.kstest(np.asarray(prior.distance(draws)), law.cdf).pvalue > 0.01
    assert np.mean(draws > prior.above) == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize(("alpha", "beta", "rho"), [(2.0, 0.3, 0.5), (2.0, 1.0, 0.5), (3.0, 1.5, 0.8)])
def test_the_divergence_in_beta_matches_the_defining_integral(alpha, beta, rho):
    own = partial(oracle.general_log_copula, alpha=alpha, beta=beta, rho=rho)
    expected = oracle.divergence(own, partial(oracle.extremal_t_log_copula, df=alpha, rho=rho))
    prior = bayes.pc_prior("general", correlation=rho, reference={"alpha": alpha})
    assert prior.distance(beta) ** 2 / 2 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("c", [5.0, 20.0, 1e4])
@pytest.mark.parametrize("df", [None, 7.0])
def test_the_divergence_in_c_is_from_independence_or_the_extremal_t(df, c):
    base = (lambda x1, x2: 0 * x1) if df is None else partial(oracle.extremal_t_log_copula, df=df, rho=0.5)
    expected = oracle.divergence(partial(oracle.conditioned_log_copula, c=c, df=df, rho=0.5), base)
    prior = bayes.pc_prior("gaussian_maxid" if df is None else "student_maxid")
    assert prior.distance(1 / c) ** 2 / 2 == pytest.approx(expected, rel=5e-3)


def test_it_is_a_numpyro_distribution_with_a_finite_density_at_the_base():
    prior = bayes.pc_prior("general")
    assert prior.log_prob(0.0) == pytest.approx(float(prior.log_prob(1e-6)), abs=1e-4)
    assert np.all(np.asarray(prior.log_prob(np.array([-0.1, 12.1]))) == -np.inf)
    assert biject_to(prior.support)(0.0) == pytest.approx(6.0)
    slope = jax.jit(jax.grad(lambda beta, law: law.log_prob(beta)))(0.7, prior)
    assert slope == pytest.approx(float(prior.log_prob(0.7 + 1e-6) - prior.log_prob(0.7 - 1e-6)) / 2e-6, rel=1e-5)
    assert prior.expand((3,)).sample(jax.random.key(0), (2,)).shape == (2, 3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("extremal_t", {}, "no parameter"),
        ("magnitude_dependent", {}, "which of beta, delta"),
        ("general", {"probability": 0.9}, r"P\(beta > 1\) below 0.7"),
        ("general", {"probability": 0}, "strictly between"),
        ("general", {"above": 50}, "end of the prior"),
        ("general", {"correlation": 1.0}, "correlation"),
        ("general", {"parameter": "alpha"}, "Unknown parameter"),
        ("general", {"reference": {"range": 1.0}}, "Unknown reference"),
        ("general", {"reference": {"alpha": -1.0}}, "must lie in"),
    ],
)
def test_bad_statements_are_refused(model, options, message):
    with pytest.raises(mx.InputError, match=message):
        bayes.pc_prior(model, **options)
