import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.data.record import Record
from maxid_jax.margins.candidates import held_out_losses
from maxid_jax.margins.choosing import choose_margins
from tests.margins.smooth.networks import network

DAYS = pd.date_range("2001", "2020-12-31")
SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)), names=list("abcdef"))


def test_the_loss_is_the_quantile_loss_of_fits_without_each_fold():
    maxima, folds = pd.DataFrame(np.random.default_rng(0).gumbel(20, 3, (40, 1))), np.arange(40) % 2
    x, expected = maxima[0].to_numpy(), np.zeros(40)
    for fold in (0, 1):
        law = stats.gumbel_r(*stats.gumbel_r.fit(x[folds != fold]))
        for q in (0.5, 0.8, 0.9, 0.95):
            miss = x[folds == fold] - law.ppf(q)
            expected[folds == fold] += np.maximum(q * miss, (q - 1) * miss) / (1 - q)
    found = held_out_losses(mx.fit_margins(maxima, shape=0.0), maxima, folds)
    np.testing.assert_allclose(found, expected / 4 / 40 / x.std(), rtol=1e-5)


def test_short_records_of_a_smooth_climate_are_pooled():
    net = network(sites=30, years=20)
    choice = choose_margins(Record.of(net.maxima, net.sites))
    assert (choice.kind, choice.scores.index[0]) == ("maxima", "pooling") and "pooled" in choice.reasons[0]
    errors = [np.std(one.return_level(100).level / net.levels(100)[:30]) for one in (choice.margins, unpooled(net))]
    assert errors[0] < 0.7 * errors[1]


def unpooled(net):
    return mx.fit_margins(net.maxima, penalty=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_long_records_with_different_tails_keep_their_own_shapes(sign):
    shapes = np.array([-0.3, 0.3, -0.3, 0.3])
    maxima = sign * stats.genextreme.rvs(-shapes, 30, 5, size=(600, 4), random_state=0).round()
    choice = choose_margins(maxima, minima=sign < 0)
    np.testing.assert_allclose(choice.margins.params["shape"], shapes, atol=0.1)
    assert choice.scores.index[-1] == "one shape" and "steps of 1" in choice.reasons[-1]


@pytest.mark.parametrize("shape", [(5, 6), (6, 1), (12, 3)])
def test_any_small_table_gets_margins(shape):
    maxima = pd.DataFrame(np.random.default_rng(1).gumbel(20, 3, shape), columns=SITES.names[: shape[1]])
    maxima.iloc[5:, 0] = np.nan if shape[1] > 2 else maxima.iloc[5:, 0]
    for trend in (False, True):
        margins = choose_margins(maxima, SITES.select(list(maxima)), trend=trend and shape[0] > 6).margins
        assert margins.converged and margins.to_uniform(maxima).count().equals(maxima.count())


def test_maxima_follow_time_or_a_covariate():
    years = np.arange(1921, 2021)
    warming = pd.Series(np.linspace(0, 1, 100) ** 2, years, name="global warming")
    maxima = pd.DataFrame(np.random.default_rng(0).gumbel(30, 1.5, (100, 6)), years, SITES.names).add(
        3 * warming, axis=0
    )
    assert not choose_margins(maxima, SITES).margins.has_trend
    for options in ({"trend": True}, {"time_covariates": warming}):
        choice = choose_margins(maxima, SITES, **options)
        levels = choice.margins.return_level(2, times=[1921, 2020]).groupby("time")["level"].mean()
        assert levels.diff().iloc[1] == pytest.approx(3, abs=0.6)


def test_close_rows_get_a_threshold_that_follows_what_the_data_show():
    rng, wave = np.random.default_rng(0), np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)[:, None]
    rain = pd.DataFrame(rng.exponential(6, (len(DAYS), 2)) * (rng.uniform(size=(len(DAYS), 2)) < 0.3), DAYS, ["a", "b"])
    flat, seasonal = choose_margins(rain), choose_margins(rain * (1.5 + wave))
    assert (flat.kind, flat.margins.seasonal, seasonal.margins.seasonal) == ("threshold", False, True)
    assert "no season" in flat.reasons[1] and "harmonic" in seasonal.reasons[1]
    assert not seasonal.margins.from_uniform(pd.DataFrame(0.6, DAYS[:365], rain.columns)).any(axis=None)

    heat = pd.DataFrame(rng.normal(20 + 5 * wave, 3, rain.shape), DAYS).add(np.linspace(0, 2, len(DAYS)), axis=0)
    levels = (
        choose_margins(heat, trend=True).margins.return_level(2, times=[2001, 2020]).groupby("time")["level"].mean()
    )
    assert levels.diff().iloc[1] == pytest.approx(1.9, abs=0.6)


def test_a_short_daily_record_gets_a_lower_threshold():
    values = pd.DataFrame(np.random.default_rng(0).exponential(size=(200, 2)), DAYS[:200])
    assert choose_margins(values).margins.counts.tolist() == [40, 40]
