import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from maxid_jax.risk.mixture import centred_on, weighted_quantiles
from maxid_jax.risk.replicates import Replicates
from maxid_jax.risk.storms_at import StormsAt
from tests.risk.exchangeable import at_least, equal_model, in_line


@pytest.mark.parametrize("k", [1, 4, 9])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("general", {"alpha": 2.5, "beta": 1.3}),
        ("gaussian_maxid", {"c": 0.5, "conditioned": True}),
        ("gaussian_copula", {}),
    ],
    ids=str,
)
def test_one_sample_serves_common_and_rare_levels(name, values, k):
    u = np.array([0.5, 0.9, 0.999])
    e = -np.log(u)[:, None] * np.ones(12)
    sample = Replicates(StormsAt.of(equal_model(name, 0.6, **values), in_line(12)), k, e, e, 16, 0)
    errors = np.array([sample.relative_error(one[None]) for one in e])
    expected = [at_least(name, values, 0.6, 12, level, k) for level in u]
    assert (np.abs(sample.chances(e) / expected - 1) < 4 * errors).all()
    assert errors[:2].max() < 0.06 and errors[2] < 0.15


def test_an_event_that_takes_many_storms():
    """At independent sites the count is binomial. Sites that always or never exceed count as such."""
    e = np.array([[0.01] * 12, [0.01] * 9 + [np.inf, 0.0, 0.0], [0.0] * 8 + [1.0] * 4, [np.inf] * 5 + [0.0] * 7])
    sample = Replicates(StormsAt.of(equal_model("gaussian_maxid", 0.0, c=1e4), in_line(12)), 5, e[:2], e, 16, 0)
    chance = -np.expm1(-0.01)
    np.testing.assert_allclose(sample.chances(e), [*stats.binom.sf([4, 3], [12, 9], chance), 0, 1], rtol=0.25)


def test_many_sites_take_a_triangular_root():
    e = np.full((1, 260), 0.01)
    sample = Replicates(StormsAt.of(equal_model("gaussian_copula", 0.6), in_line(260)), 130, e, e, 4, 0)
    expected = at_least("gaussian_copula", {}, 0.6, 260, np.exp(-0.01), 130)
    assert abs(sample.chances(e)[0] / expected - 1) < 4 * sample.relative_error(e) < 0.3


@settings(max_examples=30)
@given(centre=st.floats(0, 10), draws=st.lists(st.floats(0, 10), min_size=5, max_size=5))
def test_centred_draws_keep_their_order_and_have_the_estimate_as_median(centre, draws):
    found = centred_on(np.array([centre]), np.sort(draws)[:, None])[:, 0]
    assert found[2] == centre and found[0] >= 0 and (np.diff(found) >= -1e-12).all()


def test_weighted_quantiles_are_those_of_the_mixture():
    draws = stats.norm.ppf((np.arange(2000) + 0.5) / 2000) + np.array([[0.0], [3.0]])
    found = weighted_quantiles(draws[..., None], np.array([0.8, 0.2]), [0.025, 0.5, 0.975])[:, 0]
    np.testing.assert_allclose(stats.norm.cdf(found[:, None] - [0, 3]) @ [0.8, 0.2], [0.025, 0.5, 0.975], atol=1e-3)
