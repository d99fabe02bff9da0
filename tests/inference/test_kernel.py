"""Exact second derivatives, threads, an accelerator's blocks and JAX's local settings."""

import io
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.inference.likelihoods import blocks, distinct, placement
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.observations import Observations
from tests.cases import gaussian_copula_draws, model_named, poisson_maxima, scattered_sites

SITES = scattered_sites(5)
U = poisson_maxima(SITES, 60, seed=1)


def as_matrix(hessian):
    leaves = jax.tree.leaves(hessian)
    return np.reshape(leaves, (round(len(leaves) ** 0.5), -1))


def assert_same_hessian(found, expected, tolerance):
    scale = np.sqrt(np.abs(np.diag(expected)))
    assert np.abs((found - expected) / np.outer(scale, scale)).max() < tolerance


@pytest.mark.parametrize("name", ["general", "extremal_t", "padoan"])
def test_j_is_the_hessian_of_the_public_likelihood(name):
    u = poisson_maxima(SITES, 200, seed=2, df=4.0)
    fit = mx.fit(name, u, SITES)
    assert_same_hessian(-len(u) * fit.J, as_matrix(jax.hessian(mx.pairwise_loglik)(fit.model, u, SITES)), 1e-10)


def assert_j_is_the_hessian(fit):
    places = np.ix_(*[[fit.model.names.index(name) for name in fit.free]] * 2)
    expected = as_matrix(jax.hessian(lambda model: mx.pairwise_loglik(replace(fit, model=model)))(fit.model))[places]
    assert np.isfinite(expected).all()
    assert_same_hessian(-fit.n_replicates * fit.J, expected, 1e-8)


@pytest.mark.parametrize("name", ["general", "student_maxid"])
def test_j_is_the_hessian_on_the_monthly_gusts(knmi, name):
    u, sites = pd.read_csv(knmi / "uniform_monthly.csv"), mx.read_sites(knmi / "stations.csv")
    assert_j_is_the_hessian(mx.fit(name, u, sites, cutoff=100))


@pytest.mark.filterwarnings("ignore:The fit of")
@pytest.mark.parametrize(
    ("name", "fixed", "censor"),
    [
        ("general", {"alpha": 0.02}, None),
        ("general", {"alpha": 100.0}, 0.5),
        ("general", {"beta": 12.0}, None),
        ("general", {"smoothness": 0.05}, None),
        ("student_maxid", {"df": 0.5}, None),
    ],
)
def test_j_is_the_hessian_at_the_corners_of_the_search(name, fixed, censor):
    u = poisson_maxima(SITES, 60, seed=1, df=fixed.get("df"))
    assert_j_is_the_hessian(mx.fit(name, u, SITES, fixed=fixed, censor=censor))


def test_j_is_the_hessian_on_a_boundary_and_in_one_step():
    # The data come from sites on a line, so at these the dependence fades faster than any smoothness allows.
    bent = mx.Sites.from_xy([[0.0, 0.0], [0.55, 0.84], [1.1, 0.0]])
    maxima = -np.log(-np.log(gaussian_copula_draws(mx.Sites.from_xy([0.0, 1.0, 2.0]), 150, seed=1, range=10.0)))
    for one_step in (False, True):
        fit = mx.fit("padoan", maxima, bent, margins=mx.fit_margins(maxima), one_step=one_step)
        assert fit.at_boundary == ("smoothness",)
        assert_j_is_the_hessian(fit)


def test_j_is_the_hessian_of_the_full_likelihood():
    u, sites = U[:, :2], mx.Sites.from_xy(SITES.coords[:2])
    fit = mx.fit("padoan", u, sites, likelihood="full", fixed={"smoothness": 1.0})
    expected = jax.hessian(lambda at: mx.pairwise_loglik(fit.model.replace(range=at), u, sites))(fit.model.range)
    assert -len(u) * fit.J.item() == pytest.approx(float(expected), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "lowest"), [("student_maxid", 1e-12), pytest.param("student_copula", 1e-39, marks=pytest.mark.slow)]
)
def test_the_hessian_is_right_at_the_fewest_degrees_of_freedom(name, lowest):
    model, u = model_named(name, df=0.5), U.copy()
    u[0, :2], u[1, :2] = (lowest, 1 - 1e-15), (1 - 1e-15, 1 - 1e-16)
    likelihood, theta = PairwiseLikelihood(model, Observations.of(u, SITES)), model.vector()
    up, down = ([likelihood.totals(at, 1).scores[0] for at in theta + sign * np.diag(theta)] for sign in (1e-4, -1e-4))
    differences = np.subtract(up, down) / (2e-4 * theta)[:, None]
    assert_same_hessian(as_matrix(jax.hessian(mx.pairwise_loglik)(model, u, SITES)), differences, 1e-4)


@pytest.mark.parametrize(("name", "grain"), [("padoan", 8), ("general", 10**9)])
def test_derivatives_in_the_data_agree_with_differences(name, grain):
    model, u = model_named(name), (np.floor(U * grain) + 0.5) / grain
    u[3, 1] = np.nan
    theta, direction = model.vector(), np.random.default_rng(0).normal(size=u.shape)

    def at(step):
        return PairwiseLikelihood(model, Observations.of(u ** np.exp(-step * direction), SITES))

    found, (up, down) = at(0).data_derivatives(theta), (at(step).sums(theta, 1) for step in (1e-5, -1e-5))
    bend = (at(1e-5).data_derivatives(theta).gradient - at(-1e-5).data_derivatives(theta).gradient) / 2e-5
    assert (found.gradient * direction).sum() == pytest.approx((up.value - down.value) / 2e-5, rel=1e-5)
    by_row = np.einsum("rsk,rs->rk", found.slopes, direction)
    np.testing.assert_allclose(by_row, (up.scores - down.scores) / 2e-5, atol=1e-5 * np.abs(by_row).max())
    np.testing.assert_allclose(found.curvature @ direction.ravel(), bend.ravel(), atol=1e-5 * np.abs(bend).max())


@pytest.mark.parametrize(("groups", "grain", "censor"), [(60, 10**9, None), (3, 5, None), (3, 10**9, 0.7)])
def test_rows_in_groups_have_the_sums_of_each_groups_own_model(groups, grain, censor):
    model = mx.make_model("padoan", correlation={"range_covariates": {"time": 2000}}, range_time=0.02)
    years, u = 2000 + 60 // groups * (np.arange(60) % groups), (np.floor(U * grain) + 0.5) / grain
    covariates = pd.DataFrame({"time": years})
    likelihood = PairwiseLikelihood(model, Observations.of(u, SITES, censor=censor, time_covariates=covariates))
    sums, slopes = likelihood.sums(model.vector(), 2), likelihood.value_slopes(model.vector())
    value, hessian = 0.0, np.zeros((3, 3))
    for year in np.unique(years):
        then, rows, lapse = model.at(year), years == year, year - 2000
        own = PairwiseLikelihood(then, Observations.of(u[rows], SITES, censor=censor))
        part, size = own.sums(then.vector(), 2), float(then.range)
        # The chain rule through range × exp(range_time × lapse), at range = 1.
        chain = np.array([[size, 0, size * lapse], [0, 1, 0]])
        bend = part.scores[:, 0].sum() * size * lapse * np.array([[0, 0, 1], [0, 0, 0], [1, 0, lapse]])
        value, hessian = value + part.value, hessian + chain.T @ part.hessian @ chain + bend
        np.testing.assert_allclose(sums.scores[rows], part.scores @ chain, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(slopes[rows], own.value_slopes(then.vector()) @ chain, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(sums.hessian, hessian, rtol=1e-9)
    traced = jax.jit(lambda at: mx.pairwise_loglik(at, u, SITES, censor=censor, time_covariates=covariates))(model)
    assert [sums.value, float(traced)] == pytest.approx([value, value], rel=1e-12)


def test_threads_that_share_a_likelihood_get_the_results_of_one_thread():
    model = model_named("general")
    jobs = [(model.vector() * (1 + n % 5 / 50), 1 + n % 2) for n in range(20)]
    alone, shared = (PairwiseLikelihood(model, Observations.of(U, SITES)) for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda job: shared.sums(*job), jobs))
    for job, sums in zip(jobs, together, strict=True):
        jax.tree.map(np.testing.assert_array_equal, sums, alone.sums(*job))


def test_fits_in_threads_are_those_of_one_thread():
    def fitted(seed):
        fit = mx.fit(["general", "padoan"][seed % 2], poisson_maxima(SITES, 100, seed, df=4.0), SITES, progress=False)
        return fit.params, fit.J.tolist(), fit.K.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fitted, range(6))) == list(map(fitted, range(6)))


@pytest.mark.parametrize("censor", [None, 0.6])
def test_an_accelerators_blocks_give_the_same_sums(censor, monkeypatch):
    u = np.random.default_rng(0).random((60_000, 5)) ** 0.5
    model, data = model_named("padoan"), Observations.of(u, SITES, censor=censor)
    theta = model.vector()

    def results():
        likelihood = PairwiseLikelihood(model, data)
        traced = jax.jit(lambda score: score(theta))(likelihood.value_and_score())
        return likelihood, (likelihood.sums(theta, 2), traced)

    expected = results()[1]
    monkeypatch.setattr(blocks, "on_cpu", lambda: False)
    likelihood, found = results()
    assert [len(listing.steps) for listing in likelihood.terms.batches[0].listings] == [1 << 19] * 2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9), found, expected)


def test_an_evaluation_lists_no_terms_and_waits_once(monkeypatch):
    monkeypatch.setattr(distinct, "_BATCH", 120)
    monkeypatch.setattr(placement, "_KEPT", 150)
    model, waits, fetch = model_named("padoan"), [], jax.device_get
    likelihood = PairwiseLikelihood(model, Observations.of(U, SITES))
    expected = likelihood.totals(model.vector(), 1).value
    monkeypatch.delattr(distinct.DistinctTerms, "_batch")
    monkeypatch.setattr(jax, "device_get", lambda tree: waits.append(tree) or fetch(tree))
    assert likelihood.totals(model.vector(), 1).value == expected
    assert [len(wait) for wait in waits] == [5]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(waits))


SCRIPT = """
import jax, numpy as np, maxid_jax as mx
from tests.cases import poisson_maxima, scattered_sites
with jax.enable_x64():
    sites = scattered_sites(5)
    print(mx.fit("padoan", poisson_maxima(sites, 600, seed=1), sites).loglik)
    print(np.asarray(mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=3000)).mean())
    fit = mx.fit("padoan", poisson_maxima(sites, 100, seed=1), sites, margins="ranks")
    print(mx.profile(fit, "range").interval()[0], mx.bootstrap(jax.random.key(0), fit, n=4).stderr["range"])
    print(mx.change_test(fit).p_value, mx.exceedance_probability(fit, u=0.9, at_least="half"))
    print(mx.bayes.sample(jax.random.key(0), fit, chains=2, draws=8, warmup=0).samples["range"].mean())
"""


@pytest.mark.slow
def test_it_works_inside_enable_x64_with_float64_off_elsewhere():
    environment = {**os.environ, "JAX_ENABLE_X64": "0", "PJRT_NPROC": "2"}
    program = SCRIPT + "assert jax.numpy.ones(1).dtype == np.float32"
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    with redirect_stdout(io.StringIO()) as here, warnings.catch_warnings(action="ignore"):
        exec(SCRIPT, {})
    assert len(found := list(map(float, done.stdout.split()))) == 7
    assert found == pytest.approx(list(map(float, here.getvalue().split())), rel=1e-12)
