"""Correlation functions, variograms and their wrappers."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv

import maxid_jax as mx
from tests.cases import scattered_sites

EVERYTHING = {"nugget": True, "anisotropy": True, "range_covariates": ["alt"]}
DISTANCES = np.array([1e-3, 0.4, 2.0, 30.0])

link = jax.jit(lambda dependence, lags: dependence.link(lags))


def dependence_of(correlation, model="gaussian_copula", **values):
    return mx.make_model(model, correlation=correlation, **values).dependence


def link_matrix(dependence, sites):
    first, second = np.divmod(np.arange(len(sites) ** 2), len(sites))
    links = np.where(first == second, 0.0, link(dependence, dependence.lags(sites, first, second)))
    return links.reshape(len(sites), -1)


def hills(seed, spread=1.0, count=40):
    rng = np.random.default_rng(seed)
    lon, lat = spread * rng.uniform(-1, 1, (2, count)) + [[179.5], [50.0]]
    return mx.Sites.from_lonlat(lon, lat, covariates={"alt": rng.random(count)})


@pytest.mark.parametrize(
    ("name", "values", "formula", "by_spatial_extremes"),
    [
        ("matern", {"smoothness": 0.7}, lambda x: 2**0.3 / gamma(0.7) * x**0.7 * kv(0.7, x), 0.63207967378096),
        ("cauchy", {"decay": 0.7}, lambda x: (1 + x**2) ** -0.7, 0.77305324940331),
        ("generalised_cauchy", {"smoothness": 1.4, "decay": 0.5}, lambda x: (1 + x**1.4) ** -0.5, 0.79888736009654),
    ],
)
def test_formulas(name, values, formula, by_spatial_extremes):
    dependence = dependence_of(name, range=3.0, **values)
    correlation = 1 - link(dependence, DISTANCES)
    np.testing.assert_allclose(correlation, formula(DISTANCES / 3), rtol=1e-10)
    assert correlation[2] == pytest.approx(by_spatial_extremes, rel=1e-12)
    at_zero = jax.jit(jax.value_and_grad(lambda moved: moved.link(np.zeros(1))[0]))(dependence)
    assert not np.any(jax.tree.leaves(at_zero))


@pytest.mark.parametrize(
    ("larger", "values", "smaller", "shared"),
    [
        ("matern", {"smoothness": 0.5}, None, {}),
        ("generalised_cauchy", {"smoothness": 2.0}, "cauchy", {"decay": 0.3}),
        (EVERYTHING, {"nugget": 0.0, "ratio": 1.0, "angle": 20.0, "range_alt": 0.0}, None, {"smoothness": 0.4}),
    ],
)
@pytest.mark.parametrize("scale", [50.0, 1e9])
def test_nested_cases_equal_their_parents(larger, values, smaller, shared, scale):
    nested, parent = (
        dependence_of(larger, range=scale, **values, **shared),
        dependence_of(smaller, range=scale, **shared),
    )
    np.testing.assert_allclose(link_matrix(nested, hills(0)), link_matrix(parent, hills(0)), rtol=1e-12)


def test_all_wrappers_against_the_matrix_formula():
    xy, alt = np.array([[0.0, 0.0], [1.0, 0.5], [1.0, 0.5]]), np.array([10.0, 14.0, 14.0])
    options = {**EVERYTHING, "range_covariates": {"alt": 12.0}}
    dependence = dependence_of(options, range=2.0, smoothness=1.5, ratio=3.0, angle=30.0, range_alt=0.2, nugget=0.1)
    rotation = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2
    kernels = [(2 * np.exp(0.2 * (a - 12))) ** 2 * rotation @ np.diag([3, 1 / 3]) @ rotation.T for a in alt[:2]]
    mean = sum(kernels) / 2
    front = np.prod(np.linalg.det(kernels)) ** 0.25 / np.linalg.det(mean) ** 0.5
    expected = 0.9 * front * np.exp(-((xy[1] @ np.linalg.solve(mean, xy[1])) ** 0.75))
    got = 1 - link_matrix(dependence, mx.Sites.from_xy(xy, covariates={"alt": alt}))
    np.testing.assert_allclose([got[0, 1], got[1, 0], got[1, 2]], [expected, expected, 0.9], rtol=1e-12)
    # A bare distance is already stretched, and between sites at the reference.
    np.testing.assert_allclose(
        link(dependence, dependence.lags_at(DISTANCES)), 1 - 0.9 * np.exp(-((DISTANCES / 2) ** 1.5))
    )


def test_angles_on_the_sphere_run_anticlockwise_from_east():
    step = 1e-3
    sites = mx.Sites.from_lonlat([5, 5 + step / 0.5, 5 - step / 0.5], [60, 60 + step, 60 + step])
    variogram = dependence_of({"anisotropy": True, "nugget": True}, "padoan", ratio=4.0, angle=45.0, nugget=0.3)
    np.testing.assert_allclose(
        link_matrix(variogram, sites)[0, 1:] - 0.3, sites.distances()[0, 1:] * [0.5, 2], rtol=1e-3
    )


def test_an_anchored_anisotropy_is_one_law_at_any_sites():
    sites = hills(1, spread=20.0)
    anchored = dependence_of(EVERYTHING, range=900.0, ratio=3.0).anchored(sites)
    few = np.argsort(sites.coords[:, 1])[:4]
    np.testing.assert_allclose(link_matrix(anchored, sites.select(few)), link_matrix(anchored, sites)[np.ix_(few, few)])


shapes = st.fixed_dictionaries({"range": st.floats(10, 3e4), "ratio": st.floats(1, 30), "angle": st.floats(-90, 90)})


@pytest.mark.parametrize(
    ("name", "smoothness"), [("powered_exponential", 2.0), ("matern", 4.0), ("generalised_cauchy", 2.0)]
)
@given(seed=st.integers(0, 99), spread=st.floats(0.1, 30), shape=shapes, slope=st.floats(-5, 5))
def test_correlations_stay_positive_definite_on_the_sphere(name, smoothness, seed, spread, shape, slope):
    dependence = dependence_of({"name": name, **EVERYTHING}, smoothness=smoothness, range_alt=slope, nugget=0, **shape)
    assert np.linalg.eigvalsh(1 - link_matrix(dependence, hills(seed, spread)))[0] > -1e-12


@given(seed=st.integers(0, 99), spread=st.floats(0.1, 30), shape=shapes)
def test_variograms_stay_valid_on_the_sphere(seed, spread, shape):
    links = link_matrix(dependence_of({"anisotropy": True}, "smith", **shape), hills(seed, spread))
    centring = np.eye(len(links)) - 1 / len(links)
    assert np.linalg.eigvalsh(-centring @ links @ centring)[0] > -1e-12 * links.max()


def test_a_saved_composition_reloads():
    options = {"name": "matern", **EVERYTHING, "centre": [179, 50], "range_covariates": {"lat": 50, "alt": 0}}
    model = mx.make_model("magnitude_dependent", correlation=options, range_lat=0.3, range_alt=-1.0, angle=12.0)
    loaded = mx.Model.from_dict(json.loads(json.dumps(model.to_dict())))
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert loaded.params == model.params


class Triangle(mx.Correlation):
    range: jax.Array = 1.0

    def correlation(self, distance):
        return jax.numpy.maximum(1 - distance / self.range, 0.0)


class Ridge(mx.Variogram):
    range: jax.Array = 1.0

    def lags(self, sites, first, second):
        return np.abs(sites.coords[first, 0] - sites.coords[second, 0])

    def link(self, lags):
        return lags / self.range


@pytest.mark.parametrize(
    ("model", "correlation", "message"),
    [
        ("general", "mattern", "Did you mean 'matern'"),
        ("general", {"nuget": True}, "Did you mean 'nugget'"),
        ("general", {"nugget": 0.1}, "true or false"),
        ("general", {"centre": [5, 52]}, "only with anisotropy"),
        ("general", {"anisotropy": True, "centre": [5, 152]}, r"\[lon, lat\]"),
        ("general", {"range_covariates": [3]}, "must list names"),
        ("general", Triangle, "an instance"),
        ("general", "power", "needs a Correlation"),
        ("brown_resnick", "matern", "needs a Variogram"),
        ("smith", Ridge(), "no smoothness"),
    ],
)
def test_bad_descriptions_are_refused(model, correlation, message):
    with pytest.raises(mx.InputError, match=message):
        mx.make_model(model, correlation=correlation)


@pytest.mark.parametrize(
    ("correlation", "sites", "message"),
    [
        ({"range_covariates": ["altitude"]}, hills(0), "Choose from: lon, lat, alt"),
        ({"range_covariates": ["alt"]}, mx.Sites.from_xy([0, 1], "ab", covariates={"alt": [1, np.nan]}), "'b' has nan"),
        ({"range_covariates": ["soil"]}, mx.Sites.from_xy([0, 1], covariates={"soil": ["clay", "sand"]}), "has clay"),
        ({"anisotropy": True}, mx.Sites.from_xy([0, 1]), "on a line"),
        ({"anisotropy": True}, mx.Sites.from_lonlat([-80, 0, 80], [0, 0, 0]), "from_xy"),
    ],
)
def test_unsuitable_sites_are_refused(correlation, sites, message):
    with pytest.raises(mx.InputError, match=message):
        link_matrix(dependence_of(correlation), sites)


def test_a_function_of_more_than_distance_cannot_be_stretched():
    with pytest.raises(mx.InputError, match="its own lags"):
        link_matrix(dependence_of({"name": Ridge(), "anisotropy": True}, "padoan"), scattered_sites(3))


@pytest.mark.parametrize(
    ("name", "function", "message"), [("general", Triangle(), "every dimension"), ("padoan", None, "has a variogram")]
)
def test_some_functions_take_no_covariate_of_the_sites(name, function, message):
    model = mx.make_model(name, correlation={"name": function, "range_covariates": "alt"})
    with pytest.raises(mx.InputError, match=message):
        link_matrix(model.dependence, hills(0))
