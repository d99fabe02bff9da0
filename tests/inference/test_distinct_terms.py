"""The fit's way to the likelihood, through merged terms and closed forms, against the plain sum."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax.inference.likelihoods import distinct, placement
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.observations import Observations
from tests.cases import in_bulk, model_named, poisson_maxima, scattered_sites

SITES = scattered_sites(5)
LEVELS = [None, 0.6, [0.3, 0.0, 0.8, 0.5, 0.999]]
MODEL = model_named("padoan", range=2.0, smoothness=0.8)


def data_with(seed, grain, censor, rows=40):
    u = poisson_maxima(SITES, rows, seed)
    u = (np.floor(u * grain) + 0.5) / grain
    u[np.random.default_rng(seed).random(u.shape) < 0.1] = np.nan
    return Observations.of(u, SITES, censor=censor, weights=lambda distance: np.exp(-distance))


def padoan_cdf(theta, u1, u2, distance):
    x, y, gamma = -jnp.log(u1), -jnp.log(u2), (distance / theta[0]) ** theta[1]
    r = [jnp.sqrt(t**2 + gamma) for t in (x, y, 0, x - y)]
    return jnp.exp((r[0] + r[1] - r[2] - r[3]) / 2 - x - y)


@jnp.vectorize
def _term(range_, smoothness, y1, y2, low1, low2, distance):
    at = (range_, smoothness), jnp.exp(-jnp.exp(-y1)), jnp.exp(-jnp.exp(-y2)), distance
    first, second = jax.grad(padoan_cdf, 1), jax.grad(padoan_cdf, 2)
    cases = jnp.array([[jax.grad(first, 2)(*at), first(*at)], [second(*at), padoan_cdf(*at)]])
    return jnp.log(cases[low1.astype(int), low2.astype(int)])


@jax.jit
def by_definition(theta, y, low, first, second, distance, weight):
    """Each replicate's gradient, and the derivatives of the total."""

    def rows(theta, y):
        present, y = ~jnp.isnan(y), jnp.nan_to_num(y)
        terms = _term(*theta, y[:, first], y[:, second], low[:, first], low[:, second], distance)
        return (terms * present[:, first] * present[:, second]) @ weight

    def total(theta, y):
        return rows(theta, y).sum()

    slopes = jax.jacfwd(jax.grad(total, 1))(theta, y)
    return total(theta, y), jax.jacfwd(rows)(theta, y), jax.jacfwd(jax.jacfwd(total))(theta, y), slopes


@given(
    seed=st.integers(0, 99),
    grain=st.sampled_from([3, 10, 10**9]),
    censor=st.sampled_from(LEVELS),
    batch=st.sampled_from([40, 130, 1 << 21]),
)
def test_sums_are_those_of_the_plain_terms(seed, grain, censor, batch):
    data, theta = data_with(seed, grain, censor), MODEL.vector()
    pairs, y = data.pairs, -np.log(-np.log(np.maximum(data.u, data.levels)))
    expected = by_definition(theta, y, data.u <= data.levels, pairs.first, pairs.second, pairs.distance, pairs.weight)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(distinct, "_BATCH", batch)
        patch.setattr(placement, "_KEPT", 100)
        likelihood = PairwiseLikelihood(MODEL, data)
        totals, sums, slopes = likelihood.totals(theta, 1), likelihood.sums(theta, 2), likelihood.value_slopes(theta)
    assert sums.value == totals.value == pytest.approx(float(expected[0]), rel=1e-10)
    np.testing.assert_allclose(sums.scores, expected[1], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(totals.scores[0], expected[1].sum(axis=0), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(sums.hessian, expected[2], rtol=0, atol=1e-10 * np.abs(expected[2]).max())
    np.testing.assert_allclose(slopes, expected[3], rtol=0, atol=1e-10 * np.abs(expected[3]).max())


def test_each_distinct_term_is_computed_once():
    data = data_with(0, 10, 0.6, rows=3000)
    u = np.maximum(data.u, 0.6)
    found = {(i, j, *row) for i, j in itertools.combinations(range(5), 2) for row in u[:, [i, j]] if row.sum() > 0}
    assert PairwiseLikelihood(MODEL, data).terms.count == len(found)


@pytest.mark.parametrize("censor", LEVELS)
@pytest.mark.parametrize("batch", [50_000, 1 << 21])
def test_a_sketch_is_nearer_to_the_whole_than_a_random_sample_of_its_size(censor, batch, monkeypatch):
    monkeypatch.setattr(distinct, "_BATCH", batch)
    whole, theta = PairwiseLikelihood(MODEL, data_with(0, 10**9, censor, rows=25_000)), MODEL.vector()
    sketch = whole.sketch()
    share = sketch.terms.count / whole.terms.count
    true, found = whole.totals(theta, 2), sketch.totals(theta, 2)
    error = (found.scores.sum(axis=0) - true.scores.sum(axis=0)) ** 2
    random = np.diag(true.outer) * whole.unit * (1 / share - 1)
    assert share < 0.3 and (error < random / 4).all()
    np.testing.assert_allclose(found.hessian, true.hessian, atol=0.03 * np.abs(true.hessian).max())
    assert PairwiseLikelihood(MODEL, data_with(0, 30, censor, rows=25_000)).sketch() is None


@pytest.mark.parametrize("censor", LEVELS[:2])
@pytest.mark.parametrize("grain", [30, 10**9])
def test_the_traced_likelihood_agrees_over_many_blocks(grain, censor):
    likelihood, theta = PairwiseLikelihood(MODEL, data_with(1, grain, censor, rows=5000)), MODEL.vector()
    sums, (value, score) = likelihood.sums(theta, 1), likelihood.value_and_score()(jnp.asarray(theta))
    assert float(value) == pytest.approx(sums.value, rel=1e-11)
    assert likelihood.totals(theta, 0).value == pytest.approx(sums.value, rel=1e-11)
    np.testing.assert_allclose(score, sums.scores.sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize(("name", "moving"), [("extremal_t", [0, 2, 3]), ("schlather", [2, 3])])
def test_closed_forms_agree_with_the_general_tables(name, moving):
    model = model_named(name, smoothness=0.8)
    likelihood, block = PairwiseLikelihood(model, data_with(2, 10**9, None)), np.ix_(moving, moving)
    closed, general = likelihood.totals(model.vector(), 2, moving), likelihood.sums(model.vector(), 2)
    assert not closed.scores[:, 1].any()
    assert closed.value == pytest.approx(general.value, rel=1e-8)
    np.testing.assert_allclose(closed.scores[:, moving], general.scores[:, moving], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(closed.hessian[block], general.hessian[block], rtol=1e-5)


@pytest.mark.parametrize("alpha", [0.3, 1.0, 25.0])
def test_closed_forms_give_the_censored_terms_of_the_general_model(alpha):
    general = model_named("general", alpha=alpha, beta=0.0)
    closed = general.family.special_case({"alpha": alpha, "beta": 0.0})
    u, distance = (
        np.array([[1e-4, 0.3, 0.9, 0.9, 0.999999], [0.9, 0.3, 0.91, 0.5, 0.02]]),
        np.array([1e-4, 1e-3, 0.1, 2, 30]),
    )
    values = jax.jit(type(closed).pair_values)(closed, -np.log(u), -np.expm1(-distance))
    exponent, partials = (
        in_bulk(method, *u, distance) for method in (general.pair_exponent, general.pair_exponent_partials)
    )
    np.testing.assert_allclose(values.exponent, exponent, rtol=1e-8)
    np.testing.assert_allclose(values.log_conditional, np.log(-partials[:2]) - exponent, rtol=1e-8, atol=1e-8)


def test_complete_data_have_the_scores_of_their_rows_and_a_sketch_that_leaves_out_none(monkeypatch):
    monkeypatch.setattr(distinct, "_BATCH", 50_000)
    u, theta = poisson_maxima(SITES, 8000, seed=3), MODEL.vector()
    whole, first_rows = (PairwiseLikelihood(MODEL, Observations.of(part, SITES, weights=np.exp)) for part in (u, u[:3]))
    true, sketch = whole.sums(theta, 2), whole.sketch()
    assert [batch.complete.start for batch in whole.terms.batches] == [0, 6]
    np.testing.assert_allclose(true.scores[:3].sum(axis=0), first_rows.totals(theta, 1).scores[0], rtol=1e-11)
    assert whole.by_replicate(theta)[:3].sum() == pytest.approx(first_rows.totals(theta, 0).value, rel=1e-11)
    assert len(np.unique(np.concatenate([batch.numbers for batch in sketch.terms.batches]) % len(u))) == len(u)
    np.testing.assert_allclose(sketch.totals(theta, 2).hessian, true.hessian, rtol=0.1)
