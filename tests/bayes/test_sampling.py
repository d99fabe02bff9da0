import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import softmax

import maxid_jax as mx
from maxid_jax import bayes
from maxid_jax.bayes import nuts
from maxid_jax.bayes.priors import LogDensity, support_of
from maxid_jax.bayes.problem import Problem, likelihood_of
from maxid_jax.bayes.sampling import _limit_notes
from maxid_jax.bayes.surrogate import fit_surrogate
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.parameters import Domain
from tests.bayes.data import SITES, boundary_fit, general_fit, padoan_fit, padoan_posterior, sample, simulated
from tests.bayes.oracle import legendre


@pytest.mark.slow
def test_the_defaults_converge_and_have_the_width_of_the_sandwich():
    posterior, fit = padoan_posterior(), padoan_fit()
    assert posterior.notes == ()
    assert {name: draws.shape for name, draws in posterior.samples.items()} == dict.fromkeys(fit.free, (4, 500))
    assert max(posterior.r_hat.values()) < 1.01
    assert min(posterior.ess_bulk.values()) > 1000
    # The range itself is too skewed for the delta method; the log variogram at a typical distance is not.
    distance, (scale, power) = fit.data.pairs.typical_distance, fit.params.values()
    slopes = np.array([-power / scale, np.log(distance / scale)])
    variogram = posterior.samples["smoothness"] * np.log(distance / posterior.samples["range"])
    assert variogram.std() == pytest.approx(np.sqrt(slopes @ fit.covariance.to_numpy() @ slopes), rel=0.1)
    assert posterior.samples["smoothness"].std() == pytest.approx(fit.stderr["smoothness"], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"sampler": "numpyro"}], ids=["default", "numpyro"])
def test_the_raw_posterior_matches_quadrature_under_priors_that_cut_it(options):
    """Both priors end within the posterior's bulk, and one is given on a reciprocal."""
    fit = padoan_fit()
    limits = {"range": (0.9 * fit.params["range"], 2.5 * fit.params["range"])}
    limits["smoothness"] = (fit.params["smoothness"] - 0.25, fit.params["smoothness"] + 0.02)
    priors = {"1/range": dist.Uniform(*(1 / end for end in limits["range"][::-1]))}
    priors["smoothness"] = dist.Uniform(*limits["smoothness"])
    posterior = sample(fit, priors=priors, adjustment="none", chains=2, draws=1000, **options)

    (ranges, first), (powers, second) = (legendre(*ends, 24) for ends in limits.values())
    likelihood = likelihood_of(fit)
    loglik = np.array([[likelihood.sums(np.array([a, b]), 1).value for b in powers] for a in ranges])
    weights = np.exp(loglik - loglik.max()) * np.outer(first / ranges**2, second)
    for name, values in {"range": ranges[:, None], "smoothness": powers}.items():
        mean = (weights * values).sum() / weights.sum()
        sd = np.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())
        assert posterior.samples[name].mean() == pytest.approx(mean, abs=3.5 * sd / posterior.ess_bulk[name] ** 0.5)
        assert posterior.samples[name].std() == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
def test_a_surrogate_is_used_and_its_error_does_not_reach_the_draws(monkeypatch):
    """The surrogate is tilted, which alone would move the mean by 0.4 standard deviations."""
    fit, options = padoan_fit(), {"adjustment": "none", "chains": 1, "draws": 1200}

    def tilted(density, mode, covariance, rng):
        found = fit_surrogate(density, mode, covariance, rng)
        points = rng.multivariate_normal(mode, covariance, 20)
        assert max(abs(density(z)[0] - density(z, found)[0]) for z in points) < 1e-3
        slope = 0.4 / np.sqrt(np.linalg.inv(density.target.adjustment.precision)[1, 1])
        linear = (found.powers * (found.powers.sum(axis=1) == 1)[:, None]) @ np.linalg.inv(found.whitening)[:, 1]
        return replace(found, coefficients=found.coefficients + slope * linear)

    monkeypatch.setattr(nuts, "fit_surrogate", tilted)
    monkeypatch.setattr(nuts, "_LARGEST_ERROR", np.inf)  # or so poor a surrogate would be given up
    draws = sample(fit, **options).samples["smoothness"]
    monkeypatch.setattr(nuts, "fit_surrogate", lambda *_: None)
    plain = sample(fit, **options).samples["smoothness"]
    assert draws.mean() == pytest.approx(plain.mean(), abs=0.17 * plain.std())
    assert draws.std() == pytest.approx(plain.std(), rel=0.12)


@pytest.mark.slow
def test_a_surrogate_that_fails_along_the_way_is_given_up(monkeypatch):
    def too_flat(*arguments):
        found = fit_surrogate(*arguments)
        return replace(found, coefficients=np.where(found.powers.any(axis=1), 0.5, 1.0) * found.coefficients)

    monkeypatch.setattr(nuts, "fit_surrogate", too_flat)
    draws = sample(padoan_fit(), draws=300).samples["smoothness"]
    assert draws.std() == pytest.approx(padoan_fit().stderr["smoothness"], rel=0.18)


@pytest.mark.slow
def test_a_fit_censored_by_site_has_a_posterior_as_wide_as_its_sandwich():
    fit = mx.fit("padoan", simulated("padoan"), SITES, censor=[0.0, 0.3, 0.5, 0.5, 0.7, 0.6])
    draws = sample(fit, draws=400).samples["smoothness"]
    assert draws.mean() == pytest.approx(fit.params["smoothness"], abs=0.4 * fit.stderr["smoothness"])
    assert draws.std() == pytest.approx(fit.stderr["smoothness"], rel=0.2)


@pytest.mark.slow
def test_a_narrow_prior_far_from_the_fit_is_found():
    priors = {"range": dist.LogNormal(np.log(5.0), 1e-3), "smoothness": dist.Uniform(0.0, 2.0)}
    posterior = sample(padoan_fit(), priors=priors, draws=300)
    assert np.log(posterior.samples["range"]).mean() == pytest.approx(np.log(5.0), abs=3e-4)
    assert np.log(posterior.samples["range"]).std() == pytest.approx(1e-3, rel=0.2)
    assert posterior.sample_stats["n_steps"].mean() < 12


@pytest.mark.slow
def test_an_estimate_on_the_boundary_gives_a_posterior_against_it():
    fit = boundary_fit()
    posterior = sample(fit, draws=200)
    beta = posterior.samples["beta"]
    assert posterior.divergences == 0
    assert min(posterior.ess_bulk.values()) > 50
    assert 0 < beta.min() < 0.1 * beta.std() < np.median(beta) < 1.3 * beta.std() < 0.3


def test_the_key_fixes_the_draws_and_the_unit_of_distance_does_not_matter():
    first, again, other = (sample(padoan_fit(), seed=seed, chains=2, draws=10, warmup=0) for seed in (1, 1, 2))
    assert np.array_equal(first.samples["range"], again.samples["range"])
    assert len(np.unique([first.samples["range"][:, -1], other.samples["range"][:, -1]])) == 4
    metres = mx.Sites.from_xy(1000 * SITES.coords)
    scaled = sample("padoan", simulated("padoan"), metres, seed=1, chains=2, draws=10, warmup=0)
    assert scaled.samples["range"] == pytest.approx(1000 * first.samples["range"], rel=1e-3)


def test_the_default_sampler_evaluates_the_likelihood_for_every_draw(monkeypatch):
    fit, seen, totals = padoan_fit(), {}, PairwiseLikelihood.totals

    def recorded(self, theta, order, moving=None):
        seen[tuple(np.round(theta, 9))] = order
        return totals(self, theta, order, moving)

    monkeypatch.setattr(PairwiseLikelihood, "totals", recorded)
    draws = sample(fit, adjustment="none", draws=200).samples
    # Order 0, the value alone, shows that the trajectories followed a surrogate.
    assert [seen.get(tuple(row)) for row in np.round(np.vstack(list(draws.values())).T, 9)] == [0] * 200


def test_short_chains_warn_and_report_progress():
    reports = []
    with pytest.warns(mx.MaxidWarning, match="effective sample size is not above 400 for range"):
        bayes.sample(
            jax.random.key(0), padoan_fit(), chains=2, draws=20, warmup=5, progress=lambda *at: reports.append(at)
        )
    assert reports == [(done, 50) for done in range(2, 51, 2)]


@pytest.mark.parametrize("name", ["default_priors", "adjusted_loglik", "numpyro_model", "start_values"])
def test_progress_can_be_turned_off_or_followed(name, capsys):
    reports = []
    getattr(bayes, name)(padoan_fit(), progress=False)
    getattr(bayes, name)(padoan_fit(), progress=lambda *at: reports.append(at))
    assert (reports, capsys.readouterr().err) == ([(1, 1)], "")


@pytest.mark.slow
def test_divergences_are_reported_under_a_prior_with_undeclared_attributes():
    wall = dist.ImproperUniform(dist.constraints.positive, (), ())
    wall.log_prob = lambda value: jax.numpy.where(value < 1.02 * padoan_fit().params["range"], 0.0, -np.inf)
    assert "were divergent" in " ".join(sample(padoan_fit(), priors={"range": wall}, draws=60).notes)


@pytest.mark.slow
def test_draws_that_pile_up_at_an_artificial_limit_are_reported():
    problem, spread = Problem.of(general_fit(1.0), None), np.abs(np.random.default_rng(0).normal(size=(500, 4)))

    def notes(alpha, beta):
        rows = np.column_stack([alpha, beta, 1 + spread[:, 2], 2 - 0.1 * spread[:, 3]])
        return " ".join(_limit_notes(problem, rows))

    assert notes(1 + spread[:, 0], spread[:, 1]) == ""
    assert "alpha reach about 0.02" in notes(0.02 * np.exp(spread[:, 0]), spread[:, 1])
    assert "beta reach about 12" in notes(1 + spread[:, 0], 12 - spread[:, 1])


def test_the_numpyro_model_is_the_priors_and_the_adjusted_likelihood():
    fit, values = padoan_fit(), {"range": 2.5, "smoothness": 0.9}
    raw = float(mx.pairwise_loglik(fit.model.replace(**values), simulated("padoan"), SITES))
    model = bayes.numpyro_model(fit, priors={"smoothness": dist.Normal(1.0, 0.5)}, adjustment="magnitude")
    median = 10 * fit.data.pairs.typical_distance
    expected = 2 / fit.trace * raw + stats.norm.logpdf(0.9, 1, 0.5) + stats.lognorm.logpdf(2.5, 6, scale=median)
    assert jax.jit(lambda at: log_density(model, (), {}, at)[0])(values) == pytest.approx(expected, rel=1e-8)

    loglik = bayes.adjusted_loglik(fit)
    hessian = jax.hessian(lambda at: loglik(dict(zip(fit.free, at, strict=True))))(np.array([*fit.params.values()]))
    assert np.linalg.inv(-hessian) == pytest.approx(fit.covariance.to_numpy(), rel=1e-3)
    assert loglik({"range": 2.0, "smoothness": 2.1}) == -np.inf
    with pytest.raises(mx.InputError, match="range, smoothness"):
        loglik({"range": 2.0})
    assert 0 < bayes.start_values(boundary_fit())["beta"] < 0.05


def test_an_angles_prior_is_read_round_the_circle():
    domain, prior = Domain(low=-np.inf, period=180.0), dist.Uniform(100.0, 170.0)
    assert support_of("angle", prior, domain, -30.0) == (-80.0, -10.0)
    assert LogDensity.of("angle", prior, domain)(-30.0) == pytest.approx(-np.log(70))
    assert support_of("angle", dist.Uniform(0.0, 180.0), domain, 5.0) == (-np.inf, np.inf)


def test_default_priors_follow_the_domains():
    correlation = {"name": "cauchy", "nugget": True, "anisotropy": True}
    model = mx.make_model("student_maxid", correlation=correlation)
    fit = replace(padoan_fit(), model=model, free=model.names)
    priors = bayes.default_priors(fit)
    assert set(priors) == {*model.names, "1/c"} - {"c"}
    for key, prior in priors.items():
        assert model.domains[key.removeprefix("1/")].contains(prior.icdf(np.array([0.001, 0.999]))).all(), key
    assert bayes.default_priors(fit, beside_point_mass=True)["1/c"].rate < priors["1/c"].rate


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"rang": dist.Normal()}}, "Did you mean 'range'"),
        ({"priors": {"range": 3.0}}, "fixed="),
        ({"priors": {"range": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"range": dist.Normal(np.zeros(2))}}, "one number"),
        ({"priors": {"range": dist.Normal(), "1/range": dist.Normal()}}, "not for both"),
        ({"priors": {"smoothness": dist.Uniform(3.0, 4.0)}}, "no mass between 0.02 and 2"),
        ({"priors": [dist.Normal()]}, "must map"),
        ({"adjustment": "curve"}, "Did you mean 'curvature'"),
        ({"point_mass": 0.5}, "no free parameter"),
        ({"point_mass": 1}, "point_mass"),
        ({"sampler": "numpiro"}, "Did you mean 'numpyro'"),
        ({"chains": 0}, "chains"),
        ({"draws": 2.5}, "draws"),
        ({"max_tree_depth": 20}, "at most 12"),
        ({"num_samples": 10}, "Unknown option 'num_samples'"),
        ({"cutoff": 1.0}, "A fit holds its data"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        sample(padoan_fit(), **options)


def test_bad_arguments_are_refused():
    data = simulated("padoan"), SITES
    with pytest.raises(mx.InputError, match="random key"):
        bayes.sample(0, "padoan", *data)
    with pytest.raises(mx.InputError, match="data and sites"):
        sample("padoan")
    with pytest.raises(mx.InputError, match="is fixed at 1, so it takes no prior"):
        sample("padoan", *data, fixed={"smoothness": 1.0}, priors={"smoothness": dist.Normal()})
    with pytest.raises(mx.InputError, match="Every parameter"):
        sample(replace(padoan_fit(), free=()))


def test_without_the_extra_the_message_says_what_to_install():
    script = """
import sys; sys.modules["numpyro"] = None
import maxid_jax as mx
from maxid_jax.workflows.bayesian import read_section
try: read_section({})
except mx.InputError as error: print(error)
from maxid_jax import bayes
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "pip install 'maxid-jax[bayes]'" in run.stdout
    assert "ImportError: Bayesian inference needs NumPyro: pip install 'maxid-jax[bayes]'" in run.stderr


@pytest.mark.slow
def test_a_full_likelihood_is_sampled_without_adjustment():
    sites, u = mx.Sites.from_xy(SITES.coords[:3]), simulated("gaussian_copula", 25)[:, :3]
    posterior = sample("gaussian_copula", u, sites, likelihood="full", fixed={"smoothness": 1.0}, draws=150, warmup=20)
    assert posterior.adjustment == "none"
    grid, scores = np.linspace(-2, 4, 200), stats.norm.ppf(u)
    loglik = [
        stats.multivariate_normal.logpdf(scores, cov=np.exp(-sites.distances() / np.exp(at))).sum() for at in grid
    ]
    weights = softmax(loglik + stats.norm.logpdf(grid, np.log(10 * posterior.fit.data.pairs.typical_distance), 6))
    sd, draws = np.sqrt(weights @ (grid - weights @ grid) ** 2), np.log(posterior.samples["range"])
    assert draws.mean() == pytest.approx(weights @ grid, abs=3.5 * sd / posterior.ess_bulk["range"] ** 0.5)
    assert draws.std() == pytest.approx(sd, rel=0.3)


@pytest.mark.slow
def test_a_nugget_and_an_angle_need_nothing_special():
    model = mx.make_model("padoan", correlation={"nugget": True, "anisotropy": True}, range=2.0, ratio=4.0, angle=88.0)
    u = mx.simulate(jax.random.key(0), model.replace(nugget=0.0), SITES, n=300)
    posterior = sample(model, u, SITES, fixed={"smoothness": 1.0}, draws=200)
    turns = (posterior.samples["angle"] - 88 + 90) % 180 - 90
    assert abs(turns.mean()) < 3 * turns.std() < 45
    assert posterior.samples["angle"].std() == pytest.approx(turns.std())
    assert posterior.samples["nugget"].min() > 0
    assert posterior.divergences == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fixed"), [("brown_resnick", {}), ("smith", {}), ("magnitude_dependent", {"alpha": 2.0, "beta": 1.0})]
)
def test_the_models_beyond_the_paper_need_nothing_special(name, fixed):
    u = mx.simulate(jax.random.key(0), mx.make_model(name, range=1.0, **fixed), SITES, n=100)
    fit = mx.fit(name, u, SITES, fixed=fixed)
    posterior = sample(fit, draws=60, warmup=20)
    lower, upper = np.quantile(posterior.samples["range"], [0.02, 0.98])
    assert lower < fit.params["range"] < upper
    assert posterior.divergences <= 1
    row = mx.joint_risk(posterior, SITES.select([0, 1]), 0.9).iloc[0]
    assert row["lower"] < row["probability"] < row["upper"]
