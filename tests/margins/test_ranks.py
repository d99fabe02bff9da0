import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx


def test_ties_share_their_rank_and_gaps_do_not_count():
    table = pd.DataFrame({"a": [3, 1, 3, 9], "b": [5, np.nan, 2, 7]}, index=list("wxyz"))
    expected = pd.DataFrame({"a": [0.5, 0.2, 0.5, 0.8], "b": [0.5, np.nan, 0.25, 0.75]}, index=list("wxyz"))
    pd.testing.assert_frame_equal(mx.rank_transform(table), expected)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=30).filter(lambda values: len(set(values)) > 1))
def test_ranks_count_the_values_below(values):
    x = np.array(values)
    expected = ((x[:, None] > x).sum(axis=1) + ((x[:, None] == x).sum(axis=1) + 1) / 2) / (len(x) + 1)
    np.testing.assert_allclose(mx.rank_transform(x), expected)


def test_a_constant_site_is_refused():
    with pytest.raises(mx.InputError, match="'1' is constant"):
        mx.rank_transform([[1, 2], [3, 2], [4, 2]])
