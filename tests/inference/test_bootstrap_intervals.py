import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from maxid_jax.inference.bootstrap.intervals import KINDS, Refits

LEVELS = np.array([0.5, 0.8, 0.95])
TAILS = np.stack([(1 - LEVELS) / 2, (1 + LEVELS) / 2])
GRID = np.arange(1, 4000) / 4000


@pytest.mark.parametrize("kind", KINDS)
def test_normal_refits_give_the_normal_interval(kind):
    sample = Refits(3.0, 2.0, stats.norm(3, 2).ppf(GRID), np.full(len(GRID), 2.0))
    np.testing.assert_allclose(KINDS[kind](sample, LEVELS), stats.norm(3, 2).ppf(TAILS), atol=0.01)


@pytest.mark.parametrize("kind", ["basic", "bias_corrected", "studentised"])
def test_a_known_bias_is_removed(kind):
    sample = Refits(3.0, 1.0, stats.norm(3.4, 1).ppf(GRID), np.ones(len(GRID)))
    np.testing.assert_allclose(KINDS[kind](sample, LEVELS), stats.norm(2.6, 1).ppf(TAILS), atol=0.01)


def test_the_studentised_interval_of_an_exponential_mean_is_the_exact_one():
    refits = stats.gamma(8, scale=2 / 8).ppf(GRID)
    sample = Refits(2.0, 2 / np.sqrt(8), refits, refits / np.sqrt(8))
    exact = 2 * 16 / stats.chi2(16).ppf(TAILS[::-1])
    np.testing.assert_allclose(KINDS["studentised"](sample, LEVELS), exact, rtol=1e-9)


@pytest.mark.parametrize("kind", ["studentised", "symmetric"])
def test_a_pivot_is_covered_exactly_with_only_39_refits(kind):
    """The true t statistic is exchangeable with the refits': of 40 values, each in turn, 38 are covered."""
    pivots = np.random.default_rng(0).standard_t(3, 40)
    ends = [KINDS[kind](Refits(t, 1.0, t + np.delete(pivots, i), np.ones(39)), LEVELS) for i, t in enumerate(pivots)]
    assert np.sum([(lower <= 0) & (upper >= 0) for lower, upper in ends], axis=0).tolist() == [20, 32, 38]


@given(st.sampled_from(list(KINDS)), st.integers(2, 60), st.floats(-5, 5), st.floats(0.1, 10), st.floats(0, 1))
def test_intervals_are_nested_and_follow_the_units(kind, count, shift, unit, share_unknown):
    rng = np.random.default_rng(count)
    errors = np.where(rng.uniform(size=count + 1) < share_unknown, np.nan, rng.uniform(0.5, 2, count + 1))
    sample = Refits(0.7, errors[0], rng.gamma(2, size=count), errors[1:])
    lower, upper = ends = KINDS[kind](sample, LEVELS)
    assert (np.diff(np.concatenate([lower[::-1], upper])) >= 0).all()
    moved = Refits(shift + unit * 0.7, unit * sample.error, shift + unit * sample.refits, unit * sample.errors)
    np.testing.assert_allclose(KINDS[kind](moved, LEVELS), shift + unit * ends, atol=1e-9)
