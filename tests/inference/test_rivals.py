import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from benchmarks.simulated import false_optima
from maxid_jax.inference.likelihoods import pairwise
from tests.cases import scattered_sites

SAMPLES = Path(__file__).parent / "samples"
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


def test_a_maximum_near_the_floor_of_c_is_found():
    u, sites = pd.read_csv(SAMPLES / "lower-maximum.csv"), mx.read_sites(SAMPLES / "lower-maximum-sites.csv")
    fit = mx.fit("student_maxid", u, sites)
    assert fit.converged
    assert fit.loglik == pytest.approx(41.40, abs=0.01)
    assert (fit.params["c"], fit.params["df"]) == pytest.approx((3.85, 6.5), rel=0.01)


def test_the_spike_that_tied_lowest_ranks_raise_is_named_but_not_taken():
    table = pd.read_csv(SAMPLES / "shared-lowest-rank.csv")
    u, sites = mx.rank_transform(table.filter(like="r").to_numpy().T), mx.Sites.from_xy(table[["x", "y"]].to_numpy())
    fit = mx.fit("gaussian_maxid", u, sites)
    on_floor = mx.fit("gaussian_maxid", u, sites, fixed={"c": -np.log(u.min()) * 1.0002})
    assert fit.converged
    assert on_floor.loglik > fit.loglik
    assert any(note.kind == "other_maximum" and "without limit" in note for note in fit.notes)


def test_the_max_stable_limit_is_an_estimate_that_can_be_used():
    u = draws(2.0, 0.0, 100, seed=0)
    fit, stable = mx.fit("student_maxid", u, SITES), mx.fit("extremal_t", u, SITES)
    assert (fit.converged, fit.at_limit) == (True, ("c",))
    assert "max-stable limit" in fit.notes[0]
    assert fit.loglik == pytest.approx(stable.loglik, abs=0.05)
    assert fit.clic_star == pytest.approx(stable.clic_star, abs=0.1)
    assert fit.stderr["df"] == pytest.approx(stable.stderr["alpha"], rel=0.05)
    lower, upper = mx.profile(fit, "c").interval()
    assert fit.data.largest_x < lower < upper == np.inf


def test_a_sample_of_the_terms_leads_to_the_same_fit(monkeypatch):
    u = draws(0.4, 2.5, 1000, seed=4)
    plain = fit_general(u)
    monkeypatch.setattr(pairwise, "_SKETCH_TERMS", 3000)
    led = fit_general(u)
    assert led.evaluations != plain.evaluations
    assert (led.loglik, led.max_stable_loglik) == pytest.approx((plain.loglik, plain.max_stable_loglik), abs=0.01)
    assert [note.kind for note in led.notes] == [note.kind for note in plain.notes]


def test_the_interval_of_beta_holds_the_true_zero_where_the_plain_sandwich_misses_it():
    for seed in range(40):
        u = draws(3.0, 0.0, 50, seed)
        fit = mx.fit("general", u, SITES, margins="ranks")
        if any(note.kind == "widened_error" for note in fit.notes):
            break
    else:
        pytest.fail("No sample had its error widened.")
    plain = mx.fit("general", mx.rank_transform(u), SITES)
    assert fit.confint().loc["beta", "lower"] == 0 < plain.confint().loc["beta", "lower"]
    assert fit.clic_star == pytest.approx(plain.clic_star)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_a_valley_does_not_hide_the_copula_at_small_c():
    name, u, sites = false_optima.data_set(49)
    assert false_optima.fitted(name, u, sites).loglik >= mx.fit("gaussian_copula", u, sites).loglik - 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_a_fit_at_its_max_stable_limit_has_that_models_risk():
    sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(8, 2)))
    truth = mx.make_model("extremal_t", alpha=3, range=2)
    fits = (mx.fit("student_maxid", mx.simulate(jax.random.key(k), truth, sites, n=60), sites) for k in range(8))
    limit = next(fit for fit in fits if fit.at_limit == ("c",))
    stable = mx.fit("extremal_t", limit.data.u, sites)
    assert mx.compare([limit, stable])["above_best"].max() < 0.01
    risks = [mx.joint_risk(fit, sites, u=0.99, draws=40)["probability"].item() for fit in (limit, stable)]
    assert risks[0] == pytest.approx(risks[1], rel=1e-3)
