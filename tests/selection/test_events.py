import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.selection.events import MOST_SITES, SHARES, Events
from maxid_jax.selection.high_values import HighRows, HighValues
from maxid_jax.selection.pairs import near_and_far_pairs
from tests.cases import scattered_sites

SITES = scattered_sites(8)


def awkward_record(seed, rows=60):
    """Rounded, with zeros and gaps."""
    rng = np.random.default_rng(seed)
    values = np.maximum(np.round(2 * rng.normal(size=(rows, 1)) + rng.normal(size=(rows, len(SITES)))), 0)
    return np.where(rng.random(values.shape) < 0.2, np.nan, values)


@given(st.integers(0, 10_000))
def test_counts_are_those_of_a_plain_loop(seed):
    values = awkward_record(seed)
    table = pd.DataFrame(values)
    events, ranks = Events.of(values, SITES, [0.7, 0.9]), table.rank() / (table.count() + 1)
    found = events.by_row.sum(axis=0)
    for (level, share, size), count in np.ndenumerate(found):
        regions = [ranks.loc[:, region] for region in events.regions.T if region.sum() == events.sizes[size]]
        hit = [
            (r > events.levels[level]).sum(axis=1) >= np.maximum(1, SHARES[share] * r.count(axis=1)) for r in regions
        ]
        assert count == pytest.approx(np.sum(hit) / len(regions))


@given(st.integers(0, 10_000))
def test_a_simulated_record_gets_the_gaps_and_the_ties_of_the_real_one(seed):
    events = Events.of(awkward_record(seed), SITES, [0.5, 0.9])
    simulated = np.random.default_rng(seed).normal(size=(3, *events.u.shape)).astype(np.float32)
    found = events.simulated_counts(HighRows(180, np.arange(180), simulated.reshape(180, -1)))
    for record, counts in zip(simulated, found, strict=True):
        # The real values of each site, put in the order of the simulated ones.
        like = np.full(record.shape, np.nan)
        for site, present in enumerate(events.present.T):
            like[present, site] = np.sort(events.u[present, site])[record[present, site].argsort().argsort()]
        np.testing.assert_allclose(counts, Events.of(like, SITES, [0.5, 0.9]).by_row.sum(axis=0), rtol=1e-5)
    assert not events.observed[:, events.u == 0].any()


def test_the_pairs_do_not_depend_on_the_order_of_the_columns():
    xy, order = np.random.default_rng(0).random((70, 2)), np.random.default_rng(1).permutation(70)
    one, other = (near_and_far_pairs(mx.Sites.from_xy(places), 50) for places in (xy, xy[order]))
    np.testing.assert_allclose(np.sort(one.distance * one.weight), np.sort(other.distance * other.weight))


@given(st.integers(2, 400), st.integers(20, 20_000))
def test_pairs_are_distinct_and_both_near_and_far(count, rows):
    sites = mx.Sites.from_xy(np.random.default_rng(count).random((count, 2)))
    pairs, distances = near_and_far_pairs(sites, rows, 0), sites.distances()[np.triu_indices(count, 1)]
    assert (pairs.first < pairs.second).all() and len(set(zip(pairs.first, pairs.second, strict=True))) == len(pairs)
    assert len(pairs) <= 1000 and (count > 20 or len(pairs) == len(distances))
    assert pairs.distance.min() <= np.quantile(distances, 0.01) and pairs.distance.max() >= np.quantile(distances, 0.8)


def test_a_grid_is_represented_by_neighbours_and_by_its_corners():
    sites = mx.Sites.from_xy(np.indices((50, 50)).reshape(2, -1).T)
    chosen = Events.of(np.random.default_rng(0).random((20, 2500)), sites, [0.5]).sites
    distances = chosen.distances() + 99 * np.eye(MOST_SITES)
    assert np.mean(distances.min(axis=1) == 1) > 0.45 and chosen.distances().max() == pytest.approx(49 * np.sqrt(2))


@pytest.mark.parametrize(
    ("name", "values", "lowest"),
    [
        ("gaussian_copula", {}, 0.75),
        ("gaussian_copula", {}, 0.9),
        ("brown_resnick", {}, 0.75),
        pytest.param("gaussian_maxid", {"c": 0.15}, 0.75, marks=pytest.mark.slow),
        pytest.param("general", {"alpha": 2.0, "beta": 1.0}, 0.75, marks=pytest.mark.slow),
    ],
)
def test_high_values_have_the_law_of_the_pair(name, values, lowest):
    model, n = mx.make_model(name, range=0.5, **values), 60_000
    for high in HighValues.of(model, SITES, lowest).deals(model, n, 2, 0):
        draws = np.full((n, len(SITES)), -3e38)
        draws[high.rows] = high.values
        for level in (lowest + 0.05, 0.97):
            # One threshold for all sites, which checks the margins too.
            exceeds = draws > np.quantile(draws, level)
            np.testing.assert_allclose(exceeds.mean(axis=0), 1 - level, atol=4 * np.sqrt((1 - level) / n))
            either = -np.expm1(-np.asarray(model.pair_exponent(level, level, SITES.distances()[0, 1:])))
            found = (exceeds[:, :1] | exceeds[:, 1:]).mean(axis=0)
            np.testing.assert_allclose(found, either, atol=3 * np.sqrt(0.2 / n))
