import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from tests.cases import model_named

DISTANCES = np.array([0.1, 1.0, 5.0])
RHO = np.exp(-DISTANCES)


@pytest.mark.parametrize(("name", "power"), [("schlather", 1), ("extremal_t", 4), ("student_maxid", 4)])
def test_chi_of_an_asymptotically_dependent_model(name, power):
    model = model_named(name)
    expected = 2 * stats.t.sf(np.sqrt((power + 1) * (1 - RHO) / (1 + RHO)), power + 1)
    np.testing.assert_allclose(mx.chi(model, DISTANCES), expected, rtol=1e-8)
    np.testing.assert_allclose(mx.chi(model, DISTANCES, 1 - 1e-7), expected, atol=1e-4)
    assert mx.eta(model, 1.0) == 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [("general", ((1 + RHO) / 2) ** (1.3 / 3.3)), ("gaussian_maxid", (1 + RHO) / 2), ("padoan", 0.5 + 0 * RHO)],
)
def test_eta_is_the_rate_at_which_chi_falls(name, expected):
    model = model_named(name)
    np.testing.assert_allclose(mx.eta(model, DISTANCES), expected, rtol=1e-12)
    assert mx.chi(model, [0.0, 1.0]).tolist() == [1, 0]
    near, far = mx.chi(model, 1.0, [1 - 1e-5, 1 - 1e-7])
    assert 1 / (1 + np.log(near / far) / np.log(100)) == pytest.approx(expected[1], abs=0.02)


def test_two_sites_in_place_of_their_distance():
    model, two = model_named("padoan"), mx.Sites.from_xy([[0, 0], [3, 4]])
    assert mx.chi(model, two, 0.9) == pytest.approx(mx.chi(model, 5.0, 0.9), rel=1e-10)
    with pytest.raises(mx.InputError, match="two sites; got 3"):
        mx.eta(model, mx.Sites.from_xy([0, 1, 2]))
    with pytest.raises(mx.InputError, match="not negative"):
        mx.chi(model, -1.0)
