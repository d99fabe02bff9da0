import json

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax import Validation, validate
from tests.cases import scattered_sites

SITES, MODEL = scattered_sites(8), mx.make_model("gaussian_copula", range=2.0)


def record(rows, seed=0, model=MODEL):
    return pd.DataFrame(np.asarray(mx.simulate(jax.random.key(seed), model, SITES, rows)), columns=SITES.names)


@pytest.fixture(scope="module")
def fit():
    return mx.fit("gaussian_copula", record(400), SITES, censor=0.8)


def test_the_table_holds_plain_frequencies_and_the_models_probabilities():
    u = record(1999)
    table = validate(MODEL, u, SITES, levels=[0.9]).table.set_index(["sites", "share"]).loc[8]
    exceeding = (u.rank() > 1800).sum(axis=1)
    for share, count in ((0.0, 1), (0.25, 2), (0.5, 4)):
        assert table.loc[share, "observed"] == pytest.approx(np.mean(exceeding >= count))
        chance = mx.exceedance_probability(MODEL, SITES, 0.9, at_least=count, tolerance=3e-3)
        assert table.loc[share, "predicted"] == pytest.approx(chance, rel=0.03)


@pytest.mark.parametrize(("scale", "words"), [(8.0, "more local"), (0.5, "more widespread")])
def test_a_wrong_model_fails_and_is_told_which_way_it_errs(scale, words):
    check = validate(MODEL.replace(range=scale), record(400), SITES)
    assert not check.passed and words in check.verdict and "FAILED" in repr(check)
    assert len(check.table.query("observed < lower or observed > upper"))


def test_a_fit_passes_above_its_censoring_level_and_columns_go_by_name(fit):
    check, again = validate(fit), validate(fit, record(400).iloc[:, ::-1])
    assert check.passed and check.table["u"].min() == 0.8 and again.in_sample
    np.testing.assert_allclose(again.table["observed"], check.table["observed"])
    assert not len(check.table.query("observed < lower or observed > upper"))


def test_on_new_data_the_bands_carry_the_error_of_the_estimate(fit):
    new = record(1999, seed=1)
    known, estimated = validate(fit.model, new, SITES, levels=[0.9]), validate(fit, new, levels=[0.9])
    variances = [(check.table.eval("upper - lower").iloc[3] / 2) ** 2 for check in (known, estimated)]
    chances = [mx.exceedance_probability(m, SITES, 0.9, tolerance=0.01) for m in mx.parameter_draws(fit, 32)]
    # For any of the 8 sites. With six events the bands reach about 2.6 standard deviations.
    assert not estimated.in_sample
    assert np.sqrt(variances[1] - variances[0]) / 2.6 == pytest.approx(np.std(chances), rel=0.25)


def test_the_bands_carry_the_error_of_ranking_even_if_the_fit_was_not_told_of_it():
    values, new = record(400), record(1999, seed=1)
    told = mx.fit("gaussian_copula", values, SITES, censor=0.8, margins="ranks")
    untold = mx.fit("gaussian_copula", mx.rank_transform(values), SITES, censor=0.8)
    assert untold.stderr["range"] < 0.9 * told.stderr["range"]
    pd.testing.assert_frame_equal(validate(untold, new).table, validate(told, new).table)


def test_repeating_each_row_adds_no_evidence():
    u = record(400)
    plain, repeated = (validate(MODEL, rows, SITES, levels=[0.8]).table for rows in (u, u.loc[u.index.repeat(4)]))
    assert np.median(repeated.eval("upper - lower") / plain.eval("upper - lower")) == pytest.approx(1, abs=0.2)


def test_margins_that_are_off_get_a_note_and_leave_the_verdict(fit):
    new = record(400, seed=2)
    plain, shifted = validate(fit, new), validate(fit, new**0.3)
    assert shifted.p_value == plain.p_value
    assert ["margins_off" in {note.kind for note in check.notes} for check in (plain, shifted)] == [False, True]


def test_a_check_survives_json_and_is_drawn(fit):
    check = validate(fit)
    again = Validation.from_dict(json.loads(json.dumps(check.to_dict(), allow_nan=False)))
    pd.testing.assert_frame_equal(again.table, check.table)
    panels, rows = mx.plots.joint_exceedances(again), check.table.query("sites == 8 and share == 0")
    assert [panel.get_title() for panel in panels] == ["5 sites", "8 sites"]
    np.testing.assert_allclose(panels[1].lines[1].get_ydata(), rows["observed"] / (1 - rows["u"]))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {}, "no data of its own"),
        ((np.full((8, 8), 0.5), SITES), {}, "Too few rows"),
        ((np.full((50, 8), 3.0), SITES), {}, "must be uniform"),
        ((np.full((50, 8), 0.5), SITES), {"levels": [0.999]}, "which 50 rows reach"),
        ((np.full((50, 8), 0.5), SITES), {"confidence": 95}, "confidence must"),
        ((np.full((50, 8), 0.5), SITES), {}, "no joint exceedance"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(mx.InputError, match=message):
        validate(MODEL, *arguments, **options)


@pytest.mark.slow
def test_a_true_model_passes_with_serial_dependence_zeros_ties_and_gaps():
    def p_value(seed):
        rng, u = np.random.default_rng(seed), record(1000, seed).to_numpy()
        u = u[np.maximum.accumulate(np.where(rng.random(1000) < 0.5, np.arange(1000), 0))]
        rain = np.where(rng.random(u.shape) < 0.05, np.nan, np.round(-20 * np.log((1 - np.maximum(u, 0.4)) / 0.6)))
        rain[:333, :2] = np.nan
        return validate(mx.fit("gaussian_copula", mx.rank_transform(rain), SITES, censor=0.8), seed=seed).p_value

    p = np.array([p_value(seed) for seed in range(12)])
    assert np.sum(p < 0.05) <= 2 and 0.25 < p.mean() < 0.75


@pytest.mark.slow
def test_a_max_stable_model_fails_on_the_summer_gusts(knmi):
    folder = knmi.parent / "backtest"
    if not folder.exists():
        pytest.skip("the folder backtest is not beside MAXID_DATA")
    u = mx.rank_transform(pd.read_csv(folder / "summer_gusts.csv.gz", index_col="date"))
    check = validate(mx.fit("extremal_t", u, mx.read_sites(folder / "summer_gusts_sites.csv")))
    assert check.p_value < 0.001 and "more local" in check.verdict
