import re

import jax
import numpy as np
import pytest

import maxid_jax as mx
from tests.cases import scattered_sites

SITES = scattered_sites(8)


def draws(alpha, beta, n, seed):
    truth = mx.make_model("general", alpha=alpha, beta=beta, range=1.0, smoothness=1.0)
    return np.asarray(mx.simulate(jax.random.key(seed), truth, SITES, n=n))


def fit_general(u, **fixed):
    return mx.fit("general", u, SITES, fixed={"smoothness": 1.0, **fixed})


def numbers_in(note):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", note)]


@pytest.mark.parametrize("seed", [4, 6, 8])
def test_the_higher_of_two_maxima_is_found(seed):
    u = draws(0.4, 2.5, 1000, seed)
    fit = fit_general(u)
    profile = [fit_general(u, alpha=alpha).loglik for alpha in (0.25, 0.6, 1.4, 3.0)]
    assert fit.converged
    assert fit.loglik >= max(profile)
    assert fit.params["beta"] > 2 > 1 > fit.params["alpha"]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_close_second_maximum_is_named(seed):
    u = draws(0.4, 2.5, 1000, seed)
    fit = fit_general(u)
    (note,) = fit.notes
    assert "second maximum" in note
    gap, alpha, beta = numbers_in(note)
    other = fit_general(u, alpha=alpha)
    assert other.params["beta"] == pytest.approx(beta, rel=0.02)
    assert fit.loglik - other.loglik == pytest.approx(gap, abs=0.1)
    assert fit_general(u, alpha=(alpha + fit.params["alpha"]) / 2).loglik < other.loglik


def test_max_stable_data_keep_the_maximum_near_beta_zero_and_name_the_higher():
    u = draws(3.0, 0.0, 60, seed=1)
    fit = fit_general(u)
    (note,) = fit.notes
    gap, alpha, *_ = numbers_in(note)
    assert fit.params["beta"] < 0.5
    assert fit_general(u, alpha=alpha).loglik - fit.loglik == pytest.approx(gap, abs=0.02)


def test_a_single_maximum_has_no_note():
    assert fit_general(draws(1.5, 1.5, 1000, seed=0)).notes == ()


@pytest.mark.slow
def test_a_one_step_fit_passes_on_the_second_maximum():
    maxima = -np.log(-np.log(draws(0.4, 2.5, 1000, seed=1)))
    fit = mx.fit("general", maxima, SITES, fixed={"smoothness": 1.0}, one_step=True)
    assert any("second maximum" in note for note in fit.notes)
