import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from tests.diagnostics.fields import gaussian, logistic

pytestmark = pytest.mark.filterwarnings("error")


def test_a_small_table_by_hand():
    u = np.array([[0.1, 0.2], [0.3, 0.6], [0.5, 0.4], [0.9, 0.7], [0.8, 0.2], [0.1, np.nan]])
    found = mx.empirical_extremal_coefficient(u, u=[0.05, 0.5, 0.95], ranks=False)
    np.testing.assert_allclose(found.theta, [np.nan, np.log(2 / 5) / np.log(0.5), np.nan])
    assert found.stderr[1] == pytest.approx(np.sqrt(0.4 * 0.6 / 5) / 0.4 / np.log(2))
    ignoring = mx.empirical_extremal_coefficient(u, u=0.5, ranks=False, missing="ignore")
    assert (ignoring.theta[0], ignoring.n[0]) == (1, 6)


def test_gaps_do_not_bias_the_estimate():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((40_000, 9)) < 0.1, np.nan, logistic(rng, 40_000, 9))
    np.testing.assert_allclose(mx.empirical_extremal_coefficient(np.log(x), u=[0.5, 0.7, 0.9]).theta, 3, rtol=0.04)


def test_the_bands_cover():
    rng = np.random.default_rng(0)
    bands = pd.concat(mx.empirical_extremal_coefficient(logistic(rng, 300, 4), u=0.7, ranks=False) for _ in range(400))
    assert 0.92 < ((bands.lower < 2) & (bands.upper > 2)).mean() < 0.98


@given(st.integers(0, 1000), st.integers(2, 6))
def test_another_site_never_lowers_the_coefficient(seed, sites):
    x = gaussian(np.random.default_rng(seed), 50, sites + 1)
    fewer, more = (mx.empirical_extremal_coefficient(part, u=[0.6, 0.8]).theta for part in (x[:, 1:], x))
    assert (more >= fewer).all()


def test_bad_input_is_refused():
    x = pd.DataFrame(gaussian(np.random.default_rng(0), 20, 3), columns=list("abc"))
    for table, options, message in [
        (x + 1, {"ranks": False}, "site 'a', row 0"),
        (x, {"u": 90}, "between 0 and 1"),
        (x, {"missing": "skip"}, "Unknown choice"),
        (x[["a"]], {}, "at least 2 sites"),
        (x.assign(b=x.b[:10], c=x.c[8:]), {}, r"Only 2 rows.*\(b, c\)"),
    ]:
        with pytest.raises(mx.InputError, match=message):
            mx.empirical_extremal_coefficient(table, **options)
