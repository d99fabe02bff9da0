import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import maxid_jax as mx
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.likelihoods.full import FullLikelihood
from maxid_jax.inference.observations import Observations
from tests.cases import MODELS, model_named, poisson_maxima, scattered_sites
from tests.risk.exchangeable import amplitudes, equal_model, in_line

SITES = scattered_sites(3)
U = np.array([[0.3, 0.5, 0.4], [0.99, 0.9, 0.97], [0.02, 0.6, 0.8], [0.7, 0.7, 0.2]])
CONDITIONED = {"c": 0.8, "conditioned": True}


def near(expected, **tolerance):
    return pytest.approx(float(expected), **tolerance)


@pytest.mark.parametrize(
    ("name", "changes"),
    [pytest.param(name, {}, marks=[pytest.mark.slow] * (name == "magnitude_dependent")) for name in MODELS]
    + [
        ("gaussian_maxid", CONDITIONED),
        ("general", {"alpha": 10.0, "beta": 4.0, "range": 1e3}),
        ("extremal_t", {"alpha": 0.1}),
    ],
    ids=str,
)
def test_two_sites_give_the_pairwise_likelihood(name, changes):
    model, two = model_named(name, **changes), SITES.select([0, 1])
    expected = np.sum(model.pair_logpdf(U[:, 0], U[:, 1], two.distances()[0, 1]))
    assert float(mx.full_loglik(model, U[:, :2], two)) == near(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("general", {}), ("student_copula", {}), ("padoan", {}), ("gaussian_maxid", CONDITIONED)],
    ids=str,
)
def test_two_censored_sites_give_the_pairwise_likelihood(name, changes):
    model, two = model_named(name, **changes), SITES.select([0, 1])
    expected = mx.pairwise_loglik(model, U[:, :2], two, censor=[0.5, 0.65]) + np.log(0.65)
    u = np.vstack([U[:, :2], [np.nan, 0.1]])
    assert float(mx.full_loglik(model, u, two, censor=[0.5, 0.65])) == near(expected, abs=1e-6)


def exchangeable_law(values, rho):
    """Given its amplitude and a common factor, a storm's sites are independent."""
    r, mass = amplitudes(values)
    r, mass = r[(mass > 1e-30) & (r > 0.02)], mass[(mass > 1e-30) & (r > 0.02)]
    t, step = np.linspace(-9, 9, 73, retstep=True)
    weight, spread = mass[:, None] * stats.norm.pdf(t) * step, r[:, None] * np.sqrt(1 - rho)

    def level(x):
        """z, its score given the storm, and |dx/dz|."""
        z = optimize.brentq(
            lambda z: mass @ special.ndtr(-z / r) - x, 0.2 if "alpha" in values else -9, 1e4, xtol=1e-15
        )
        return (z - r[:, None] * np.sqrt(rho) * t) / spread, mass @ (stats.norm.pdf(z / r) / r)

    return weight, spread, level


@pytest.mark.parametrize(
    ("name", "values"),
    [(name, MODELS[name]) for name in ("general", "student_maxid")] + [("gaussian_maxid", CONDITIONED)],
    ids=str,
)
def test_three_sites_give_the_mixed_derivative_of_the_distribution_function(name, values):
    weight, _, level = exchangeable_law(values, 0.6)
    kept = -np.expm1(-values["c"]) if "conditioned" in values else 1.0

    def cdf(u):
        below = sum(special.log_ndtr(level(-np.log1p((value - 1) * kept))[0]) for value in u)
        return 1 + np.expm1((weight * np.expm1(below)).sum()) / kept

    for u in U[[0, 3]]:
        corners = np.array(list(itertools.product([-1, 1], repeat=3)))
        density = sum(corner.prod() * cdf(u + 5e-4 * corner) for corner in corners) / 1e-9
        value = mx.full_loglik(equal_model(name, 0.6, **values), u[None], in_line(3))
        assert value == near(np.log(density), abs=2e-5)
    levels = np.array([0.6, 0.3, 0.45])
    for u in [*U, levels / 2]:
        # Only the sites above their levels are differentiated.
        corners = np.array(list(itertools.product(*[[-1, 1] if above else [0] for above in u > levels])))
        steps = [(-1) ** (corner < 0).sum() * cdf(np.maximum(u, levels) + 1e-4 * corner) for corner in corners]
        if len(corners) < 8:
            value = mx.full_loglik(equal_model(name, 0.6, **values), u[None], in_line(3), censor=levels)
            assert value == near(np.log(sum(steps) / 2e-4 ** (u > levels).sum()), abs=2e-5)


def partitions(items):
    if not items:
        yield []
    for size in range(len(items)):
        for others in itertools.combinations(items[1:], size):
            yield from ([(items[0], *others), *rest] for rest in partitions([i for i in items[1:] if i not in others]))


def test_up_to_seven_sites_against_the_sum_over_partitions():
    values, u = MODELS["general"], np.array([0.5, 0.8, 0.3, 0.6, 0.95, 0.7, 0.45])
    weight, spread, level = exchangeable_law(values, 0.6)
    scores, rates = zip(*map(level, -np.log(u)), strict=True)
    below = special.ndtr(scores)
    density = np.array([stats.norm.pdf(score) / spread / rate for score, rate in zip(scores, rates, strict=True)])
    for count, accuracy in ((4, 1e-5), (6, 1e-3), (7, 1e-3)):
        sites = list(range(count))
        partials = {
            block: (weight * np.prod([(density if j in block else below)[j] for j in sites], axis=0)).sum()
            for size in sites
            for block in itertools.combinations(sites, size + 1)
        }
        total = sum(np.prod([partials[block] for block in partition]) for partition in partitions(sites))
        expected = np.log(total) - (weight * (1 - below[:count].prod(axis=0))).sum() - np.log(u[:count]).sum()
        value = mx.full_loglik(equal_model("general", 0.6, **values), u[None, :count], in_line(count))
        assert value == near(expected, abs=accuracy)


def test_a_copula_has_its_closed_form():
    z, law = stats.t.ppf(U, 5), stats.multivariate_t(shape=np.exp(-SITES.distances()), df=5)
    expected = law.logpdf(z).sum() - stats.t.logpdf(z, 5).sum()
    assert mx.full_loglik(model_named("student_copula"), U, SITES) == near(expected, abs=1e-8)


def test_a_replicate_counts_at_the_sites_that_it_has_in_any_order():
    model = model_named("general")
    gaps = np.array([[0.3, np.nan, 0.4], [np.nan, 0.9, np.nan], [np.nan] * 3, U[1]])
    expected = model.pair_logpdf(0.3, 0.4, SITES.distances()[0, 2])
    expected += mx.full_loglik(model, U[[1]][:, [2, 0, 1]], SITES.select([2, 0, 1]))
    assert mx.full_loglik(model, gaps, SITES) == near(expected, abs=1e-9)


@pytest.mark.slow
def test_a_fit_reaches_the_maximum_near_the_truth():
    truth = model_named("general", range=0.7)
    u = np.array(mx.simulate(jax.random.key(0), truth, SITES, 300))[:100]
    u[::9, 1] = np.nan
    fit = mx.fit("general", u, SITES, likelihood="full", fixed={"alpha": 2.5, "smoothness": 1.0})
    assert fit.converged
    assert fit.loglik == near(mx.full_loglik(fit.model, u, SITES), abs=1e-8)
    assert fit.loglik > mx.full_loglik(truth, u, SITES)
    for name, error in fit.stderr.items():
        assert abs(fit.params[name] - truth.params[name]) < 3 * error
    step = 1e-3 * np.array([1.0, -0.5])
    estimates = np.array([fit.params[name] for name in fit.free])
    moved = [fit.model.replace(**dict(zip(fit.free, estimates + sign * step, strict=True))) for sign in (1, -1)]
    fall = 2 * fit.loglik - sum(float(mx.full_loglik(model, u, SITES)) for model in moved)
    assert fall == near(len(u) * step @ fit.J @ step, rel=1e-3)


@pytest.mark.slow
def test_derivatives_against_differences():
    model, step = model_named("gaussian_maxid"), 1e-4
    theta = np.array(model.values)

    def loglik(values, u=U):
        return mx.full_loglik(model.replace(**dict(zip(model.names, values, strict=True))), u, SITES)

    gradient, by_data = jax.jit(jax.grad(loglik, (0, 1)))(theta, U)
    moves = step * np.diag(theta)
    differences = [(loglik(theta + move) - loglik(theta - move)) / (2 * move.sum()) for move in moves]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5)
    assert by_data[0, 1] == near(
        (loglik(theta, U + step * (U == 0.5)) - loglik(theta, U - step * (U == 0.5))) / (2 * step), rel=1e-5
    )
    sums = FullLikelihood(model, Observations.of(U, SITES)).sums(theta, 2)
    np.testing.assert_allclose(jax.jit(jax.hessian(loglik))(theta), sums.hessian, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "count", "options", "message"),
    [
        ("general", 30, {}, "limited to 7 sites; got 30"),
        ("general", 3, {"cutoff": 1.5}, "all sites at once"),
        ("general", 3, {"weights": lambda distance: 1 / distance}, "all sites at once"),
        ("general", 3, {"devices": 1}, "one device"),
        ("padoan", 3, {}, "2 sites only"),
    ],
)
def test_what_it_cannot_honour_is_refused(name, count, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit(name, np.random.default_rng(0).random((20, count)), in_line(count), likelihood="full", **options)


def test_data_without_a_density_are_refused():
    with pytest.raises(mx.InputError, match="point mass"):
        mx.full_loglik(model_named("gaussian_maxid", c=1.0), U, SITES)
    with pytest.raises(mx.InputError, match="same place"):
        mx.full_loglik(model_named("general"), U, mx.Sites.from_xy([0.0, 1.0, 0.0]))
    with pytest.raises(mx.InputError, match="not finite"):
        mx.full_loglik(equal_model("general", -0.9), U, SITES)
    with pytest.raises(mx.InputError, match="limited to 7"):
        mx.full_loglik(model_named("general"), np.full((3, 8), 0.5), in_line(8))


def test_the_slopes_in_the_data_agree_with_differences():
    sites = scattered_sites(3)
    u = poisson_maxima(sites, 12, seed=1)
    u[2, 1] = np.nan
    model = model_named("gaussian_copula")
    likelihood = FullLikelihood(model, Observations.of(u, sites, censor=[0.0, 0.3, 0.2]))
    exact, nudged = (kind.value_slopes(likelihood, model.vector()) for kind in (FullLikelihood, Likelihood))
    np.testing.assert_allclose(exact, nudged, atol=1e-3 * np.abs(nudged).max())
