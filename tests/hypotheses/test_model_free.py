import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from tests.diagnostics.fields import gaussian, logistic, storms

pytestmark = pytest.mark.filterwarnings("error")


def test_the_plain_test_is_the_papers():
    x = gaussian(np.random.default_rng(0), 80, 5)
    maxima = (-1 / np.log(stats.rankdata(x, axis=0) / 81)).max(axis=1)
    theta = 1 / np.mean(1 / maxima)
    expected, test = stats.kstest(maxima, stats.invweibull(1, scale=theta).cdf), mx.max_stability_test(x, resamples=19)
    assert (test.theta, test.statistic, test.plain_p_value) == pytest.approx((theta, *expected))
    assert test == mx.max_stability_test(np.exp(x), resamples=19)
    assert "80 replicates" in repr(test)


@pytest.mark.parametrize("draw", [logistic, storms])
def test_calibrated_p_values_are_near_uniform_on_max_stable_data(draw):
    tests = [mx.max_stability_test(draw(np.random.default_rng(s), 50, 5), resamples=39, seed=s) for s in range(100)]
    p = np.array([test.p_value for test in tests])
    assert p.mean() == pytest.approx(0.5, abs=0.1)
    assert (p <= 0.05).mean() <= 0.11
    assert np.mean([test.plain_p_value for test in tests]) > 0.6


def test_gaussian_dependence_is_rejected():
    assert mx.max_stability_test(gaussian(np.random.default_rng(0), 600, 10), resamples=199).p_value <= 0.01


def test_identical_sites_are_max_stable():
    assert mx.max_stability_test(np.tile(np.arange(40.0)[:, None], 3), resamples=19).p_value == 1


def test_the_gusts_lead_to_the_papers_conclusions(knmi):
    gusts = mx.read_table(knmi / "gusts.csv")
    weekly, monthly = (
        mx.max_stability_test(mx.block_maxima(gusts, block, months="10-3"), resamples=199)
        for block in ("weekly", "monthly")
    )
    assert weekly.p_value < weekly.plain_p_value < 0.05
    assert min(monthly.p_value, monthly.plain_p_value) > 0.05
