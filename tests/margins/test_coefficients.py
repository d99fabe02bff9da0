"""The interface that a joint fit of margins and dependence relies on."""

import numpy as np
import pytest
from scipy.stats import genextreme

import maxid_jax as mx
from tests.margins.draws import some_sites, surface_table

SITES = some_sites(4)
TABLE = surface_table(SITES, rows=400)
TABLE.iloc[7, 1] = np.nan


@pytest.fixture(scope="module", params=[{}, {"loc": "~ lon + time", "scale": "~ alt"}, {"shape": "~ 0"}], ids=str)
def margins(request):
    return mx.fit_margins(TABLE, SITES, **request.param)


def test_the_design_gives_each_observations_law(margins):
    part = TABLE.iloc[:30, [2, 0, 1]]
    loc, log_scale, shape = (matrix @ margins.coefficients for matrix in margins.design(part))
    u = genextreme.cdf(part.to_numpy().ravel(), -shape, loc, np.exp(log_scale))
    np.testing.assert_allclose(u, margins.to_uniform(part).to_numpy().ravel(), rtol=1e-9)
    assert len(margins.coefficient_names) == len(margins.coefficients)


def test_influence_predicts_the_effect_of_dropping_a_replicate(margins):
    influence = margins.influence(TABLE.iloc[:, ::-1])
    errors = np.linalg.norm(influence, axis=0)
    for row in (0, 7):
        change = margins.coefficients - margins.refit(TABLE.drop(TABLE.index[row])).coefficients
        np.testing.assert_allclose(influence[row] / errors, change / errors, rtol=0.1, atol=2e-3)
    with pytest.raises(mx.InputError, match="these same maxima"):
        margins.influence(TABLE + 1)


def test_new_coefficients_give_new_margins(margins):
    size = len(margins.coefficients)
    moved = margins.with_coefficients(margins.coefficients + np.eye(size)[0], np.diag(4 * np.eye(size)[0]))
    assert moved.params.iloc[0, 0] == pytest.approx(margins.params.iloc[0, 0] + 1)
    assert moved.return_level(10).stderr[0] == pytest.approx(2)
    assert not margins.with_coefficients(margins.coefficients, np.eye(size), converged=False).converged
    with pytest.raises(mx.InputError, match=f"need {size} coefficients"):
        margins.with_coefficients([1.0], np.eye(size))
