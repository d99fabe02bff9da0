import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import maxid_jax as mx
from maxid_jax.inference.bootstrap.samples import block_rows, simulate_fittable, through_margins
from maxid_jax.inference.recognition import recognise_margins

SITES = mx.Sites.from_xy([[0, 0], [1, 0], [0, 2]], names=["b", "c", "a"])


@given(st.integers(5, 80), st.integers(1, 20))
def test_blocks_are_runs_of_rows(count, length):
    rows = block_rows(np.random.default_rng(count), count, length)
    within = np.arange(1, count) % length != 0
    assert len(rows) == count
    assert (np.diff(rows)[within] % count == 1).all()


def test_every_row_is_equally_likely():
    rng = np.random.default_rng(1)
    rows = np.concatenate([block_rows(rng, 11, 4) for _ in range(3000)])
    np.testing.assert_allclose(np.bincount(rows) / 3000, 1, atol=0.06)


def test_draws_avoid_the_point_mass_unless_it_is_censored():
    model, floor = mx.make_model("gaussian_maxid", c=1.0), np.exp(-1.0)
    present = np.random.default_rng(0).uniform(size=(2000, 3)) > 0.2
    u = simulate_fittable(np.random.default_rng(2), model, SITES, present)
    assert (np.isnan(u) == ~present).all()
    assert stats.kstest(u[present[:, 0], 0], stats.uniform(floor, 1 - floor).cdf).pvalue > 0.01
    assert np.nanmin(u) > floor
    censored = simulate_fittable(np.random.default_rng(2), model, SITES, present, censor=0.5)
    assert np.mean(censored[present[:, 0], 0] <= 0.5) == pytest.approx(0.5, abs=0.04)


def test_refitted_margins_agree_with_scipy_whatever_the_order_of_the_sites():
    laws = {"a": stats.genextreme(-0.2, 10, 2), "b": stats.genextreme(0.2, 50, 1), "c": stats.genextreme(0, 0, 5)}
    margins = mx.fit_margins(pd.DataFrame({name: law.rvs(80, random_state=3) for name, law in laws.items()}))
    u = np.random.default_rng(4).uniform(size=(80, 3))
    again, converged, *_ = through_margins(u, SITES, margins)
    assert converged
    for column, name in enumerate(SITES.names):
        loc, scale, shape = margins.params.loc[name]
        maxima = stats.genextreme(-shape, loc, scale).ppf(u[:, column])
        refitted = stats.genextreme(*stats.genextreme.fit(maxima, -shape, loc=loc, scale=scale))
        np.testing.assert_allclose(again[:, column], refitted.cdf(maxima), atol=1e-4)


def test_ranks_are_recognised_with_ties_and_gaps():
    values = np.random.default_rng(5).gumbel(size=(40, 3)).round(1)
    values[::7, 1] = np.nan
    assert recognise_margins(np.asarray(mx.rank_transform(values)), np.zeros(1)) == "ranks"
    assert recognise_margins(stats.gumbel_r.cdf(values), np.zeros(1)) == "known"
