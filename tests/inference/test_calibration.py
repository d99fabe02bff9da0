"""The calibrated interval for β changes that interval alone."""

import json
from dataclasses import replace

import numpy as np
import pytest

import maxid_jax as mx
from maxid_jax.bayes.adjustment import Sandwich
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from tests.cases import poisson_maxima, scattered_sites


def test_the_widening_reaches_no_error_draw_or_posterior():
    sites = scattered_sites(5)
    fit = mx.fit("general", poisson_maxima(sites, 200, seed=2, df=4.0), sites, margins="ranks")
    plain, likelihood = replace(fit, calibration=None), PairwiseLikelihood(fit.model, fit.data)
    wide, narrow = fit.confint(), fit.confint(method="sandwich")
    assert wide.loc["beta", "upper"] > narrow.loc["beta", "upper"] and wide.drop("beta").equals(narrow.drop("beta"))
    assert plain.confint().equals(narrow) and plain.covariance.equals(fit.covariance)
    np.testing.assert_allclose(fit.scores, likelihood.sums(fit.model.vector(), 1).scores, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(fit.K, np.cov(fit.scores.T), rtol=1e-10)
    np.testing.assert_array_equal(*(Sandwich.of(one, likelihood).covariance for one in (fit, plain)))
    draws = [[model.vector() for model in mx.parameter_draws(one, 3)] for one in (fit, plain)]
    np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize("name", ["released/general", "released/one_step", "released_6d6987e/fit"])
def test_files_saved_with_widened_scores_keep_their_errors(knmi, name):
    if not (path := knmi.parent / f"{name}.json").exists():
        pytest.skip("there is no folder of released results beside MAXID_DATA")
    fit = mx.load(path)
    assert fit.stderr == pytest.approx(json.loads(path.read_text())["stderr"], rel=1e-10)
    assert fit.confint().equals(fit.confint(method="sandwich"))
