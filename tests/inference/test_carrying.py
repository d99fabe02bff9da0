"""Errors that carry the margins', against the change in the estimate when one replicate is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.margins.scores import value_slopes
from maxid_jax.margins.threshold.fit import fit_threshold_margins
from tests.cases import gaussian_copula_draws, scattered_sites

pytestmark = pytest.mark.filterwarnings("ignore:At site")
SITES = scattered_sites(5)
U = gaussian_copula_draws(SITES, 400, seed=1, range=3.0)
MAXIMA = pd.DataFrame(stats.genextreme.ppf(U, -0.1, 20, 2), columns=SITES.names)
MARGINS = {
    "ranks": lambda maxima: "ranks",
    "gev": mx.fit_margins,
    "threshold": lambda maxima: fit_threshold_margins(maxima, threshold=21.0),
}


def fitted(maxima, margins, **options):
    return mx.fit("gaussian_copula", maxima, SITES, fixed={"smoothness": 1.0}, margins=margins, **options)


@pytest.mark.parametrize(
    ("kind", "floor"), [("ranks", -np.inf), ("ranks", 20.0), ("gev", -np.inf), ("gev", 20.0), ("threshold", -np.inf)]
)
def test_a_replicates_influence_is_what_leaving_it_out_changes(kind, floor):
    maxima = MAXIMA.clip(lower=floor)
    fit = fitted(maxima, MARGINS[kind](maxima))
    as_known = mx.fit("gaussian_copula", fit.data.u, SITES, fixed={"smoothness": 1.0}, censor=fit.data.censor)
    assert (fit.data.censor is not None) == (kind == "threshold" or floor > 0)
    assert (fit.params, fit.clic_star) == (as_known.params, pytest.approx(as_known.clic_star))
    groups = np.arange(len(U)).reshape(16, -1)
    rest = [maxima.drop(index=rows) for rows in groups]
    changes = np.array([fit.params["range"] - fitted(part, MARGINS[kind](part)).params["range"] for part in rest])
    carried, plain = (np.std(changes - one.influence[groups, 0].sum(axis=1)) / changes.std() for one in (fit, as_known))
    assert carried < 0.3
    assert plain > 2 * carried


def test_the_slopes_of_any_likelihood_agree_with_the_pairwise_ones():
    fit = mx.fit("gaussian_copula", U[:40], SITES, censor=np.linspace(0, 0.6, 5))
    likelihood, theta = PairwiseLikelihood(fit.model, fit.data), fit.model.vector()
    nudged = Likelihood.value_slopes(likelihood, theta)
    np.testing.assert_allclose(nudged, value_slopes(likelihood, theta, fit.places), atol=2e-3 * np.abs(nudged).max())


def test_a_level_above_the_margins_own_moves_the_censored_values_with_it():
    margins = mx.fit_margins(MAXIMA)
    fit, ranked = (fitted(MAXIMA, given, censor=0.7) for given in (margins, "ranks"))
    assert np.corrcoef(fit.influence[:, 0], ranked.influence[:, 0])[0, 1] > 0.9
    assert fit.stderr["range"] == pytest.approx(ranked.stderr["range"], rel=0.2)


def test_margins_that_are_not_the_fit_to_these_data_count_as_ranks_with_a_note(tmp_path):
    fit = fitted(MAXIMA[:200], mx.fit_margins(MAXIMA))
    assert [note.kind for note in fit.notes] == ["margins_as_ranks"]
    assert fit.stderr["range"] == pytest.approx(fitted(MAXIMA[:200], "ranks").stderr["range"], rel=0.2)
    assert fit.joint_covariance.equals(fit.covariance)


@pytest.mark.parametrize("kind", MARGINS)
def test_carried_errors_are_saved(kind, tmp_path):
    fit = fitted(MAXIMA.iloc[:, ::-1], MARGINS[kind](MAXIMA))
    fit.save(tmp_path / "fit.json")
    loaded = mx.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    np.testing.assert_allclose(loaded.joint_covariance, fit.joint_covariance)
    np.testing.assert_allclose(fit.joint_covariance.iloc[:1, :1], fit.covariance)
    assert fit.stderr == pytest.approx(fitted(MAXIMA, MARGINS[kind](MAXIMA)).stderr)


def test_lags_are_taken_only_where_serial_dependence_is_found():
    serial = gaussian_copula_draws(SITES, 400, seed=1, memory=0.8)
    assert fitted(U, "ranks", lags="auto").lags == 0 < fitted(serial, "ranks", lags="auto").lags
    assert [note.kind for note in fitted(serial, "ranks").notes] == ["serial_dependence"]


def test_minima_give_the_fit_of_their_negatives():
    upright, turned = fitted(MAXIMA, mx.fit_margins(MAXIMA)), fitted(-MAXIMA, mx.fit_margins(-MAXIMA, minima=True))
    assert (turned.params, turned.stderr) == (pytest.approx(upright.params), pytest.approx(upright.stderr, rel=1e-4))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"margins": "rank"}, 'or "ranks"'), ({"margins": "ranks", "one_step": True}, "cannot go with")],
)
def test_bad_margins_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        fitted(MAXIMA, **options)


def test_the_uniform_values_of_threshold_margins_are_recognised_as_estimated():
    assert fitted(MARGINS["threshold"](MAXIMA).to_uniform(MAXIMA), None).apparent_margins == "ranks"
    assert fitted(U, None, censor=0.6).apparent_margins == "known"


def test_a_fit_says_when_its_errors_take_estimated_margins_as_known():
    fit = fitted(mx.rank_transform(U), None)
    assert "take them as known" in repr(fit)
    assert "take them as known" not in repr(replace(fit, data=fit.data.with_values(U)))
