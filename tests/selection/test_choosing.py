import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax import select
from maxid_jax.risk.draws import draws_of
from maxid_jax.selection.events import Events
from maxid_jax.selection.scoring import HeldOut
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
    assert choice.model.name == truth.name and choice.table.eval("above_best > stderr").tolist() == [False, True]
    assert choice.best.n_replicates == 1999 and choice.check.in_sample


def test_the_score_is_lowest_at_the_observed_frequencies():
    held_out = HeldOut(Events.of(record(GAUSSIAN, 240).to_numpy(), SITES, [0.7, 0.9]), 0)
    frequencies = np.broadcast_to(held_out.events.counts(held_out.events.observed) / 240, (24, 2, 3, 2))
    assert all(held_out.score(frequencies * factor) > held_out.score(frequencies) for factor in (0.99, 1.01))


def test_a_folds_chances_do_not_depend_on_its_own_rows():
    u = record(GAUSSIAN, 240).to_numpy()
    held_out = HeldOut(Events.of(u, SITES, [0.8]), 0)
    changed = np.where((held_out.stretches % 3 == 0)[:, None], np.random.default_rng(0).random(u.shape), u)
    before, after = (held_out.chances(mx.fit("gaussian_copula", rows, SITES, censor=0.7)) for rows in (u, changed))
    np.testing.assert_allclose(after[0::3], before[0::3], rtol=0.01)
    assert (after[1::3, :, 0] > 1.1 * before[1::3, :, 0]).all()


def test_beyond_the_data_the_interval_spans_the_plausible_candidates(undecided):
    two = SITES.select([0, 1])
    with pytest.warns(mx.MaxidWarning, match="For 1 of the 2 levels this is an extrapolation"):
        risk = mx.joint_risk(undecided, two, [0.8, 0.9999], at_least=2, draws=80)
    chances = [mx.exceedance_probability(fit, two, 0.9999, at_least=2) for fit in undecided.fits.values()]
    assert risk["extrapolated"].tolist() == [False, True] and max(chances) > 2 * min(chances)
    assert risk["lower"].iloc[1] < min(chances) and risk["upper"].iloc[1] > max(chances)
    assert risk["probability"].iloc[1] == chances[0]
    with pytest.warns(mx.MaxidWarning, match=r"fitted to values above 0\.7"):
        assert mx.joint_risk(undecided, two, 0.5, draws=40)["extrapolated"].all()


def test_one_plausible_family_among_many_candidates_still_widens_the_interval(undecided):
    gaussian, stable = sorted(undecided.fits.values(), key=lambda fit: fit.model.name, reverse=True)
    crowd = SimpleNamespace(best=gaussian, plausible=[*[gaussian] * 40, stable], reach=0.9999)
    two = SITES.select([0, 1])
    with pytest.warns(mx.MaxidWarning, match="extrapolation"):
        upper = mx.joint_risk(crowd, two, 0.9999, at_least=2, draws=80)["upper"].item()
    lone = draws_of(crowd, 80, 0, None)[-1].model
    assert lone.name == "brown_resnick" and upper >= mx.exceedance_probability(lone, two, 0.9999, at_least=2) * 0.999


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
    assert [repr(one.model) for one in draws_of(again, 8, 0, None)] == [
        repr(one.model) for one in draws_of(undecided, 8, 0, None)
    ]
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
    assert mx.validate(choice, values[:1000]).passed
