"""The fit in time, its weights and its check."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.data.record import Record
from maxid_jax.notes import Note
from maxid_jax.simulation.sources import Member, ModelSet
from maxid_jax.temporal.check import checked
from maxid_jax.temporal.counts import Counts
from maxid_jax.temporal.effort import interval_of
from maxid_jax.temporal.fitting import fit_in_time, support_in_time
from maxid_jax.temporal.memory import Memory
from maxid_jax.temporal.result import SpaceTime
from tests.temporal.truths import GAUSSIAN, SITES, autoregression, dated


def test_pairs_are_counted_across_gaps_as_they_are_defined():
    rng = np.random.default_rng(0)
    full = np.where(rng.random((300, 6)) < 0.1, np.nan, autoregression(300))
    rows = rng.permutation(300)[:250]
    counts = Counts.of(full[rows], rows, SITES, np.geomspace(0.4, 0.05, 5), 64)
    full[np.setdiff1d(np.arange(300), rows)] = np.nan
    for place, pair, level in [(0, 0, 0), (2, 9, 3), (5, 14, 1)]:
        lag = counts.lags[place]
        both = np.column_stack([full[:-lag, counts.first[pair]], full[lag:, counts.second[pair]]])
        exceeding = (both[~np.isnan(both).any(axis=1)] > 1 - counts.tails[level]).sum(axis=1)
        np.testing.assert_allclose(counts.table.sum(axis=0)[:, level, place, pair], np.bincount(exceeding), atol=1e-4)


@pytest.mark.parametrize(("memory", "passes"), [(0.6, True), (0.4, False), (0.75, False)])
def test_the_check_sees_a_wrong_memory(memory, passes):
    u, time = autoregression(7300), -1 / np.log(memory)
    found = checked(SpaceTime.known(GAUSSIAN, SITES, Memory(time, time)), Record.of(dated(u), SITES), u, None, 0)
    assert found.passed == passes
    assert passes or ("fails its check in time" in found.summary())


def test_only_a_model_that_is_clearly_worse_in_time_loses_weight():
    noise = stats.zscore(np.random.default_rng(0).normal(size=30), ddof=1)
    scores = np.array([0 * noise, noise - 1.5 / np.sqrt(30), noise - 4 / np.sqrt(30)])
    np.testing.assert_allclose(support_in_time(scores), [1, 1, stats.norm.sf(4) / stats.norm.sf(2)])


def test_numerical_errors_do_not_widen_an_interval():
    rng = np.random.default_rng(0)
    rates = 0.1 * np.exp(rng.normal(0, 0.3, 4000) + rng.normal(0, 0.25, 4000))
    low, high, share = interval_of(np.full(4000, 0.1), rates, np.full(4000, 0.25), 0.95)
    np.testing.assert_allclose([low, high, share], [0.1 * np.exp(-0.588), 0.1 * np.exp(0.588), 0], rtol=0.05, atol=1e-9)


@pytest.mark.slow
def test_the_weights_follow_the_evidence_in_time():
    """Student storms that are heavy-tailed in space cannot have clusters that thin out, as these do."""
    u = dated(autoregression(22_000, memory=0.85))
    models = ModelSet.of(mx.fit("gaussian_copula", u, SITES, censor=0.9))
    light = models.members[0]._replace(weight=0.2)
    heavy = light._replace(label="heavy", weight=0.8, model=mx.make_model("student_copula", df=1.5, range=1.0))
    found = fit_in_time(replace(models, members=(heavy, light)), progress=False)
    assert found.members[0].label == light.label and found.members[0].weight > 0.9


@pytest.mark.slow
def test_clusters_of_a_max_autoregression_persist():
    """Each site's extremal index is 0.5 at every level, so a quarter of its events last three days."""
    noise = -0.5 / np.log(autoregression(22_000, memory=0.0))
    for day in range(1, len(noise)):
        noise[day] = np.maximum(noise[day], 0.5 * noise[day - 1])
    fit = mx.fit("gaussian_copula", dated(np.exp(-1 / noise)), SITES, censor=0.95)
    asked = {"u": 0.999, "sites": SITES.select([0]), "draws": 0, "progress": False}
    rates = [mx.return_period(fit, duration=days, **asked)["rate"].item() for days in (1, 3)]
    np.testing.assert_allclose(rates, [0.365 * 0.5, 0.365 * 0.125], rtol=0.25)


@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_weekly_maxima_with_margins_that_do_not_know_the_calendar():
    u = dated(autoregression(2600, memory=0.0), pd.date_range("1961", periods=2600, freq="W"))
    maxima = -np.log(-np.log(u))
    asked = {"sites": SITES.select([0]), "margins": mx.fit_margins(maxima, SITES), "draws": 0, "progress": False}
    fit = mx.fit("gaussian_copula", u, SITES)
    assert mx.return_period(fit, period=10, **asked)["annual_probability"].item() == pytest.approx(0.1, rel=0.15)
    assert mx.return_period(fit, level=3, **asked)["observed"].isna().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
def test_a_gaussian_copula_without_weight_steps_in_and_keeps_its_failed_check():
    choice = mx.select(dated(autoregression(22_000, memory=0.85)), SITES, models="gaussian_copula", censor=0.9)
    failed = replace(choice.best, notes=(Note("failed_check", "It fails."),))
    heavy = Member("heavy", 1.0, mx.make_model("student_copula", df=1.5, range=1.0), choice.best)
    models = replace(ModelSet.of(choice), members=(heavy,), choice=replace(choice, fits={failed.label: failed}))
    found = fit_in_time(models, progress=False)
    assert [(one.label, round(one.weight, 2)) for one in found.members] == [(failed.label, 0.95), ("heavy", 0.05)]
    assert not found.passed and "fails its check on single rows" in found.summary()
