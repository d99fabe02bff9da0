import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.data.copies import copied_columns
from maxid_jax.inference.observing import observe


def network(rows, seed=0):
    """Six sites whose values correlate by about 0.95."""
    rng = np.random.default_rng(seed)
    return (20 + 4 * rng.gumbel(size=(rows, 1)) + rng.normal(size=(rows, 6))).round(1)


@pytest.mark.parametrize("rows", [50, 3000])
@pytest.mark.parametrize(
    "copy",
    [
        lambda x: x,
        lambda x: x.astype("f4"),
        lambda x: (3.6 * x).round(),
        lambda x: x + 273.15,
        lambda x: np.where(np.arange(len(x)) % 4 == 0, np.nan, x),
    ],
)
def test_a_copy_is_found_in_any_unit_and_with_other_gaps(copy, rows):
    values = network(rows)
    values[:, 4] = copy(values[:, 1])
    assert copied_columns(values) == [(1, 4)]


@pytest.mark.parametrize("rows", [8, 20, 50])
def test_close_neighbours_and_dry_gauges_are_no_copies(rows):
    for seed in range(20):
        assert copied_columns(network(rows, seed).round()) == []
        assert copied_columns(np.maximum(network(rows, seed) - 25, 0)) == []


def test_the_real_gusts_have_no_copy(knmi):
    assert copied_columns(mx.read_table(knmi / "gusts_1951_2026.csv").to_numpy()) == []


def test_the_data_of_a_fit_warn_of_a_copy_and_keep_the_note():
    table = pd.DataFrame(network(60), columns=list("abcdef")).assign(e=lambda x: x.b)
    sites = mx.Sites.from_xy(np.arange(6.0), names=list(table))
    for values, margins in ((table, "ranks"), (table, mx.fit_margins(table)), (mx.rank_transform(table), None)):
        with pytest.warns(mx.MaxidWarning, match="'e' copies 'b'"):
            assert "copied_column" in [note.kind for note in observe(values, sites, margins).notes]
