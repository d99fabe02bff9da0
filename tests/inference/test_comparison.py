"""Ranking, testing and profiling."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import maxid_jax as mx
from maxid_jax.hypotheses.likelihood_ratio import quadratic_tail
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.margins.scores import margin_scores, margins_of
from maxid_jax.inference.observations import Observations
from maxid_jax.models.catalogue import MODELS
from maxid_jax.notes import Note
from tests.cases import gaussian_copula_draws, poisson_maxima, scattered_sites

SITES = scattered_sites(8)
U = poisson_maxima(SITES, 300, seed=2)


def fitted(name, u=U, **options):
    return mx.fit(name, u, SITES, **options)


def test_compare_ranks_fits_of_the_same_data_in_any_column_order():
    reordered = pd.DataFrame(U, columns=SITES.names).iloc[:, ::-1]
    table = mx.compare([fitted("padoan"), fitted("gaussian_maxid", reordered), fitted("schlather")])
    assert table["model"][0] == "gaussian_maxid"
    assert table["clic_star"].is_monotonic_increasing
    assert table["above_best"][0] == 0


def test_no_parameter_is_lost_to_a_column_of_criteria():
    class Exponential(mx.Correlation):
        trace: float

        def correlation(self, distance):
            return jnp.exp(-distance / self.trace)

    fit = fitted("gaussian_copula")
    own = replace(fit, model=mx.make_model("gaussian_copula", correlation=Exponential(3.0)))
    row = mx.compare([own]).iloc[0]
    assert (row["trace"], row["trace_estimate"]) == (fit.trace, 3.0)
    for name in MODELS:
        model = mx.make_model(name)
        row = mx.compare([replace(fit, model=model)]).iloc[0]
        assert row[list(model.names)].tolist() == [float(value) for value in model.params.values()]


@pytest.mark.parametrize("options", [{"u": U[1:]}, {"u": U**1.01}, {"cutoff": 0.7}, {"weights": lambda h: h}])
def test_fits_of_other_data_are_not_compared(options):
    with pytest.raises(mx.InputError, match="cannot be compared"):
        mx.compare([fitted("padoan"), fitted("padoan", **options)])


def test_the_limit_law_against_closed_forms():
    one, tail = np.eye(1), stats.chi2.sf
    assert quadratic_tail(30.0, one, 5 * one, np.array([0])) == pytest.approx(tail(6, 1))
    assert quadratic_tail(30.0, one, 5 * one, np.array([1])) == pytest.approx(tail(6, 1) / 2)
    correlated = np.array([[1, 0.6], [0.6, 1]])
    assert quadratic_tail(5.0, correlated, correlated, np.array([0, 1])) == pytest.approx(
        (tail(5, 1) + tail(5, 2)) / 2, 2e-3
    )
    weighted = integrate.quad(lambda z: 2 * stats.norm.pdf(z) * tail((20 - z * z) / 4, 1), 0, 10)[0]
    assert quadratic_tail(20.0, np.eye(2), np.diag([1.0, 4.0]), np.array([0, 0])) == pytest.approx(weighted, 2e-3)


@pytest.mark.slow
def test_the_ratio_test_has_its_size_where_chi_squared_has_not():
    tests = []
    for seed in range(120):
        u = gaussian_copula_draws(SITES, 200, seed)
        tests.append(
            mx.likelihood_ratio_test(*(fitted("gaussian_copula", u, fixed=held) for held in ({"range": 1}, {})))
        )
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.01
    assert stats.kstest([test.statistic for test in tests], stats.chi2(1).cdf).pvalue < 1e-4


@pytest.mark.parametrize("kind", ["ranks", "gev"])
@pytest.mark.slow
def test_estimated_margins_are_recognised_and_allowed_for(kind):
    # The score's spread over samples, against what each sample's K says of it.
    truth, totals, spreads = mx.make_model("gaussian_copula"), [], []
    for seed in range(60):
        z = stats.gumbel_r.ppf(gaussian_copula_draws(SITES, 300, seed))
        u = mx.rank_transform(z) if kind == "ranks" else mx.fit_margins(z).to_uniform(z)
        fit = fit_observations(truth, Observations.of(u, SITES), fixed={"smoothness": 1.0}, quick=True)
        assert margins_of(fit) == kind
        likelihood = PairwiseLikelihood(truth, fit.data)
        plain, added = likelihood.sums(np.ones(2), 1).scores, margin_scores(likelihood, np.ones(2), [0], kind)
        totals.append(plain[:, 0].sum())
        spreads.append([len(u) * scores[:, 0].var() for scores in (plain, plain[:, :1] + added)])
    as_known, allowed_for = np.sqrt(np.mean(spreads, axis=0)) / np.std(totals)
    assert allowed_for == pytest.approx(1, abs=0.2)
    assert abs(allowed_for - 1) < abs(as_known - 1)


def test_max_stability_is_rejected_for_gaussian_maxima():
    test = mx.likelihood_ratio_test(fitted("extremal_t"), fitted("general"))
    assert (test.hypothesis, test.on_boundary) == ({"beta": 0}, ("beta",))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic / test.weights[0], 1) / 2)
    assert test.p_value < 0.01
    assert mx.likelihood_ratio_test(fitted("general"), fitted("schlather")).hypothesis == {"alpha": 1, "beta": 0}


@pytest.mark.parametrize(
    "pair", [("padoan", "general"), ("extremal_t", "parsimonious"), ("gaussian_copula", "general")]
)
def test_models_that_are_not_nested_are_refused(pair):
    with pytest.raises(mx.InputError, match="not nested"):
        mx.likelihood_ratio_test(*map(fitted, pair))


def test_a_profile_is_the_fixed_fits_and_its_interval_ends_at_the_scaled_quantile():
    fit = fitted("parsimonious")
    curve = mx.profile(fit, "beta")
    row = curve.table.iloc[1]
    assert row["loglik"] == pytest.approx(fitted("parsimonious", fixed={"beta": row["beta"]}).loglik, abs=1e-3)
    assert curve.inflation == pytest.approx(fit.stderr["beta"] ** 2 / np.linalg.inv(len(U) * fit.J)[0, 0])
    for end in curve.interval(0.9):
        loss = fit.loglik - fitted("parsimonious", fixed={"beta": end}).loglik
        assert stats.chi2.sf(2 * loss / curve.inflation, 1) == pytest.approx(0.1, 0.02)


def test_an_interval_beyond_the_profiled_values_is_not_invented():
    fit = fitted("padoan")
    curve = mx.profile(fit, "range", fit.params["range"] * np.array([0.999, 1.001]))
    assert np.isnan(curve.interval()).all()


def test_a_fit_whose_likelihood_is_unbounded_is_not_ranked():
    u = gaussian_copula_draws(SITES, 100, seed=0)
    free, held = fitted("gaussian_copula", u), fitted("gaussian_copula", u, fixed={"range": 50.0})
    spike = replace(free, notes=(Note("unbounded", "It grows without limit."),))
    with pytest.warns(mx.MaxidWarning, match="spike has no upper bound"):
        table = mx.compare({"spike": spike, "held": held})
    assert table["model"].tolist() == ["held", "spike"] and table["above_best"].fillna(-1).tolist() == [0, -1]
    with pytest.raises(mx.InputError, match="no upper bound"):
        mx.likelihood_ratio_test(held, spike)
