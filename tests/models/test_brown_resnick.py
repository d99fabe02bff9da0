import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import maxid_jax as mx
from tests.cases import scattered_sites
from tests.models.recovery import assert_draws_follow_the_pair_law, assert_recovered, assert_reloads

levels = st.floats(1e-9, 1 - 1e-9)


@given(u1=levels, u2=levels, log_variogram=st.floats(-4.0, 5.0))
def test_density_is_the_mixed_derivative_of_the_distribution_function(u1, u2, log_variogram):
    def cdf(v1, v2):
        x1, x2, a = -mp.log(v1), -mp.log(v2), mp.sqrt(2 * mp.exp(log_variogram))
        return mp.exp(-x1 * mp.ncdf(a / 2 + mp.log(x1 / x2) / a) - x2 * mp.ncdf(a / 2 + mp.log(x2 / x1) / a))

    got = float(mx.make_model("brown_resnick").pair_logpdf(u1, u2, np.exp(log_variogram)))
    with mp.workdps(80):
        density = mp.diff(cdf, (mp.mpf(u1), mp.mpf(u2)), (1, 1))
    if density > 1e-50:
        assert got == pytest.approx(float(mp.log(density)), rel=1e-9, abs=1e-9)
    else:
        assert -np.inf < got < -110


def test_exponent_is_the_mean_of_the_construction():
    (x1, x2), variogram = -np.log([0.3, 0.8]), (3 / 2) ** 0.7
    increment = stats.norm(-variogram, np.sqrt(2 * variogram))
    expected = x1 + integrate.quad(lambda e: (x2 * np.exp(e) - x1) * increment.pdf(e), np.log(x1 / x2), 40)[0]
    model = mx.make_model("brown_resnick", range=2.0, smoothness=0.7)
    assert model.pair_exponent(0.3, 0.8, 3.0) == pytest.approx(expected, rel=1e-9)
    assert mx.chi(model, 3.0) == pytest.approx(2 - float(model.pair_exponent(0.5, 0.5, 3.0)) / np.log(2), rel=1e-12)


def test_smith_has_gaussian_storms():
    (x1, x2), sd, centres = -np.log([0.3, 0.8]), 2.0 / np.sqrt(2), np.linspace(-15, 15, 100_001)
    highest = np.maximum(x1 * stats.norm.pdf(centres, 0, sd), x2 * stats.norm.pdf(centres, 1.5, sd))
    got = mx.make_model("smith", range=2.0).pair_exponent(0.3, 0.8, 1.5)
    assert got == pytest.approx(np.trapezoid(highest, centres), rel=1e-7)


@pytest.mark.parametrize("name", ["brown_resnick", "smith"])
def test_draws_follow_the_model(name):
    model, sites = mx.make_model(name, range=0.6), scattered_sites(12)
    u = np.asarray(mx.simulate(jax.random.key(1), model, sites, n=20_000))
    assert_draws_follow_the_pair_law(model, sites, u, pair=(3, 11))


@pytest.fixture(scope="module")
def twins():
    """Anisotropic draws on the sphere, with two sites at one place."""
    lon, lat = np.random.default_rng(2).uniform(0, 2, (2, 12)) + np.array([[4.0], [51.0]])
    sites = mx.Sites.from_lonlat(np.append(lon, lon[0]), np.append(lat, lat[0]))
    options = {"nugget": True, "anisotropy": True}
    truth = mx.make_model("brown_resnick", correlation=options, range=120, nugget=0.1, ratio=2.5, angle=-80)
    u = mx.simulate(jax.random.key(0), truth, sites, n=400)
    return truth, mx.fit("brown_resnick", u, sites, correlation=options)


def test_nugget_and_anisotropy_are_recovered_from_a_start_at_right_angles(twins, tmp_path):
    truth, fit = twins
    assert_recovered(fit, truth)
    assert_reloads(fit, tmp_path / "fit.json")
    assert fit.model.dependence.base.centre == pytest.approx(fit.sites.lonlat.mean(axis=0), abs=0.02)


def test_two_sites_at_one_place_need_the_nugget(twins):
    with pytest.raises(mx.InputError, match="same place"):
        mx.fit("brown_resnick", twins[1].data.u, twins[1].sites)


@pytest.mark.slow
def test_the_posterior_of_a_composed_model_matches_its_fit(twins):
    pytest.importorskip("numpyro")
    from maxid_jax import bayes

    model, data = twins[1].model, twins[1].data
    posterior = bayes.sample(
        jax.random.key(0), model, data.u, data.sites, neighbours=2, chains=2, draws=300, progress=False
    )
    fit = posterior.fit
    for name in ("ratio", "nugget", "smoothness"):
        assert posterior.samples[name].mean() == pytest.approx(fit.params[name], abs=fit.stderr[name] / 2)
        assert posterior.samples[name].std() == pytest.approx(fit.stderr[name], rel=0.25)


# SpatialExtremes 2.1-0, fitmaxstab with reltol = 1e-14 and weights 1 within 100 km, on the same unit Fréchet values.
@pytest.mark.parametrize(
    ("name", "correlation", "loglik", "estimates"),
    [
        ("brown_resnick", None, -33845.107262412, {"range": 8505.1346, "smoothness": 0.14130043}),
        ("smith", {"anisotropy": True}, -35356.248092839, {"cov11": 1065.3908, "cov12": 317.10476, "cov22": 1964.5831}),
    ],
)
def test_fits_agree_with_spatial_extremes(knmi, name, correlation, loglik, estimates):
    stations = pd.read_csv(knmi / "stations.csv")
    sites = mx.Sites.from_xy(np.column_stack([68 * (stations.lon - 5), 111 * (stations.lat - 52)]), stations.station)
    fit = mx.fit(name, pd.read_csv(knmi / "uniform_monthly.csv"), sites, cutoff=100, correlation=correlation)
    log_margins, pairs = 2 * np.log(-np.log(fit.data.u)) + np.log(fit.data.u), fit.data.pairs
    total = fit.loglik + np.nansum(log_margins[:, pairs.first] + log_margins[:, pairs.second])
    assert total == pytest.approx(loglik, abs=2e-5)
    got = fit.params
    if name == "smith":
        along = np.array([np.cos(np.radians(got["angle"])), np.sin(np.radians(got["angle"]))])
        shape = np.eye(2) / got["ratio"] + (got["ratio"] - 1 / got["ratio"]) * np.outer(along, along)
        got = dict(zip(estimates, got["range"] ** 2 / 2 * shape[np.triu_indices(2)], strict=True))
    assert got == pytest.approx(estimates, rel=2e-3)
