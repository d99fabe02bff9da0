import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import maxid_jax as mx
from tests.diagnostics.fields import logistic

pytestmark = pytest.mark.filterwarnings("error")
SITES = mx.Sites.from_xy([0, 1, 3, 7], names="abcd")


def table_with_gaps(seed, rows):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(logistic(rng, rows, 4), columns=list("dbca")).mask(rng.random((rows, 4)) < 0.2)


def test_the_logistic_closed_forms():
    table = table_with_gaps(0, 30_000)
    np.testing.assert_allclose(mx.madogram(table, SITES).theta, np.sqrt(2), atol=0.015)
    chi = mx.empirical_chi(table, u=[0.5, 0.9])
    np.testing.assert_allclose(chi.chi, 2 - (1 - chi.u ** np.sqrt(2)) / (1 - chi.u), atol=0.03)


@given(st.integers(0, 1000))
def test_each_pair_is_ranked_on_its_own_rows(seed):
    table = table_with_gaps(seed, 40).round(1)
    chis = mx.empirical_chi(table, SITES, u=0.6)
    for row, chi in zip(mx.madogram(table, SITES).itertuples(), chis.chi, strict=True):
        shared = table[[row.site1, row.site2]].dropna()
        u = shared.rank().to_numpy() / (len(shared) + 1)
        assert row.n == len(shared)
        assert row.distance == SITES.select([row.site1, row.site2]).distances()[0, 1]
        assert row.madogram == pytest.approx(np.abs(u[:, 0] - u[:, 1]).mean() / 2)
        assert chi == pytest.approx(2 * (u > 0.6).all(axis=1).sum() / (u > 0.6).sum())


def test_the_interval_is_wilsons():
    row = mx.empirical_chi(logistic(np.random.default_rng(0), 199, 2), u=0.7501).iloc[0]
    interval = binomtest(round(row.chi * 49), 49).proportion_ci(method="wilson")
    assert (row.lower, row.upper) == pytest.approx(interval)


def test_a_pair_without_shared_rows_is_missing():
    table = table_with_gaps(0, 60)
    table = table.assign(d=table.d[:30], b=table.b[30:])
    assert mx.madogram(table, SITES).theta.isna().tolist() == [True] + [False] * 5
    assert mx.empirical_chi(table, u=0.5).chi.isna().tolist() == [True] + [False] * 5


def test_bins_and_cutoff():
    table = table_with_gaps(0, 100)
    near, binned = mx.madogram(table, SITES, cutoff=3.5), mx.madogram(table, SITES, bins=[0, 3.5, 10])
    assert binned.distance.tolist() == pytest.approx([2, 17 / 3])
    assert binned.madogram[0] == pytest.approx(np.average(near.madogram, weights=near.n))
    assert mx.madogram(table, SITES, bins=3).pairs.tolist() == [2, 2, 2]
    with pytest.raises(mx.InputError, match="bins must be"):
        mx.madogram(table, SITES, bins=0)
    with pytest.raises(mx.InputError, match="cutoff needs sites"):
        mx.empirical_chi(table, cutoff=2)
