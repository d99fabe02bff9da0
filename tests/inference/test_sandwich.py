import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax.inference.sandwich import variability


@given(rows=st.integers(3, 40), lags=st.integers(0, 13), seed=st.integers(0, 99))
def test_k_is_newey_and_wests_double_sum(rows, lags, seed):
    scores = np.random.default_rng(seed).normal(3.0, size=(rows, 2))
    centred, apart = scores - scores.mean(axis=0), np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    expected = centred.T @ np.maximum(1 - apart / (lags + 1), 0) @ centred / (rows - 1)
    np.testing.assert_allclose(variability(scores, lags), expected, atol=1e-12)
