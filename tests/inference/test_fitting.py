import logging
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import maxid_jax as mx
from maxid_jax.inference.search.coordinates import Coordinates
from tests.cases import gaussian_copula_draws, poisson_maxima, scattered_sites

SITES = scattered_sites(8)
U = poisson_maxima(SITES, 300, seed=2, df=4.0)


def unconverged(*arguments, **options):
    with pytest.warns(mx.MaxidWarning, match="did not converge"):
        fit = mx.fit(*arguments, **options)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    return fit


def test_known_parameters_are_recovered():
    fit = mx.fit("student_maxid", U, SITES)
    assert fit.converged
    for name, truth in {"df": 4.0, "c": 20.0, "range": 1.0, "smoothness": 1.0}.items():
        assert fit.confint(0.997).loc[name, "lower"] < truth < fit.confint(0.997).loc[name, "upper"]


def test_estimate_and_sandwich_match_a_closed_form_likelihood():
    from scipy.special import ndtri

    u = gaussian_copula_draws(SITES, 200, seed=3)
    first, second = np.triu_indices(8, 1)
    a, b, h = ndtri(u[:, first]), ndtri(u[:, second]), SITES.distances()[first, second]

    @jax.jit
    def by_replicate(theta):
        rho = jnp.exp(-((h / theta[0]) ** theta[1]))
        return (-jnp.log(1 - rho**2) / 2 - (rho**2 * (a**2 + b**2) - 2 * rho * a * b) / (2 - 2 * rho**2)).sum(axis=1)

    best = optimize.minimize(lambda t: -by_replicate(t).sum(), [1, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    j = -jax.jit(jax.hessian(lambda t: by_replicate(t).mean()))(best.x)
    k = np.cov(jax.jit(jax.jacfwd(by_replicate))(best.x).T)
    fit = mx.fit("gaussian_copula", u, SITES)
    np.testing.assert_allclose(list(fit.params.values()), best.x, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(j) @ k @ np.linalg.inv(j) / 200, rtol=5e-3)
    assert fit.clic_star == pytest.approx((2 * best.fun + 2 * np.trace(np.linalg.solve(j, k))) / 7, abs=1e-2)


def test_the_fit_at_beta_zero_is_the_max_stable_model():
    general, stable = mx.fit("general", U, SITES), mx.fit("extremal_t", U, SITES)
    fixed = mx.fit("general", U, SITES, fixed={"beta": 0})
    assert general.max_stable_loglik == pytest.approx(stable.loglik, abs=0.01)
    assert fixed.params == pytest.approx({**stable.params, "beta": 0})
    assert list(fixed.stderr) == ["alpha", "range", "smoothness"]


def test_every_parameter_may_be_fixed():
    values = {"range": 2.0, "smoothness": 0.7}
    fit = mx.fit("padoan", U, SITES, fixed=values)
    assert fit.loglik == pytest.approx(float(mx.pairwise_loglik(mx.make_model("padoan", **values), U, SITES)))
    assert (fit.trace, fit.stderr) == (0, {})
    assert "fixed" in repr(fit)


@pytest.mark.parametrize("start", [{"range": 1e-4}, {"alpha": 90, "beta": 11, "range": 1e9, "smoothness": 2}])
def test_a_hopeless_start_does_not_look_converged_at_a_worse_point(start):
    fit = mx.fit(mx.make_model("general", **start), U, SITES)
    assert fit.converged
    assert fit.loglik == pytest.approx(mx.fit("general", U, SITES).loglik, abs=1e-3)


def test_units_of_distance_and_of_weight_do_not_matter():
    plain = mx.fit("general", U, SITES)
    scaled = mx.fit("general", U, mx.Sites.from_xy(1e6 * SITES.coords), weights=np.full((8, 8), 1e-6))
    assert scaled.clic_star == pytest.approx(plain.clic_star)
    assert scaled.stderr == pytest.approx({**plain.stderr, "range": 1e6 * plain.stderr["range"]}, rel=1e-4)


def test_an_estimate_on_a_boundary_is_named():
    # Dependence that strengthens with the level pushes β below 0.
    fit = mx.fit("general", strengthening(), SITES)
    assert (fit.converged, fit.at_boundary, fit.params["beta"]) == (True, ("beta",), 0)
    assert np.isnan(fit.stderr["beta"])
    assert np.isfinite(fit.stderr["alpha"])
    assert "where the model is max-stable" in fit.notes[0]


def strengthening():
    strong, weak = (gaussian_copula_draws(SITES, 100, seed=5, range=scale) for scale in (20.0, 0.3))
    return np.concatenate([0.5 + strong / 2, weak / 2])


def test_independent_sites_give_a_flat_likelihood_and_no_success():
    fit = unconverged("schlather", np.random.default_rng(0).random((100, 8)), SITES)
    assert "range" in " ".join(fit.notes)


def test_one_distance_does_not_identify_the_smoothness():
    fit = unconverged("padoan", U[:, :2], SITES.select([0, 1]))
    assert fit.unidentified == ("smoothness",)
    assert "singular" in fit.notes[0]


def test_a_parameter_that_runs_away_is_named_with_its_limit():
    # Mixing in bounded noise leaves tails lighter than any Student copula's.
    rng = np.random.default_rng(1)
    u = mx.rank_transform(rng.random((400, 1)) + rng.random((400, 8)) * np.linspace(0.5, 1.5, 8))
    fit = mx.fit("student_copula", u, SITES, fixed={"smoothness": 0.1})
    assert fit.converged
    assert fit.at_boundary == fit.at_limit == ("df",)
    assert "Gaussian" in fit.notes[0]


@pytest.mark.slow
def test_the_bound_on_c_is_kept_and_named_and_both_remedies_lift_it():
    u = poisson_maxima(SITES, 5000, seed=3, c=20.0)
    u[0, :] = np.exp(-np.linspace(39, 40, 8))
    bounded = mx.fit("gaussian_maxid", u, SITES)
    assert bounded.params["c"] > 40
    assert any("-log(min u) = 40" in note for note in bounded.notes)
    censored = mx.fit("gaussian_maxid", u, SITES, censor=0.02)
    assert censored.converged
    assert censored.params["c"] < 40
    assert censored.confint(0.99).loc["c", "lower"] < 20 < censored.confint(0.99).loc["c", "upper"]


@pytest.mark.slow
def test_conditioning_recovers_a_small_c():
    c = 1.5
    u = poisson_maxima(SITES, 1500, seed=7, c=c)
    u = (u[u.min(axis=1) > np.exp(-c)] - np.exp(-c)) / (1 - np.exp(-c))
    fit = mx.fit("gaussian_maxid", u, SITES, conditioned=True)
    assert fit.converged
    assert abs(fit.params["c"] - c) < 3 * fit.stderr["c"] < c


def test_serial_dependence_is_noticed_and_allowed_for():
    memory = 0.8
    u = gaussian_copula_draws(SITES, 3000, seed=8, memory=memory)
    naive, robust = (mx.fit("gaussian_copula", u, SITES, lags=lags) for lags in (0, "auto"))
    assert "serially dependent" in naive.notes[0]
    assert robust.notes == ()
    # The scores are quadratic in an AR(1) series, so their autocorrelation is memory².
    assert robust.trace / naive.trace == pytest.approx((1 + memory**2) / (1 - memory**2), rel=0.2)


def test_data_that_are_not_uniform_are_noticed():
    assert any("do not look uniform" in note for note in mx.fit("padoan", U**0.2, SITES).notes)


def test_a_correlation_function_of_ones_own():
    class Exponential(mx.Correlation):
        range: float

        def correlation(self, distance):
            return jnp.exp(-distance / self.range)

    sites = mx.Sites.from_xy(1000 * SITES.coords)
    own = mx.fit("gaussian_copula", U, sites, correlation=Exponential(1.0))
    assert own.params["range"] == pytest.approx(
        mx.fit("gaussian_copula", U, sites, fixed={"smoothness": 1}).params["range"], 1e-3
    )


def test_other_data_starts_and_fixed_values_do_not_compile_again(caplog):
    mx.fit("general", U, SITES)
    sites = scattered_sites(11, seed=1)
    u = poisson_maxima(sites, 333, seed=9)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        mx.fit(mx.make_model("general", alpha=3), u, sites, cutoff=0.6, fixed={"smoothness": 0.9})
        mx.fit("schlather", u, sites)
        assert not [record for record in caplog.records if "Compiling" in record.message]
        jax.jit(lambda x: x + 1)(1)
    assert any("Compiling" in record.message for record in caplog.records)


def test_the_chain_rule_of_the_coordinates():
    fit = mx.fit("student_maxid", U, SITES)
    coordinates = Coordinates(fit.model, fit.free, fit.data)
    w = coordinates.of(fit.params)
    np.testing.assert_allclose(coordinates.theta(w), list(fit.params.values()))
    first, second = coordinates.chain(w)
    for i, step in enumerate(1e-6 * np.eye(4)):
        np.testing.assert_allclose(
            first[:, i], (coordinates.theta(w + step) - coordinates.theta(w - step)) / 2e-6, atol=1e-6
        )
        np.testing.assert_allclose(
            second[..., i], (coordinates.chain(w + step)[0] - coordinates.chain(w - step)[0]) / 2e-6, atol=1e-6
        )


def test_a_fit_prints_as_a_table_with_names_escaped():
    fit = replace(mx.fit("padoan", U, SITES), label="<b>")
    assert f"{fit.params['range']:.4g}" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_()


def changed(row, column, value):
    table = pd.DataFrame(U, columns=SITES.names, index=pd.date_range("2001-01-01", periods=len(U)).date).copy()
    table.iloc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": changed(4, 2, 1.0)}, "site 's2' has 1 in row 2001-01-05"),
        ({"u": changed(4, 2, -np.inf)}, "Site 's2' has an infinite value"),
        ({"u": changed(4, 2, 1e-60)}, "margins do not fit: site 's2'"),
        ({"u": changed(slice(None), 3, np.nan)}, "s3 is empty"),
        ({"u": changed(slice(None), 3, 0.5)}, "s3 is constant"),
        ({"u": changed(0, 0, 0.5).rename(columns={"s5": "other"})}, r"No site matches the column\(s\) other"),
        ({"u": changed(0, 0, 0.5).assign(s1="calm")}, "Column 's1' holds 'calm'"),
        ({"u": U[:, :7]}, "7 columns but there are 8 sites"),
        ({"u": U[:3]}, "Too few replicates"),
        ({"u": np.where(np.arange(300)[:, None] % 8 == np.arange(8), U, np.nan)}, "0 rows have values at both sites"),
        ({"sites": SITES.coords}, "sites must come from"),
        (
            {"sites": mx.Sites.from_xy(SITES.coords[[0, 1, 2, 3, 4, 5, 6, 2]], SITES.names)},
            "'s2' and 's7' are at the same",
        ),
        ({"cutoff": 1e-3}, "No pair .* within the cut-off of 0.001"),
        ({"cutoff": -1}, "positive distance"),
        ({"weights": -np.ones((8, 8))}, "not negative"),
        ({"weights": np.arange(64.0).reshape(8, 8)}, "symmetric"),
        ({"model": "gauss"}, "Unknown model"),
        ({"fixed": {"rnge": 1}}, "Did you mean 'range'"),
        ({"fixed": {"smoothness": 3}}, "'smoothness' must lie in"),
        ({"model": "gaussian_maxid", "fixed": {"c": 1}}, r"c must exceed -log\(min u\)"),
        ({"censor": 2.0}, "censor must be"),
        ({"lags": -1}, "lags"),
        ({"devices": 99}, "devices must be"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit(**{"model": "padoan", "u": U, "sites": SITES, **changes})
