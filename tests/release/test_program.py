"""A user's program against the first release, through public names alone."""

import json
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.margins import gev

SAVED = ("bootstrap", "censored", "general", "margins", "matern", "multiscale", "one_step", "posterior", "trend")


class CityBlocks(mx.Correlation):
    range: jax.Array = mx.parameter(distance=True)

    def lags(self, sites, first, second):
        return np.abs(sites.coords[first] - sites.coords[second]).sum(axis=-1)

    def link(self, lags):
        return -jnp.expm1(-lags / self.range)


def test_from_maxima_to_risk(tmp_path):
    sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(8, 2)), names=list("abcdefgh"))
    truth = mx.make_model("gaussian_copula", correlation=CityBlocks(), range=1.5)
    maxima = np.asarray(gev.quantile(np.asarray(mx.simulate(jax.random.key(0), truth, sites, n=300)), 20, 3, 0.1))
    margins = mx.fit_margins(maxima)
    assert margins.converged and margins.problems == ()
    assert margins.params.shape == (8, 3)
    fit = mx.fit("gaussian_copula", margins.to_uniform(maxima), sites, correlation=CityBlocks(), lags="auto")
    assert fit.converged and all(isinstance(note, str) for note in fit.notes)
    assert abs(fit.params["range"] - 1.5) < 4 * fit.stderr["range"]
    fit.save(tmp_path / "fit.json")
    again = mx.load(tmp_path / "fit.json")
    assert (again.params, again.clic_star, again.notes) == (fit.params, fit.clic_star, fit.notes)
    pair = sites.select(["a", "b"])
    rho = np.exp(-np.abs(pair.coords[0] - pair.coords[1]).sum() / fit.params["range"])
    below = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf([0.9, 0.9]))
    assert float(mx.exceedance_probability(again.model, pair, u=0.9)) == pytest.approx(1 - below, rel=1e-3)


@pytest.mark.parametrize("name", SAVED)
def test_released_results_open_whole(name, knmi, tmp_path):
    path = knmi.parent / "released" / f"{name}.json"
    if not path.exists():
        pytest.skip("there is no folder of released results beside MAXID_DATA")
    result = mx.load(path)
    result.save(tmp_path / "again.json")
    assert repr(mx.load(tmp_path / "again.json")) == repr(result)
    saved = json.loads(path.read_text())
    if "params" in saved:
        assert result.params == pytest.approx(saved["params"], rel=1e-14)
        assert result.clic_star == pytest.approx(saved["criteria"]["clic_star"], rel=1e-12)
        assert list(result.notes) == saved["notes"]
    elif "estimates" in saved and "fit" not in saved:
        np.testing.assert_array_equal(np.ravel(result.estimates), np.ravel(saved["estimates"]))


def test_the_package_has_the_version_of_its_metadata():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert mx.__version__ == project["version"]


def test_results_of_the_second_release_open_with_their_numbers(knmi, tmp_path):
    folder = knmi.parent / "released_6d6987e"
    if not folder.exists():
        pytest.skip("there is no folder of released results beside MAXID_DATA")
    figures = json.loads((folder / "figures.json").read_text())
    opened = {name: mx.load(folder / f"{name}.json") for name in ("fit", "minima", "selection", "smooth", "threshold")}
    for name, result in opened.items():
        result.save(tmp_path / f"{name}.json")
        assert repr(mx.load(tmp_path / f"{name}.json")) == repr(result)
    assert opened["fit"].loglik == figures["loglik"]
    assert opened["fit"].stderr["alpha"] == pytest.approx(figures["~alpha error"], rel=1e-6)
    assert len(opened["selection"].table) == figures["candidates"]
    assert opened["selection"].best.loglik == figures["best"]
