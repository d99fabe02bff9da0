"""A range that changes from row to row, against the formula and the ordinary models of each time."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import maxid_jax as mx
from maxid_jax.inference.fitting import with_changing_range
from maxid_jax.spatial.changing_range import row_references
from maxid_jax.spatial.deformation import Deformation
from tests.cases import MODELS, model_named

COORDS = np.random.default_rng(0).random((6, 2))
ALTITUDE = np.linspace(0.0, 1000.0, 6)
SITES = mx.Sites.from_xy(COORDS, [f"s{n}" for n in range(6)], covariates={"altitude": ALTITUDE})
YEARS = np.arange(1900, 2020)
WARMING = pd.Series(287 + ((YEARS - 1900) / 110) ** 2, YEARS, name="gmst")
IN_TIME = {"range_covariates": {"time": 1960}}
COPULA = {"model": "gaussian_copula", "sites": SITES, "fixed": {"smoothness": 1.0}}


def draws(log_ranges, index=YEARS, seed=0):
    """A Gaussian copula with an exponential correlation, from its construction."""
    roots = np.linalg.cholesky(np.exp(-SITES.distances() / np.exp(log_ranges)[:, None, None]))
    z = np.einsum("rst,rt->rs", roots, np.random.default_rng(seed).normal(size=(len(index), 6)))
    return pd.DataFrame(stats.norm.cdf(z), index, SITES.names)


U = draws(0.02 * (YEARS - 1960))


@pytest.fixture(scope="module")
def fit():
    return mx.fit(u=U, correlation=IN_TIME, **COPULA)


@given(by_altitude=st.floats(-1e-3, 1e-3), by_year=st.floats(-0.03, 0.03), year=st.integers(1900, 2020))
def test_the_correlation_is_pacioreks_with_a_log_linear_range(by_altitude, by_year, year):
    options = {"range_covariates": {"altitude": 0, "time": 1968}}
    model = mx.make_model("schlather", correlation=options, range=2.0, range_altitude=by_altitude, range_time=by_year)
    first, second = np.triu_indices(6, 1)
    ranges = 2 * np.exp(by_altitude * ALTITUDE + by_year * (year - 1968))
    mean_square = (ranges[first] ** 2 + ranges[second] ** 2) / 2
    rho = ranges[first] * ranges[second] / mean_square * np.exp(-SITES.distances()[first, second] / mean_square**0.5)
    changing, then = model.dependence, model.at(year).dependence
    in_a_row = changing.row_lags(SITES, first, second, np.full((15, 1), float(year)))
    np.testing.assert_allclose(1 - changing.link(in_a_row), rho, rtol=1e-10)
    np.testing.assert_allclose(1 - then.link(then.lags(SITES, first, second)), rho, rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_every_family_has_the_links_of_the_ordinary_model_of_each_time(name):
    options, (first, second) = {**IN_TIME, "nugget": True, "anisotropy": True}, np.triu_indices(6, 1)
    model = model_named(name, correlation=options, range_time=0.01)
    steady = model_named(name, correlation={"nugget": True, "anisotropy": True}, range=np.exp(0.4))
    np.testing.assert_allclose(model.at(2000).vector(), steady.vector())
    assert model.at(2000).names == steady.names and not model.at(2000).changes_in_time
    in_a_row = model.dependence.row_lags(SITES, first, second, np.full((15, 1), 2000.0))
    expected = steady.family.link(steady.dependence, steady.dependence.lags(SITES, first, second))
    np.testing.assert_allclose(model.family.link(model.dependence, in_a_row), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["brown_resnick", *(pytest.param(name, marks=pytest.mark.slow) for name in ("general", "magnitude_dependent"))],
)
def test_the_likelihood_is_the_sum_over_the_models_of_each_time(name):
    model, rows = model_named(name, correlation=IN_TIME, range_time=0.02), U.iloc[::40]
    each = [mx.pairwise_loglik(model.at(year), rows.loc[[year]], SITES) for year in rows.index]
    assert float(mx.pairwise_loglik(model, rows, SITES)) == pytest.approx(float(sum(each)), rel=1e-9)


def test_a_fit_is_the_maximum_of_the_closed_form_and_comes_back_from_a_file(fit, tmp_path):
    first, second = np.triu_indices(6, 1)
    x, y = stats.norm.ppf(U.to_numpy()[:, first]), stats.norm.ppf(U.to_numpy()[:, second])

    def loglik(size, slope):
        rho = np.exp(-SITES.distances()[first, second] / (size * np.exp(slope * (YEARS[:, None] - 1960))))
        return np.sum(stats.norm.logpdf(y, rho * x, np.sqrt(1 - rho**2)) - stats.norm.logpdf(y))

    size, slope = fit.params["range"], fit.params["range_time"]
    assert fit.loglik == pytest.approx(loglik(size, slope), rel=1e-7)
    assert max(loglik(size, slope + 1e-4), loglik(size, slope - 1e-4)) < fit.loglik
    assert abs(slope - 0.02) < 3 * fit.stderr["range_time"] < 0.01
    assert "The range is that at time = 1960." in repr(fit)
    fit.save(tmp_path / "fit.json")
    loaded = mx.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit) and loaded.model.at(2018).params == fit.model.at(2018).params
    assert float(mx.pairwise_loglik(loaded)) == pytest.approx(fit.loglik, rel=1e-12)


def test_a_column_of_time_covariates_is_centred_and_remembered():
    u = draws(WARMING.to_numpy() - 287.5)
    fit = mx.fit(u=u, correlation={"range_covariates": ["gmst"]}, time_covariates=WARMING, **COPULA)
    assert fit.converged and abs(fit.params["range_gmst"] - 1) < 3 * fit.stderr["range_gmst"]
    assert row_references(fit.model.dependence) == {"gmst": 287.6}
    expected = fit.params["range"] * np.exp(fit.params["range_gmst"] * (WARMING[2000] - 287.6))
    saved = mx.Model.from_dict(json.loads(json.dumps(fit.model.to_dict())))
    for then in (saved.at(2000), saved.at("2000-07-01"), saved.at({"gmst": WARMING[2000]})):
        assert float(then.range) == pytest.approx(expected)
    with pytest.raises(mx.InputError, match="no value of gmst at 2050"):
        fit.model.at(2050)
    with pytest.warns(mx.MaxidWarning, match="gmst = 290 is far outside the record"):
        fit.model.at(2050, pd.Series([290.0], [2050], name="gmst"))
    again = with_changing_range(mx.fit(u=u, **COPULA), "gmst", WARMING)
    assert again.params == pytest.approx(fit.params, rel=1e-3)


def test_the_likelihood_takes_a_covariate_of_time_as_it_is_given():
    model = mx.make_model("gaussian_copula", correlation={"range_covariates": ["x"]}, range_x=0.02)
    in_time = mx.make_model("gaussian_copula", correlation=IN_TIME, range_time=0.02)
    value, slopes = jax.value_and_grad(mx.pairwise_loglik)(model, U, SITES, time_covariates={"x": YEARS - 1960})
    expected, expected_slopes = jax.value_and_grad(mx.pairwise_loglik)(in_time, U, SITES)
    np.testing.assert_allclose([value, *slopes.values], [expected, *expected_slopes.values], rtol=1e-10)


@pytest.mark.slow
def test_the_season_has_two_harmonics():
    dates = pd.date_range("2000-01-01", periods=300, freq="10D")
    u = draws(np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 1) / 365.25), dates)
    fit = mx.fit(u=u, correlation={"range_covariates": ["season"]}, **COPULA)
    for name, truth in (("range_season_cos", 1.0), ("range_season_sin", 0.0)):
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < 0.5
    assert fit.model.at("2030-01-01").range > 4 * fit.model.at(pd.Timestamp("2030-07-01")).range
    assert mx.change_test(fit).p_value < 0.01


def test_a_deformed_map_keeps_the_change(fit):
    doubled = Deformation(COORDS, 2 * COORDS, False).applied_to(fit.model.dependence)
    model = fit.model._with_dependence(doubled).replace(range=2 * fit.model.range)
    assert float(mx.pairwise_loglik(model, U, SITES)) == pytest.approx(fit.loglik, rel=1e-9)
    assert float(model.at(2000).range) == pytest.approx(2 * float(fit.model.at(2000).range))


def test_only_a_time_far_outside_the_record_warns(fit, recwarn):
    fit.model.at(2040)
    assert not recwarn
    with pytest.warns(mx.MaxidWarning, match="time = 2100 is far outside the record.*1900 to 2019"):
        fit.model.at(2100)


def test_a_risk_or_a_simulation_needs_a_time(fit):
    for ask in (lambda: mx.exceedance_probability(fit, u=0.9), lambda: mx.simulate(jax.random.key(0), fit)):
        with pytest.raises(mx.InputError, match="changes with time, so it needs a time"):
            ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_covariates": WARMING.drop([1914, 1915])}, "'gmst' has no number at 1914, 1915"),
        ({"time_covariates": WARMING.loc[:2017]}, "'gmst' has no number at 2018, 2019"),
        ({"time_covariates": WARMING * 0}, "same in every row"),
        ({"time_covariates": WARMING.rename("gmt")}, "Did you mean 'gmt'"),
        ({"time_covariates": {"gmst": [1.0, 2.0]}}, "2 values for 120 times"),
        ({"correlation": IN_TIME, "u": U.to_numpy()}, "changes with the year, but the rows are only numbered"),
        ({"correlation": {"range_covariates": "season"}, "u": U.to_numpy()}, "season, but the rows are only numbered"),
        ({"correlation": {"range_covariates": "season"}}, "same in every row"),
        ({"correlation": IN_TIME, "likelihood": "full"}, "Use the pairwise one"),
        ({"model": "brown_resnick", "correlation": {"range_covariates": "altitude"}}, "this one has a variogram"),
    ],
)
def test_covariates_that_cannot_serve_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit(**{**COPULA, "u": U, "correlation": {"range_covariates": ["gmst"]}, **options})


@pytest.mark.parametrize("method", [pytest.param("parametric", marks=pytest.mark.slow), "blocks"])
def test_the_bootstrap_keeps_each_row_at_its_time(method):
    """With the times mixed up, the refits' slopes would lie about 0."""
    maxima = stats.gumbel_r.ppf(draws(2 * (WARMING.to_numpy() - 287.5))) + WARMING.to_numpy()[:, None]
    maxima = pd.DataFrame(maxima, YEARS, SITES.names)
    margins = mx.fit_margins(maxima, SITES, loc="~ gmst", scale="~ 1", shape="~ 1", time_covariates=WARMING.to_frame())
    fit = mx.fit(u=maxima, margins=margins, correlation={"range_covariates": ["gmst"]}, **COPULA)
    boot = mx.bootstrap(jax.random.key(0), fit, n=6, method=method)
    assert boot.n_failed == 0 and fit.params["range_gmst"] > 4 * fit.stderr["range_gmst"]
    assert boot.samples["range_gmst"].mean() == pytest.approx(
        fit.params["range_gmst"], abs=1.5 * fit.stderr["range_gmst"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior of")
def test_the_posterior_of_the_slope_is_as_wide_as_the_sandwich(fit):
    posterior = mx.bayes.sample(jax.random.key(0), fit, chains=1, draws=300)
    slopes, error = posterior.samples["range_time"], fit.stderr["range_time"]
    assert slopes.mean() == pytest.approx(fit.params["range_time"], abs=0.3 * error)
    assert slopes.std() == pytest.approx(error, rel=0.2)
    early, late = (posterior.exceedance_probability(0.9, at_least="all", draws=4, time=year) for year in (1900, 2019))
    assert early["upper"].item() < late["lower"].item()
