import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.observations import Observations
from tests.cases import MODELS, REFERENCE, assert_logpdf_close, in_bulk, model_named, poisson_maxima, scattered_sites

SITES = scattered_sites(5)
U = poisson_maxima(SITES, 60, seed=1)
U[3, 1] = U[7] = np.nan
U[10, :2] = U[10, 2]
PAIRS = list(itertools.combinations(range(5), 2))


def by_hand(model, weights):
    distance = SITES.distances()
    return sum(
        weights[i, j] * np.nansum(in_bulk(model.pair_logpdf, U[:, i], U[:, j], distance[i, j])) for i, j in PAIRS
    )


@pytest.mark.parametrize("name", ["general", "student_maxid", "padoan"])
def test_one_term_is_the_reference_density(name):
    for row in pd.read_csv(REFERENCE / "pair_values.csv").query("model == @name").itertuples():
        model = mx.make_model(name, **{key: getattr(row, key) for key in MODELS[name]})
        loglik = mx.pairwise_loglik(model, [[row.u1, row.u2]], mx.Sites.from_xy([0, row.distance]))
        assert_logpdf_close(loglik, [row.logpdf])


def test_cutoff_weights_and_missing_values():
    model, distance = model_named("general"), SITES.distances()
    weights = np.exp(-distance)
    assert mx.pairwise_loglik(model, U, SITES, cutoff=0.7) == pytest.approx(by_hand(model, distance < 0.7))
    for given in (weights, np.triu(weights), weights[np.triu_indices(5, 1)], lambda h: np.exp(-h)):
        assert mx.pairwise_loglik(model, U, SITES, weights=given) == pytest.approx(by_hand(model, weights))


def test_columns_are_matched_by_name_and_weights_follow_the_sites():
    model, weights, order = model_named("padoan"), np.add.outer(np.arange(5.0), np.arange(5.0)), [3, 0, 4, 1, 2]
    shuffled = pd.DataFrame(U, columns=SITES.names).iloc[:, order]
    named = pd.DataFrame(weights, SITES.names, SITES.names).iloc[::-1, order]
    for given in (weights, named):
        assert mx.pairwise_loglik(model, shuffled, SITES, weights=given) == pytest.approx(by_hand(model, weights))


@pytest.mark.parametrize("name", ["padoan", "gaussian_copula"])
def test_censored_terms_are_derivatives_of_the_copula(name):
    model, sites, h = model_named(name), mx.Sites.from_xy([0, 0.4]), 1e-5
    corner, low, high = np.exp(-in_bulk(model.pair_exponent, 0.2, [0.2, 0.6 - h, 0.6 + h], 0.4))
    expected = np.log(corner) + 2 * np.log((high - low) / (2 * h)) + in_bulk(model.pair_logpdf, 0.3, 0.6, 0.4)[0]
    u = [[0.01, 0.2], [0.1, 0.6], [0.6, 1e-9], [0.3, 0.6]]
    assert mx.pairwise_loglik(model, u, sites, censor=0.2) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("name", "changes"), [(name, {}) for name in MODELS] + [("general", {"beta": 0.0})])
def test_gradient_and_hessian_match_differences(name, changes):
    model = model_named(name, smoothness=0.8, **changes)
    likelihood = PairwiseLikelihood(model, Observations.of(U, SITES))
    theta = np.array(list(model.all_params.values()))
    exact = likelihood.sums(theta, 2)
    for i, step in enumerate(1e-4 * np.eye(len(theta))):
        # One-sided, so that β = 0 is tested from within its range.
        moved, rule = [likelihood.sums(theta + n * step, 1) for n in range(4)], np.array([-11, 18, -9, 2]) / 6e-4
        assert exact.scores[:, i].sum() == pytest.approx(rule @ [sums.value for sums in moved], rel=1e-5, abs=1e-4)
        differences = rule @ [sums.scores.sum(axis=0) for sums in moved]
        np.testing.assert_allclose(exact.hessian[i], differences, rtol=1e-4, atol=1e-3)


def test_jax_transformations_agree_with_the_plain_density():
    model, distance = model_named("padoan"), SITES.distances()

    def plain(model, u):
        first, second = np.transpose(PAIRS)
        return jax.numpy.nansum(model.pair_logpdf(u[:20, first], u[:20, second], distance[first, second]))

    def fast(model, u):
        return mx.pairwise_loglik(model, u[:20], SITES)

    for transform in (jax.grad, jax.hessian, lambda f: jax.grad(f, argnums=1)):
        got, expected = (jax.tree.leaves(jax.jit(transform(f))(model, U)) for f in (fast, plain))
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9)
    stacked = jax.tree.map(lambda leaf: leaf * np.array([1.0, -1.0]), model)
    np.testing.assert_allclose(jax.vmap(fast, (0, None))(stacked, U), [fast(model, U), np.nan])


def test_the_gradient_of_a_face_has_only_its_own_parameters():
    face = jax.grad(mx.pairwise_loglik)(model_named("extremal_t"), U, SITES)
    whole = jax.grad(mx.pairwise_loglik)(mx.make_model("general", alpha=4.0, beta=0.0), U, SITES)
    assert list(face.params) == ["alpha", "range", "smoothness"]
    # The face has a closed form, and the whole model reads tables that are good to 1e-6.
    np.testing.assert_allclose(face.values, [whole.params[name] for name in face.params], rtol=1e-6)


def test_values_in_the_point_mass_are_refused():
    with pytest.raises(mx.InputError, match=r"c must exceed -log\(min u\)"):
        mx.pairwise_loglik(model_named("student_maxid", c=2.0), U, SITES)


@pytest.mark.parametrize("name", ["general", "student_maxid"])
def test_likelihood_gradient_and_hessian_lower_for_cuda_without_the_host(name):
    model = model_named(name)
    likelihood = PairwiseLikelihood(model, Observations.of(U, SITES))

    def loglik(at):
        return likelihood.loglik(jax.numpy.stack(at.values))

    everything = jax.jit(lambda at: (jax.value_and_grad(loglik)(at)[0], jax.tree.leaves(jax.hessian(loglik)(at))))
    text = jax.export.export(
        jax.jit(lambda *leaves: everything(jax.tree.structure(model).unflatten(leaves))), platforms=["cuda"]
    )(*model.values).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "custom_call" not in text


@pytest.mark.parametrize("name", ["schlather", "extremal_t"])
def test_closed_forms_on_merged_censored_terms_lower_for_cuda_without_the_host(name):
    model = model_named(name)
    score = PairwiseLikelihood(model, Observations.of(U, SITES, censor=[0.5, 0.6, 0.0, 0.5, 0.9])).value_and_score()
    text = jax.export.export(jax.jit(lambda theta: score(theta)), platforms=["cuda"])(model.vector()).mlir_module()
    assert "callback" not in text
    assert "custom_call" not in text


def test_working_memory_does_not_grow_with_the_terms():
    model = model_named("padoan")

    def temporary_bytes(replicates):
        data = Observations.of(np.random.default_rng(0).random((replicates, 40)), scattered_sites(40))
        score = PairwiseLikelihood(model, data).value_and_score()
        compiled = jax.jit(type(score).__call__).lower(score, model.vector()).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(4000) == temporary_bytes(10)


def test_censoring_levels_may_differ_by_site():
    model, sites, h = model_named("padoan"), mx.Sites.from_xy([0, 0.4, 0.5], ["a", "b", "c"]), 1e-5

    def cdf(u1, u2, distance):
        return np.exp(-in_bulk(model.pair_exponent, u1, u2, distance)[0])

    def given(level, u, distance):
        return (cdf(level, u + h, distance) - cdf(level, u - h, distance)) / (2 * h)

    u = pd.DataFrame([[0.1, 0.5, 0.05]], columns=sites.names)
    expected = np.log(cdf(0.2, 0.7, 0.4) * given(0.2, 0.05, 0.5) * given(0.7, 0.05, 0.1))
    assert mx.pairwise_loglik(model, u, sites, censor=[0.2, 0.7, 0]) == pytest.approx(expected, abs=1e-6)
    named, turned = {"b": 0.7, "a": 0.2}, u.iloc[:, ::-1]
    assert mx.pairwise_loglik(model, turned, sites, censor=named) == pytest.approx(expected, abs=1e-6)
    data = Observations.of(turned, sites, censor=pd.Series(named))
    assert Observations.from_dict(data.to_dict()).same_as(Observations.of(u, sites, censor=named))
    assert not data.same_as(data.with_censor([0.2, 0.7, 0.0]))
    assert PairwiseLikelihood(model, data).independent_loglik() == pytest.approx(2 * np.log(0.2 * 0.7))
    for wrong in ([0.2, 0.7, 0.0], [0.2, 0.7], {"d": 0.2}, {"a": 1.0}, {"a": np.nan}):
        with pytest.raises(mx.InputError, match="censor"):
            Observations.of(turned, sites, censor=wrong)


@pytest.mark.parametrize(("name", "alpha", "beta"), [("general", 0.02, 12.0), ("kappa1", 0.97, 4.0)])
def test_the_hessian_is_steady_where_the_amplitudes_fall_abruptly(name, alpha, beta):
    model = mx.make_model(name, alpha=alpha, beta=beta)
    likelihood, theta = PairwiseLikelihood(model, Observations.of(U, SITES)), model.vector()
    sums = likelihood.sums(theta, 2)
    up, down = ([likelihood.totals(at, 1).scores[0] for at in theta + sign * np.diag(theta)] for sign in (3e-4, -3e-4))
    scale = np.sqrt(np.abs(np.diag(sums.hessian)) + np.diag(sums.outer))
    error = (sums.hessian - np.subtract(up, down) / (6e-4 * theta)[:, None]) / np.outer(scale, scale)
    assert np.abs(error).max() < 5e-3
