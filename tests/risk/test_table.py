from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from tests.cases import scattered_sites

SITES, MODEL = scattered_sites(4), mx.make_model("padoan", range=20.0)
TWO = SITES.select([0, 1])


@pytest.fixture(scope="module")
def fit():
    u = mx.simulate(jax.random.key(0), MODEL, SITES, 300)
    maxima = pd.DataFrame(stats.gumbel_r.ppf(u), columns=SITES.names)
    return mx.fit("padoan", maxima, SITES, margins=mx.fit_margins(maxima))


def test_return_periods_of_a_model():
    table = mx.joint_risk(MODEL, SITES.select([0]), [0.9, 0.99], blocks_per_year=6)
    np.testing.assert_allclose(table["return_period"], 1 / (1 - table.index**6))
    assert table[["lower", "period_upper"]].isna().all(axis=None)


def test_a_fits_interval_is_that_of_the_delta_method(fit):
    def chance(**changes):
        return mx.exceedance_probability(fit.model.replace(**changes), TWO, 0.9)

    slopes = np.array([(chance(**{n: v * 1.0001}) - chance()) / (0.0001 * v) for n, v in fit.params.items()])
    row = mx.joint_risk(fit, TWO, 0.9).iloc[0]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 * np.sqrt(slopes @ fit.covariance @ slopes), rel=0.1)
    assert row["period_lower"] == pytest.approx(1 / row["upper"])


def test_on_the_datas_scale_the_interval_carries_the_margins_error(fit):
    row = mx.joint_risk(fit, SITES.select([0]), level=2.0).iloc[0]
    chance = np.exp(-np.exp(-2.0))
    # Somewhat narrower than the interval of a plain share.
    assert 0.6 < (row["upper"] - row["lower"]) / (2 * 1.96 * np.sqrt(chance * (1 - chance) / 300)) < 1
    with pytest.warns(mx.MaxidWarning, match="margins as exact"):
        mx.joint_risk(fit, TWO, level=2.0, draws=mx.parameter_draws(fit, 40))


def test_any_collection_of_draws(fit):
    samples = {"range": np.linspace(5, 45, 42).reshape(2, 21)}
    models = [fit.model.replace(range=value) for value in samples["range"].ravel()]
    expected = np.quantile([mx.exceedance_probability(model, TWO, 0.9) for model in models], [0.025, 0.975])
    for source, draws in ((fit, samples), (fit.model, models), (SimpleNamespace(fit=fit, samples=samples), None)):
        np.testing.assert_allclose(mx.joint_risk(source, TWO, 0.9, draws=draws)[["lower", "upper"]], [expected])
    with pytest.warns(mx.MaxidWarning, match="too few"):
        mx.joint_risk(fit, TWO, 0.9, draws=10)
    with pytest.raises(mx.InputError, match="no uncertainty"):
        mx.joint_risk(MODEL, TWO, 0.9, draws=100)


def test_a_bootstraps_interval_is_that_of_its_refits(fit):
    boot = mx.bootstrap(jax.random.key(0), fit, n=40, margins="known")
    chances = [-np.expm1(-model.pair_exponent(0.9, 0.9, TWO.distances()[0, 1])) for model in boot.models]
    np.testing.assert_allclose(
        mx.joint_risk(boot, TWO, 0.9)[["lower", "upper"]], [np.quantile(chances, [0.025, 0.975])]
    )


def test_draws_and_probabilities_follow_a_trend_in_the_margins():
    years = np.arange(1721, 2021)
    noise = stats.gumbel_r.ppf(mx.simulate(jax.random.key(0), MODEL, SITES, len(years)))
    maxima = pd.DataFrame(noise + 0.01 * (years[:, None] - 2020), index=years, columns=SITES.names)
    margins, chances = mx.fit_margins(maxima, SITES, loc="~ time"), []
    for year in (1721, 2020):
        draws = np.asarray(mx.simulate(jax.random.key(1), MODEL, SITES, 4000, margins=margins, times=[year] * 4000))
        chances.append(mx.exceedance_probability(MODEL, SITES, level=1.0, margins=margins, time=year))
        assert np.mean(draws.max(axis=1) > 1) == pytest.approx(chances[-1], abs=4 * np.sqrt(chances[-1] / 4000))
        assert np.median(draws) == pytest.approx(stats.gumbel_r.median() + 0.01 * (year - 2020), abs=0.4)
    assert chances[1] > 5 * chances[0]
