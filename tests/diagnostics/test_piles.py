"""Summaries of data with many zeros, against those of the same data before their low values were lost."""

import numpy as np
import pytest

import maxid_jax as mx

RNG = np.random.default_rng(0)
# Max-stable, with the extremal coefficient 1.5 for each pair and 2 for all three.
WHOLE = np.maximum(1 / RNG.exponential(size=(4000, 1)), 1 / RNG.exponential(size=(4000, 3)))
PILED = np.where(np.quantile(WHOLE, [0.2, 0.4, 0.6], axis=0).diagonal() < WHOLE, WHOLE, 0.0)


def test_levels_above_the_piles_keep_their_estimates_and_those_within_have_none():
    with pytest.warns(mx.MaxidWarning, match="ties at its lowest value"):
        theta = mx.empirical_extremal_coefficient(PILED, u=[0.5, 0.7]).theta
    np.testing.assert_allclose(theta, [np.nan, mx.empirical_extremal_coefficient(WHOLE, u=0.7).theta[0]])
    with pytest.warns(mx.MaxidWarning, match="ties at its lowest value"):
        chi = mx.empirical_chi(PILED, u=0.5).chi
    np.testing.assert_allclose(chi, [mx.empirical_chi(WHOLE, u=0.5).chi[0], np.nan, np.nan])


def test_the_madogram_is_censored():
    table = mx.madogram(PILED, mx.Sites.from_xy([0.0, 1.0, 2.0]))
    np.testing.assert_allclose(table.theta, 1.5, atol=0.04)
    assert table.attrs["notes"][0].kind == "pile"


def test_max_stable_data_with_zeros_are_not_rejected_and_others_are():
    test = mx.max_stability_test(PILED[:1000], resamples=99)
    assert test.theta == pytest.approx(2, abs=0.15)
    assert min(test.p_value, test.plain_p_value) > 0.05
    assert "ties at its lowest value" in repr(test)
    gaussian = 2 * RNG.normal(size=(2000, 1)) + RNG.normal(size=(2000, 10))
    assert mx.max_stability_test(np.maximum(gaussian, -1), resamples=39).p_value < 0.05
