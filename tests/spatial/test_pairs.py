import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.pairs import select_pairs


def as_set(pairs):
    return set(zip(pairs.first.tolist(), pairs.second.tolist(), strict=True))


@given(seed=st.integers(0, 999), cutoff=st.floats(0.3, 1.0), neighbours=st.integers(1, 30))
def test_the_index_finds_what_the_dense_matrix_does(seed, cutoff, neighbours):
    sites = mx.Sites.from_xy(np.random.default_rng(seed).random((25, 2)))
    distance = sites.distances()
    near = distance.argsort(axis=1).argsort(axis=1) <= neighbours
    for options, chosen in [
        ({"cutoff": cutoff}, distance < cutoff),
        ({"neighbours": neighbours}, near | near.T),
        ({"neighbours": neighbours, "cutoff": cutoff}, (near | near.T) & (distance < cutoff)),
        ({}, distance >= 0),
    ]:
        assert as_set(select_pairs(sites, **options)) == set(map(tuple, np.argwhere(np.triu(chosen, 1)).tolist()))


def test_a_pair_at_the_cutoff_is_left_out():
    assert as_set(select_pairs(mx.Sites.from_xy([0, 1, 3]), cutoff=2)) == {(0, 1)}


def test_many_sites_allow_random_pairs_and_refuse_all_pairs_at_once():
    sites = mx.Sites.from_xy(np.random.default_rng(0).random((200_000, 2)))
    pairs = select_pairs(sites, random_pairs=5000, seed=1)
    assert len(as_set(pairs)) == 5000
    assert (pairs.first < pairs.second).all()
    assert pairs.first.mean() == pytest.approx(200_000 / 3, rel=0.05)
    for options in ({}, {"cutoff": 0.5}):
        with pytest.raises(mx.InputError, match="the limit is 30,000,000"):
            select_pairs(sites, **options)


@pytest.mark.parametrize("columns", [["De Bilt", "007"], ["de  bilt ", 7], ["DE BILT", "X007"], ["De Bilt", 7.0]])
def test_columns_find_their_sites_by_name(columns):
    sites = mx.Sites.from_xy([0, 1, 2], ["007", "spare", "De Bilt"])
    assert match_sites(pd.DataFrame([[0.1, 0.2]], columns=columns), sites)[1].names == ("De Bilt", "007")


def test_names_that_could_mean_two_sites_are_refused():
    with pytest.raises(mx.InputError, match="several sites"):
        match_sites(pd.DataFrame([[0.1]], columns=["7"]), mx.Sites.from_xy([0, 1], ["07", "007"]))
