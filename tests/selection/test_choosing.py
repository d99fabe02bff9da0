import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax import select
from maxid_jax.data.record import Record
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.selection.events import Events
from maxid_jax.selection.forecast import forecast
from maxid_jax.selection.scoring import HeldOut
from maxid_jax.simulation.sources import ModelSet
from tests.cases import scattered_sites

SITES = scattered_sites(8)
GAUSSIAN, MAX_STABLE = mx.make_model("gaussian_copula", range=2.0), mx.make_model("brown_resnick", range=0.7)
BOTH = {"models": ["gaussian_copula", "brown_resnick"], "progress": False}
ONE = {"models": "gaussian_copula", "censor": 0, "progress": False}


def record(model, rows, seed=0):
    return pd.DataFrame(np.asarray(mx.simulate(jax.random.key(seed), model, SITES, rows)), columns=SITES.names)


@pytest.fixture(scope="module")
def undecided():
    """Too short a record to tell the two families apart."""
    return select(mx.rank_transform(record(MAX_STABLE, 60)), SITES, censor=0.7, **BOTH)


@pytest.mark.parametrize("truth", [GAUSSIAN, MAX_STABLE], ids=lambda model: model.name)
def test_a_long_record_shows_its_own_family(truth):
    choice = select(mx.rank_transform(record(truth, 1999)), SITES, censor=0.7, **BOTH)
    assert choice.model.name == truth.name and choice.weights.tolist() == [1, 0]
    assert choice.best.n_replicates == 1999 and choice.check.in_sample


def test_the_score_is_lowest_at_the_observed_frequencies():
    held_out = HeldOut(Events.of(record(GAUSSIAN, 240).to_numpy(), SITES, [0.7, 0.9]))
    frequencies = np.broadcast_to(held_out.events.by_row.mean(axis=0), (24, 2, 3, 2))
    lowest = held_out.score(frequencies).total
    assert all(held_out.score(frequencies * factor).total > lowest for factor in (0.99, 1.01))


def test_a_stretchs_chances_are_those_of_a_fit_without_it():
    u = record(GAUSSIAN, 480).to_numpy().copy()
    u[:20] = np.random.default_rng(0).random((20, 8))
    fit, held_out = mx.fit("gaussian_copula", u, SITES, censor=0.7), HeldOut(Events.of(u, SITES, [0.8]))
    without = fit_observations(fit.model, fit.data.rows(slice(20, None))).model

    def chances(model, own):
        return held_out.chances(forecast(model, held_out.events, fit.data.record, own, 0))[0, 0, 0]

    whole, exact = chances(fit.model, None), chances(without, None)
    assert (exact < 0.97 * whole).all()
    np.testing.assert_allclose(chances(fit.model, fit) - whole, exact - whole, rtol=0.35)


def test_a_short_record_leaves_both_families_weight_and_the_table_agrees_with_the_checks(undecided):
    table = undecided.table
    assert undecided.weights.sum() == pytest.approx(1) and undecided.weights.is_monotonic_decreasing
    assert len(undecided.members) == len(undecided.plausible) == 2 and undecided.best is undecided.members[0].fit
    for label, fit in undecided.fits.items():
        assert mx.validate(fit).p_value == table.loc[label, "check_p"] == undecided.checks[label].p_value
        assert fit.margin_share is not None and f"{label} ({table.loc[label, 'weight']:.0%})" in undecided.summary()
    criteria = [
        (2 * np.log(np.log(60)) * np.trace(60 * fit.J @ fit.covariance.to_numpy()) - 2 * fit.loglik) / fit.repeats
        for fit in undecided.fits.values()
    ]
    assert table["criterion"].max() == pytest.approx(np.ptp(criteria))


def test_a_failed_check_warns_and_stays_with_the_selection_and_its_fit(tmp_path):
    # All sites are extreme together in some rows, and independent in the others.
    rng = np.random.default_rng(0)
    values = np.where(rng.random((600, 1)) < 0.5, rng.random((600, 1)), rng.random((600, 8)))
    with pytest.warns(mx.MaxidWarning, match="No candidate passed its check"):
        select(values + 0.05 * rng.random((600, 8)), SITES, margins="ranks", **ONE).save(tmp_path / "choice.json")
    choice = mx.load(tmp_path / "choice.json")
    assert not choice.table["passed"].any()
    assert all(len(ModelSet.of(source).failed_checks) == 1 for source in (choice, choice.best))


def test_a_record_keeps_its_dates_and_a_range_may_change_with_them():
    years, steady = np.repeat(np.arange(1921, 2021, 10), 60), GAUSSIAN.range
    rows = [record(GAUSSIAN.replace(range=steady * np.exp(0.02 * (at - 1966))), 60, at) for at in np.unique(years)]
    table = pd.concat(rows).set_axis(pd.date_range("1900", periods=600, freq="MS"))
    given = Record.of(table, SITES, {"warming": (years - 1966) / 50})
    choice = select(given, correlation={"range_covariates": ["warming"]}, **ONE)
    assert choice.best.data.record.index.equals(table.index) and choice.check.passed
    assert abs(choice.best.params["range_warming"] - 1) < 3 * choice.best.stderr["range_warming"] < 0.7


def test_two_sites_hold_the_smoothness_and_say_so():
    choice = select(record(GAUSSIAN, 400)[["s0", "s1"]], SITES, **ONE)
    assert choice.best.fixed == {"smoothness": 1.0} and "held" in {note.kind for note in choice.notes}
    two = SITES.select([0, 1])
    assert mx.eta(choice.model, two) == pytest.approx(mx.eta(GAUSSIAN, two), abs=0.03)


def test_a_correlation_that_rises_with_distance_holds_the_smoothness():
    rho = np.array([[1, 0.6, 0.8], [0.6, 1, 0.6], [0.8, 0.6, 1]])
    values = np.random.default_rng(0).multivariate_normal(np.zeros(3), rho, 60)
    choice = select(values, mx.Sites.from_xy([0.0, 1.0, 2.0]), margins="ranks", **ONE)
    assert choice.best.converged and choice.best.fixed == {"smoothness": 1.0}


def test_groups_that_were_never_observed_together_do_not_pass_in_silence():
    u = record(GAUSSIAN, 400)
    u.iloc[:200, :4] = u.iloc[200:, 4:] = np.nan
    with pytest.warns(mx.MaxidWarning, match=r"never observed together: \(s0, s1, s2, s3\)"):
        choice = select(u, SITES, **ONE)
    with pytest.warns(mx.MaxidWarning, match="never observed together"):
        assert "nothing is checked between" in mx.validate(choice).verdict
    assert "nothing is checked between" in choice.summary()


@pytest.mark.slow
def test_a_candidate_that_fails_is_set_aside_and_progress_is_reported():
    steps, twins = [], mx.Sites.from_xy(SITES.coords[[0, 0, *range(2, 8)]], SITES.names)
    models = ["gaussian_copula", mx.make_model("gaussian_copula", correlation={"nugget": True})]
    choice = select(record(GAUSSIAN, 60), twins, models=models, censor=0, progress=lambda *step: steps.append(step))
    assert list(choice.table.index) == ["gaussian_copula (2)", "gaussian_copula"]
    assert "same place" in choice.table["status"].iloc[1] and "set_aside" in {note.kind for note in choice.notes}
    assert steps == [(done, 3) for done in range(4)]
    with pytest.raises(mx.InputError, match=r"No candidate.*same place"):
        select(record(GAUSSIAN, 60), twins, **ONE)


def test_a_saved_selection_opens_whole(undecided, tmp_path):
    undecided.save(tmp_path / "choice.json")
    again = mx.load(tmp_path / "choice.json")
    assert repr(again) == repr(undecided) and again.to_dict() == undecided.to_dict()
    assert again.weights.equals(undecided.weights) and list(again.checks) == list(undecided.checks)
    damaged = {**undecided.to_dict(), "others": []}
    (tmp_path / "damaged.json").write_text(json.dumps(damaged), encoding="utf-8")
    with pytest.raises(mx.InputError, match="damaged"):
        mx.load(tmp_path / "damaged.json")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (19, {}, "Too few rows"),
        (60, {"models": []}, "models is empty"),
        (60, {"models": ["gausian_copula"]}, "Did you mean"),
        (60, {"censor": 90}, "censor must be"),
        (60, {"margins": "gev"}, "margins must be the result"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(mx.InputError, match=message):
        select(record(GAUSSIAN, rows), SITES, **options)


def test_the_sample_of_version_1_opens():
    choice = mx.load(Path(__file__).parent / "samples" / "selection_v1.json")
    assert list(choice.fits) == list(choice.table.index) and len(choice.fits) == 2
    assert choice.weights.tolist() == [1, 0] and choice.best.label in choice.summary()
    for fit in choice.fits.values():
        loglik = mx.pairwise_loglik(fit.model, fit.data.u, fit.sites, weights=fit.data.pairs.weight, censor=0.7)
        assert loglik == pytest.approx(fit.loglik)


def test_zeros_and_gaps_are_taken_and_a_dry_site_is_left_out():
    rain = np.maximum(record(GAUSSIAN, 400) - 0.6, 0).mask(np.random.default_rng(0).random((400, 8)) < 0.1)
    u = mx.rank_transform(rain).assign(s7=0.5)
    with pytest.warns(mx.MaxidWarning, match="constant: site s7"):
        choice = select(u, SITES, **ONE)
    assert {"pile", "sites_left_out"} <= {note.kind for note in choice.notes} and choice.check.passed
    assert abs(choice.model.range - GAUSSIAN.range) < 3 * choice.best.stderr["range"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["minima", "threshold"])
def test_with_margins_the_risk_is_on_the_datas_scale(kind, tmp_path):
    sign, truth = -1 if kind == "minima" else 1, mx.exceedance_probability(GAUSSIAN, SITES, 0.97, at_least=2)
    values = sign * -np.log(-np.log(record(GAUSSIAN, 1999))).set_axis(pd.date_range("2000", periods=1999))
    margins = (
        mx.fit_margins(values, minima=True) if kind == "minima" else mx.fit_threshold_margins(values, quantile=0.9)
    )
    select(values, SITES, margins=margins, **ONE).save(tmp_path / "choice.json")
    choice = mx.load(tmp_path / "choice.json")
    risk = mx.joint_risk(choice, SITES, level=sign * -np.log(-np.log(0.97)), at_least=2, draws=40, tolerance=0.01)
    risk, known = risk.iloc[0], mx.joint_risk(choice, SITES, 0.97, at_least=2, draws=40, tolerance=0.01).iloc[0]
    assert risk["probability"] == pytest.approx(truth, rel=0.25) and not risk["extrapolated"]
    assert risk["upper"] - risk["lower"] > 2 * (known["upper"] - known["lower"])
    # Threshold margins know that a year has 365 rows.
    assert (risk["return_period"] < 1.001) == (kind == "threshold")
    assert choice.check.passed
    on_each_scale = [mx.validate(choice, one).table for one in (values[:1000], margins.to_uniform(values[:1000]))]
    pd.testing.assert_frame_equal(*on_each_scale)
