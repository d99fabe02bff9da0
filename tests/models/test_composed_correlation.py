import jax
import numpy as np
import pytest

import maxid_jax as mx
from tests.models.recovery import assert_recovered, assert_reloads


@pytest.mark.slow
def test_a_matern_with_every_wrapper_is_recovered(tmp_path):
    rng = np.random.default_rng(0)
    sites = mx.Sites.from_xy(rng.random((16, 2)), covariates={"alt": rng.uniform(0, 1000, 16)})
    options = {"name": "matern", "nugget": True, "anisotropy": True, "range_covariates": ["alt"]}
    values = {"range": 0.3, "smoothness": 1.2, "nugget": 0.1, "ratio": 2.0, "angle": 50.0, "range_alt": 8e-4}
    truth = mx.make_model("gaussian_copula", correlation=options, **values)
    u = mx.simulate(jax.random.key(0), truth, sites, n=600)
    fit = mx.fit("gaussian_copula", u, sites, correlation=options, label="composed")
    assert_recovered(fit, truth)
    assert_reloads(fit, tmp_path / "fit.json")
    assert mx.compare([mx.fit("gaussian_copula", u, sites), fit])["model"][0] == "composed"
