"""TensorFlow Probability as a host for our models, and as an independent check of our special functions."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.margins import gev
from maxid_jax.numerics.bessel import bessel_complement
from maxid_jax.numerics.radial import Student

SITES = mx.Sites.from_xy([[0, 0], [1, 0], [0, 0.5]])


@pytest.fixture(scope="module")
def tfp():
    try:
        from tensorflow_probability.substrates import jax as substrate

        assert substrate.distributions.Normal
    except Exception as error:
        pytest.skip(f"TensorFlow Probability does not import: {error}")
    return substrate


@pytest.mark.slow
def test_a_broken_nightly_breaks_only_its_own_module(tmp_path):
    (tmp_path / "tensorflow_probability.py").write_text("raise AttributeError('jax has moved on')")
    program = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import maxid_jax as mx
[getattr(mx, name) for name in mx.__all__]
try:
    import maxid_jax.tfp
except ImportError as error:
    print(error)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "jax has moved on" in run.stdout


@pytest.mark.slow
def test_the_density_and_the_draws_of_a_gaussian_copula(tfp):
    from maxid_jax.tfp import ModelAtSites

    law, rho = ModelAtSites(mx.make_model("gaussian_copula", range=2.0), SITES), np.exp(-SITES.distances() / 2)
    u = law.sample((40, 50), seed=jax.random.key(0))
    assert (u.shape, tuple(law.event_shape), tuple(law.batch_shape)) == ((40, 50, 3), (3,), ())
    z = stats.norm.ppf(u)
    np.testing.assert_allclose(np.corrcoef(z.reshape(-1, 3).T), rho, atol=0.05)
    wanted = stats.multivariate_normal(cov=rho).logpdf(z[:2, :3]) - stats.norm.logpdf(z[:2, :3]).sum(axis=-1)
    np.testing.assert_allclose(law.log_prob(u[:2, :3]), wanted, rtol=1e-8)
    assert law.log_prob(np.array([0.2, 1.5, 0.3])) == -np.inf
    with pytest.raises(mx.InputError, match="adjusted_pairwise_log_prob"):
        ModelAtSites(law.model, mx.Sites.from_xy(np.arange(8.0)[:, None])).log_prob(np.full(8, 0.5))


@pytest.mark.slow
def test_a_joint_model_with_the_adjusted_likelihood_has_the_sandwich_spread(tfp):
    from maxid_jax.tfp import ModelAtSites

    sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(10, 2)))
    u = ModelAtSites(mx.make_model("gaussian_copula", range=2.0), sites).sample(200, seed=jax.random.key(0))
    fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})

    @tfp.distributions.JointDistributionCoroutineAutoBatched
    def joint():
        log_range = yield tfp.distributions.Normal(jnp.float64(0), jnp.float64(2), name="log_range")
        law = ModelAtSites(fit.model.replace(range=jnp.exp(log_range)), sites)
        yield tfp.experimental.distributions.IncrementLogProb(law.adjusted_pairwise_log_prob(fit), name="data")

    posterior = joint.experimental_pin(data=jnp.zeros(0))
    kernel = tfp.mcmc.HamiltonianMonteCarlo(posterior.unnormalized_log_prob, step_size=0.04, num_leapfrog_steps=3)
    start = jnp.log(fit.params["range"])
    draws = tfp.mcmc.sample_chain(300, start, kernel=kernel, trace_fn=None, seed=jax.random.key(1))
    assert 0.7 < np.exp(draws).std() / fit.stderr["range"] < 1.4


def with_derivatives(function, *at):
    at = tuple(map(jnp.float64, at))
    value, slopes = jax.jit(jax.value_and_grad(function, range(len(at))))(*at)
    return np.array([value, *slopes])


@pytest.mark.slow
@pytest.mark.parametrize("part", ["log_cdf", "log_prob"])
def test_gev(tfp, part):
    def theirs(x, loc, scale, shape):
        return getattr(tfp.distributions.GeneralizedExtremeValue(loc, scale, shape), part)(x)

    ours = {"log_cdf": gev.logcdf, "log_prob": gev.logpdf}[part]
    # TFP's derivative in the shape is wrong at exactly 0.
    for at in [(2.0, 0.5, 1.5, 0.3), (-1.0, 0.0, 2.0, -0.4), (7.0, 1.0, 1.0, 0.01)]:
        np.testing.assert_allclose(with_derivatives(ours, *at), with_derivatives(theirs, *at), rtol=1e-9)


@pytest.mark.slow
def test_student_t(tfp):
    def ours(z, df):
        return Student(df).log_tail(z)

    def theirs(z, df):
        return jnp.log(tfp.distributions.StudentT(df, jnp.float64(0), jnp.float64(1)).cdf(-z))

    for at in [(0.3, 2.5), (4.0, 7.0), (25.0, 1.2), (6.0, 60.0)]:
        np.testing.assert_allclose(with_derivatives(ours, *at), with_derivatives(theirs, *at), rtol=1e-7)


@pytest.mark.slow
def test_bessel(tfp):
    def ours(x, order):
        return 1 - bessel_complement(order, jnp.log(x))

    @jax.jit
    def theirs(x, order):
        size = (1 - order) * jnp.log(2.0) + order * jnp.log(x) - jax.scipy.special.gammaln(order) - x
        return jnp.exp(size) * tfp.math.bessel_kve(order, x)

    for x, order in np.array([(0.4, 0.3), (2.0, 1.0), (6.0, 2.7), (15.0, 12.0)]):
        # TFP has no derivative in the order, so that one is a central difference.
        in_order = (theirs(x, order + 1e-5) - theirs(x, order - 1e-5)) / 2e-5
        wanted = [*with_derivatives(theirs, x, order)[:2], in_order]
        np.testing.assert_allclose(with_derivatives(ours, x, order), wanted, rtol=1e-6)
