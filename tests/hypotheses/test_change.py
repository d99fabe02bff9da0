"""The test for a change in the dependence. `benchmarks.simulated.change_size` measures its size."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from tests.spatial.test_changing_range import COPULA, IN_TIME, SITES, WARMING, YEARS, U, draws

STEADY = np.zeros(len(YEARS))


def with_a_trend(u, rise):
    """Ranks of values that rise by so many standard deviations, which makes all sites move together."""
    z = stats.norm.ppf(u) + rise * np.linspace(0, 1, len(u))[:, None]
    return mx.rank_transform(pd.DataFrame(z, u.index, u.columns))


def test_a_change_is_found_with_its_direction():
    grown, shrunk = (mx.change_test(mx.fit(u=u, **COPULA)) for u in (U, U.set_axis(YEARS[::-1])))
    assert grown.p_value < 0.01 and (grown.widens, shrunk.widens) == (True, False)
    assert grown.p_value == pytest.approx(shrunk.p_value, rel=1e-6)
    assert "grows with time" in grown.sentence and type(grown).from_dict(grown.to_dict()) == grown
    assert mx.change_test(mx.fit(u=U, **COPULA), "gmst", time_covariates=WARMING).p_value < 0.01


def test_without_a_change_the_p_values_are_uniform_although_the_margins_keep_a_trend():
    fits = (mx.fit(u=with_a_trend(draws(STEADY, seed=seed), 2.0), **COPULA) for seed in range(30))
    assert stats.kstest([mx.change_test(fit).p_value for fit in fits], "uniform").pvalue > 0.01


def test_a_spread_that_grows_misleads_the_slope_but_not_the_tests():
    z = stats.norm.ppf(draws(STEADY + 1)) * np.exp(np.linspace(-0.7, 0.7, len(YEARS)))[:, None]
    u = mx.rank_transform(pd.DataFrame(z, YEARS, SITES.names))
    with pytest.warns(mx.MaxidWarning, match="a trend left in the margins can pass for a change"):
        changing = mx.fit(u=u, correlation=IN_TIME, **COPULA)
    assert changing.confint().loc["range_time", "upper"] < 0
    assert "trend_in_margins" in [note.kind for note in changing.notes]
    with pytest.warns(mx.MaxidWarning, match="that of change_test"):
        ratio = mx.likelihood_ratio_test(mx.fit(u=u, **COPULA), changing)
    assert ratio.margins == "detrended" and ratio.p_value == mx.change_test(changing).p_value > 0.05


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (15, {}, "needs 20 .*; there are 15"),
        (120, {"covariates": "gmst"}, "Give its values in time_covariates"),
        (120, {"covariates": "gmst", "time_covariates": WARMING.drop(1950)}, "no number at 1950"),
        (120, {"covariates": ["time", "twice"], "time_covariates": {"twice": 2 * YEARS}}, "cannot tell these apart"),
    ],
)
def test_what_cannot_be_tested_is_refused(rows, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.change_test(mx.fit(u=U.iloc[:rows], **COPULA), **options)
