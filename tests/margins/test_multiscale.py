from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.stats import genextreme, t

import maxid_jax as mx
from tests.margins.draws import clustered_days

pytestmark = pytest.mark.filterwarnings("error")
SIZES = {"daily": 1, "weekly": 7, "monthly": 30, "yearly": 365}
WINTER = [10, 11, 12, 1, 2, 3]


@pytest.fixture(scope="module")
def days():
    return clustered_days(6)


@pytest.fixture(scope="module")
def margins(days):
    return mx.fit_multiscale_margins(days)


def law_of_block(size, loc, scale, shape, index):
    """The paper's formula."""
    power = size * index if size > 1 else 1
    return genextreme(-shape, loc - scale * (1 - power**shape) / shape, scale * power**shape)


def test_the_estimate_maximises_the_composite_likelihood(days, margins):
    maxima = {size: mx.block_maxima(days, block)["s1"].to_numpy() for block, size in SIZES.items()}

    def loglik(params):
        return sum(law_of_block(size, *params).logpdf(x).sum() for size, x in maxima.items())

    found = margins.params.loc["s1"].to_numpy()
    assert margins.status.loglik["s1"] == pytest.approx(loglik(found))
    for step in np.concatenate([np.eye(4), -np.eye(4)]):
        assert loglik(found + 1e-4 * step) < loglik(found)


@pytest.mark.parametrize(("block", "size"), [("daily", 1), ("monthly", 30), (100, 100)])
def test_any_block_has_ordinary_margins(margins, block, size):
    def level(p):
        return law_of_block(size, p[0], np.exp(p[1]), p[2], np.exp(p[3])).ppf(0.98)

    row = margins.for_block(block).return_level(50).iloc[0]
    gradient = optimize.approx_fprime(margins.estimates[0], level)
    assert row.level == pytest.approx(level(margins.estimates[0]))
    assert row.stderr == pytest.approx(np.sqrt(gradient @ margins.covariances[0] @ gradient), rel=1e-4)


def test_errors_match_the_spread_between_independent_sites():
    margins = mx.fit_multiscale_margins(clustered_days(10, sites=200))
    np.testing.assert_allclose(np.sqrt((margins.stderr**2).mean()), margins.params.std(), rtol=0.15)
    np.testing.assert_allclose(margins.params.mean()[:3], [10, 4, 0.1], rtol=0.1)


def test_the_extremal_index_stops_at_one():
    with pytest.warns(mx.MaxidWarning, match="bound 1"):
        margins = mx.fit_multiscale_margins(clustered_days(5, sites=8, index=1.0))
    index = margins.params.extremal_index
    assert margins.converged
    assert index.max() == 1
    assert 0.9 < index.min() < 1
    assert margins.stderr.extremal_index.isna().equals(index == 1)
    assert margins.stderr["loc"].notna().all()


def test_maxima_may_be_given_by_block_in_any_order(days, margins):
    maxima = {block: mx.block_maxima(days, block) for block in reversed(SIZES)}
    maxima["weekly"] = maxima["weekly"].iloc[:, ::-1]
    pd.testing.assert_frame_equal(margins.refit(maxima).summary(), margins.summary())


def test_refitting_one_block_alone_says_so(days, margins):
    with pytest.warns(mx.MaxidWarning, match="not multi-scale"):
        margins.for_block("weekly").refit(mx.block_maxima(days, "weekly"))


def test_each_sites_interval_allows_for_its_own_record(days):
    levels = mx.fit_multiscale_margins(days.assign(s1=days.s1["2003":])).for_block("yearly").return_level(50)
    np.testing.assert_allclose((levels.upper - levels.level) / levels.stderr, t.ppf(0.975, [5, 3, 5]))


def test_too_few_long_blocks_give_no_errors(days):
    with pytest.warns(mx.MaxidWarning, match="no standard errors"):
        assert mx.fit_multiscale_margins(days[:"2002"]).stderr.isna().all(axis=None)


def test_bad_input_is_refused(days):
    with pytest.raises(mx.InputError, match="two or more blocks"):
        mx.fit_multiscale_margins(days, blocks=["weekly", 7])
    with pytest.raises(mx.InputError, match="Give months"):
        mx.fit_multiscale_margins({block: mx.block_maxima(days, block, months=WINTER) for block in SIZES})
    with pytest.raises(mx.InputError, match="shorter than the shortest"):
        mx.fit_multiscale_margins(days, blocks=[2, "weekly"]).for_block("daily")


def test_the_gusts_agree_with_the_reference(knmi):
    gusts = mx.read_table(knmi / "gusts.csv")
    margins = mx.fit_multiscale_margins(gusts, months=WINTER)
    reference = pd.read_csv(Path(__file__).parents[1] / "reference" / "gust_margins.csv", index_col=0)
    np.testing.assert_allclose(margins.params, reference, atol=1e-5, rtol=0)
    for block in SIZES:
        u = margins.for_block(block).to_uniform(mx.block_maxima(gusts, block, months=WINTER))
        if block == "monthly":  # the reference lists each winter's months from January
            u = u.iloc[np.lexsort([u.index.month, u.index.year - (u.index.month < 10)])]
        np.testing.assert_allclose(u, pd.read_csv(knmi / f"uniform_{block}.csv"), atol=1e-6, rtol=0)
