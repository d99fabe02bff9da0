"""What holds for every copula, checked on every model."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import maxid_jax as mx
from tests.cases import MAX_ID, MODELS, in_bulk, model_named

levels = st.floats(1e-4, 1 - 1e-6)
distances = st.floats(1e-3, 10.0)


@pytest.mark.parametrize("name", MODELS)
@given(u1=levels, u2=levels, distance=distances)
def test_symmetry_and_frechet_bounds(name, u1, u2, distance):
    model, both = model_named(name), ([u1, u2], [u2, u1], distance)
    exponent, logpdf = in_bulk(model.pair_exponent, *both), in_bulk(model.pair_logpdf, *both)
    assert exponent[0] == pytest.approx(exponent[1], rel=1e-10)
    assert logpdf[0] == pytest.approx(logpdf[1], rel=1e-9, abs=1e-9)
    least = u1 * u2 if name in MAX_ID else u1 + u2 - 1
    assert least * (1 - 1e-9) <= np.exp(-exponent[0]) <= min(u1, u2) * (1 + 1e-9)


def assert_is_copula(model):
    """Uniform margins, by C(u, 1) = u and by integrating the density over one argument."""
    u = np.array([0.01, 0.4, 0.95])
    np.testing.assert_allclose(in_bulk(model.pair_exponent, u, 1 - 1e-13, 0.7), -np.log(u), rtol=1e-9)
    logit, step = np.linspace(-24, 28, 256, retstep=True)
    for level in u:
        density = np.exp(model.pair_logpdf(level, expit(logit), 0.7))
        assert step * density @ (expit(logit) * expit(-logit)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_margins_are_uniform_and_the_density_integrates_to_one(name):
    assert_is_copula(model_named(name))


def test_conditioning_on_an_event_gives_the_stated_law():
    c, u1, u2 = 2.0, np.array([1e-3, 0.3, 0.99]), np.array([0.2, 0.4, 0.995])
    conditioned, plain = mx.make_model("gaussian_maxid", c=c, conditioned=True), mx.make_model("gaussian_maxid", c=c)
    assert_is_copula(conditioned)
    mass = np.exp(-c)
    joint = np.exp(-in_bulk(plain.pair_exponent, mass + u1 * (1 - mass), mass + u2 * (1 - mass), 0.5))
    np.testing.assert_allclose(in_bulk(conditioned.pair_exponent, u1, u2, 0.5), -np.log((joint - mass) / (1 - mass)))


def test_the_point_mass_has_no_density():
    model = mx.make_model("gaussian_maxid", c=2.0)
    assert in_bulk(model.pair_exponent, 0.1, 0.5, 1.0)[0] == pytest.approx(-np.log(0.1))
    with pytest.raises(mx.InputError, match=r"point mass.*c > 2.30259"):
        in_bulk(model.pair_logpdf, 0.1, 0.5, 1.0)


@pytest.mark.parametrize("name", ["general", "kappa1", "extremal_t"])
@given(u1=levels, u2=levels, distance=distances, alpha=st.floats(0.3, 0.95))
def test_closed_form_at_beta_zero(name, u1, u2, distance, alpha):
    alpha = alpha if name == "kappa1" else 20 * alpha
    model = mx.make_model(name, alpha=alpha, **({} if name == "extremal_t" else {"beta": 0}))
    df, rho, x = 1.0 if name == "kappa1" else alpha, np.exp(-distance), -np.log([u1, u2])
    expected = x @ stats.t.cdf(np.sqrt((df + 1) / (1 - rho**2)) * ((x / x[::-1]) ** (1 / df) - rho), df + 1)
    assert in_bulk(model.pair_exponent, u1, u2, distance)[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", MAX_ID)
def test_partials_of_the_exponent_match_differences(name):
    model, u1, u2, h = model_named(name), np.array([0.2, 0.7, 0.9]), np.array([0.5, 0.7, 0.8]), 1e-4

    def at(a, b):
        return in_bulk(model.pair_exponent, u1 + a * h, u2 + b * h, 0.4)

    cross = (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (4 * h * h)
    expected = [(at(1, 0) - at(-1, 0)) / (2 * h), (at(0, 1) - at(0, -1)) / (2 * h), cross]
    np.testing.assert_allclose(in_bulk(model.pair_exponent_partials, u1, u2, 0.4), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "exponent"),
    [
        (model_named("schlather"), lambda z: 1 / (z * np.sqrt(2 * np.pi))),
        (model_named("extremal_t"), lambda z: 1.5 / z**4),
        (model_named("gaussian_maxid"), lambda z: 30 * stats.norm.sf(z)),
        (model_named("student_maxid"), lambda z: 30 * stats.t.sf(z, 4)),
        (model_named("padoan"), lambda z: 1 / z),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_margins_and_quantiles(model, exponent):
    z = np.array([0.6, 1.0, 2.5, 4.0])
    np.testing.assert_allclose(model.margin_cdf(z), np.exp(-exponent(z)), rtol=1e-9)
    np.testing.assert_allclose(model.margin_quantile(np.exp(-exponent(z))), z, rtol=1e-9)
    assert model.margin_cdf(np.inf) == 1


@pytest.mark.parametrize(("name", "changes"), [("general", {"beta": 0.0}), ("student_maxid", {})])
def test_plain_gradient_matches_differences_at_ties(name, changes):
    model = model_named(name, **changes)
    # The second pair has z = 0 in the finite-measure model.
    u1, u2 = np.array([0.6, np.exp(-15), 0.3]), np.array([0.6, np.exp(-15), 0.9])
    gradient = jax.jit(jax.grad(lambda at: at.pair_logpdf(u1, u2, 0.3).sum()))(model)
    for key, value in model.params.items():
        values = [in_bulk(model.replace(**{key: value + n * 1e-5}).pair_logpdf, u1, u2, 0.3).sum() for n in range(3)]
        assert gradient.params[key] == pytest.approx(np.dot([-1.5, 2, -0.5], values) / 1e-5, rel=1e-4, abs=1e-5)
