import json

import numpy as np
import pytest

import maxid_jax as mx
from tests.cases import SAMPLES, poisson_maxima, scattered_sites


def test_a_fit_comes_back_whole(tmp_path):
    sites = scattered_sites(5)
    u = poisson_maxima(sites, 60, seed=1)
    u[2, 3] = np.nan
    fit = mx.fit("extremal_t", u, sites, cutoff=0.9, fixed={"smoothness": 1.0}, lags=2, label="mine")
    fit.save(tmp_path / "fit.json")
    loaded = mx.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    assert (loaded.params, loaded.stderr, loaded.clic_star) == (fit.params, fit.stderr, fit.clic_star)
    assert loaded.data.same_as(fit.data)
    np.testing.assert_array_equal(loaded.scores, fit.scores)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("fit_v*.json")), ids=lambda path: path.stem)
def test_released_files_still_open_and_mean_the_same(path):
    saved, fit = json.loads(path.read_text()), mx.load(path)
    assert fit.params == saved["params"]
    assert fit.stderr == pytest.approx(saved["stderr"])
    assert fit.clic_star == pytest.approx(saved["criteria"]["clic_star"])
    assert mx.pairwise_loglik(fit.model, fit.data.u, fit.sites) == pytest.approx(fit.copula_loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: "[]", "not a result saved by maxid_jax"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('"scores"', '"other"'), "damaged"),
        (lambda text: text.replace("GeneralKappa", "Mine"), "class 'Mine'. Define or import it"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, message):
    (tmp_path / "fit.json").write_text(damage((SAMPLES / "fit_v1.json").read_text()))
    with pytest.raises(mx.InputError, match=message):
        mx.load(tmp_path / "fit.json")
