from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.risk.ratios import probability_ratio

SITES = mx.Sites.from_xy([[0.0, 0.0], [0.5, 0.0]], names=["a", "b"])
YEARS = np.arange(1921, 2021)
WARMING = pd.Series(((YEARS - 1920) / 100) ** 2, index=YEARS, name="warming")


def heat(seed, shape=-0.1):
    values = stats.genextreme.rvs(-shape, 30 + 2 * WARMING.to_numpy()[:, None], 1.5, (100, 2), random_state=seed)
    return pd.DataFrame(values, index=YEARS, columns=SITES.names)


def fitted(table, **options):
    return mx.fit_margins(table, SITES, loc="~ warming", time_covariates=WARMING, **options)


def test_a_single_event_follows_the_fitted_laws():
    margins = fitted(heat(0))
    base, slope, log_scale, shape = margins.coefficients
    chances = stats.genextreme.sf(34, -shape, base + slope * np.array([0.25, 1]), np.exp(log_scale))
    by_value = probability_ratio(margins, level=34, time_covariates={"warming": [0.25, 1]})
    np.testing.assert_allclose(by_value.loc["a"][:3], [*chances, chances[1] / chances[0]])
    pd.testing.assert_frame_equal(probability_ratio(margins, level=34, times=(1970, 2020)), by_value)
    cold = probability_ratio(fitted(-heat(0), minima=True), level=-34, times=(1970, 2020))
    np.testing.assert_allclose(cold, by_value, rtol=0.02)


@pytest.mark.slow
def test_the_interval_covers():
    truth = stats.genextreme.sf(34, 0.1, 32, 1.5) / stats.genextreme.sf(34, 0.1, 30.5, 1.5)
    found = [probability_ratio(fitted(heat(seed)), level=34, times=(1970, 2020), draws=256) for seed in range(60)]
    assert 0.88 <= np.mean([one.lower["a"] < truth < one.upper["a"] for one in found]) < 1


def test_an_event_that_was_impossible_has_a_lower_limit():
    with pytest.warns(mx.MaxidWarning, match="beyond the end"):
        found = probability_ratio(fitted(heat(0, -0.3)), level=35.8, times=(1921, 2020)).loc["a"]
    assert (found["first"], found.ratio, found.upper) == (0, np.inf, np.inf)
    assert found.lower > 1


def test_a_joint_event_follows_the_bivariate_normal_law():
    margins, rho = fitted(heat(0)), np.exp(-0.5 / 1.5)
    model = mx.make_model("gaussian_copula", range=1.5, smoothness=1.0)
    single = probability_ratio(margins, level=34, times=(1970, 2020), draws=64).loc["a"]
    both = [stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([stats.norm.ppf(p)] * 2) for p in single[:2]]
    joint = probability_ratio(model, SITES, level=34, margins=margins, times=(1970, 2020), at_least="all", draws=64)
    np.testing.assert_allclose(joint.loc[2][:2], both, rtol=0.01)
    assert single.lower < joint.lower[2] < joint.ratio[2] < joint.upper[2]


def test_an_ensemble_over_a_threshold():
    days = pd.date_range("2001-01-01", "2020-12-31")
    scale, rng = np.exp(0.02 * (days.year.to_numpy() - 2000)), np.random.default_rng(0)
    members = [pd.DataFrame({"a": rng.exponential(scale)}, index=days) for _ in range(3)]
    margins = mx.fit_threshold_margins(pd.concat(members, keys=range(3), names=["member", "date"]), scale="~ time")
    found = probability_ratio(margins, level=6, times=(2003, 2018), draws=256).loc["a"]
    assert margins.blocks_per_year == 365.25
    assert 1.5 < found.lower < np.exp(6 * (np.exp(-0.06) - np.exp(-0.36))) < found.upper < 8


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "two times"), ({"times": 2000}, "two times"), ({"times": (1950, 2000), "at_least": 2}, "joint event")],
)
def test_bad_calls_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        probability_ratio(fitted(heat(0)), level=34, **options)
    with pytest.raises(mx.InputError, match="trend"):
        probability_ratio(mx.fit_margins(heat(0)), level=34, times=(1950, 2000))


def test_the_change_in_intensity_of_a_shifting_law_is_its_shift():
    margins = fitted(heat(0))
    slope, error = margins.coefficients[1], np.sqrt(margins.covariance[1, 1])
    model, event = mx.make_model("gaussian_copula"), {"times": (1970, 2020), "draws": 512}
    single = probability_ratio(margins, period=20, **event).loc["a"]
    joint = probability_ratio(model, SITES, u=0.95, margins=margins, at_least="all", **event).loc[2]
    assert single["first"] == pytest.approx(0.05)
    assert joint["first"] == pytest.approx(mx.exceedance_probability(model, SITES, 0.95, at_least=2))
    for row in (single, joint):
        found = row[["intensity_lower", "intensity", "intensity_upper"]]
        np.testing.assert_allclose(found, 0.75 * (slope + error * np.array([-1.96, 0, 1.96])), atol=0.25 * error)
        assert row["intensity"] == pytest.approx(0.75 * slope, rel=1e-3)
    assert joint[["dependence_ratio_lower", "dependence_ratio_upper"]].tolist() == [1, 1]


def test_each_time_has_its_own_dependence():
    margins, covariates = fitted(heat(0)), {"warming": [0.25, 1.0]}
    model = mx.make_model("gaussian_copula", correlation={"range_covariates": {"time": 1970}}, range_time=0.03)
    single = probability_ratio(margins, level=34, time_covariates=covariates, draws=64).loc["a"]
    laws = [stats.multivariate_normal(cov=[[1, rho], [rho, 1]]) for rho in np.exp(-0.5 / np.exp([0, 1.5]))]
    p = np.array([[law.cdf([stats.norm.ppf(chance)] * 2) for law in laws] for chance in single[:2]])
    event = {"times": (1970, 2020), "at_least": "all", "draws": 64}
    row = probability_ratio(model, SITES, level=34, margins=margins, **event).loc[2]
    dependence = np.sqrt(p[0, 1] / p[0, 0] * p[1, 1] / p[1, 0])
    expected = {"first": p[0, 0], "second": p[1, 1], "dependence_ratio": dependence}
    np.testing.assert_allclose(row[list(expected)], list(expected.values()), rtol=0.01)
    assert row["margins_ratio"] * row["dependence_ratio"] == pytest.approx(row["ratio"])
    then = {"level": 34 - row["intensity"], "margins": margins, "time": 1970, "at_least": 2}
    assert mx.exceedance_probability(model, SITES, **then) == pytest.approx(row["second"], rel=0.02)
    alone = probability_ratio(model, SITES, u=1 - single["first"], **event).loc[2]
    assert alone["ratio"] == pytest.approx(p[0, 1] / p[0, 0], rel=0.01) and alone["margins_ratio"] == 1


def test_a_bootstraps_or_a_posteriors_draws_give_the_dependences_interval():
    change = {"range_covariates": {"time": 1970}}
    fit = mx.fit(
        "gaussian_copula",
        mx.rank_transform(heat(0).sub(2 * WARMING, axis=0).cumsum(axis=1)),
        SITES,
        correlation=change,
        fixed={"smoothness": 1.0},
    )
    slopes, event = np.linspace(-0.01, 0.01, 41) + fit.params["range_time"], {"u": 0.9, "at_least": 2}
    row = probability_ratio(SimpleNamespace(fit=fit, samples={"range_time": slopes}), times=(1970, 2020), **event).iloc[
        0
    ]
    ends = [
        mx.exceedance_probability(fit.model.replace(range_time=one), SITES, time=2020, **event)
        for one in slopes[[1, -2]]
    ]
    np.testing.assert_allclose(row[["lower", "upper"]], ends / row["first"], rtol=0.01)


def test_seasonal_margins_with_a_trend_give_the_ratio_of_their_years():
    days = pd.date_range("2001", "2020-12-31")
    mean = 2 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25) + 0.05 * (days.year.to_numpy() - 2010)
    data = pd.DataFrame(np.random.default_rng(0).exponential(size=(len(days), 2)) + mean[:, None], days, SITES.names)
    margins, event = (
        mx.fit_threshold_margins(data, threshold="~ time", season=True),
        {"level": 5.5, "times": (2003, 2018)},
    )
    single = probability_ratio(margins, draws=64, **event)
    model = mx.make_model("gaussian_copula", range=1e-3)
    joint = probability_ratio(model, SITES, margins=margins, draws=64, **event).iloc[0]
    # At independent sites, a rare event at either has the sum of their chances.
    np.testing.assert_allclose(joint[["first", "second"]], single[["first", "second"]].sum(), rtol=0.05)
    assert joint["lower"] < np.exp(0.75) < joint["upper"] and joint["intensity_lower"] < 0.75 < joint["intensity_upper"]


def test_rounded_values_must_be_recorded_above_the_level():
    margins = fitted(heat(0).round())
    found = probability_ratio(margins, level=34, times=(1970, 2020), draws=64).loc["a"]
    base, slope, log_scale, shape = margins.coefficients
    assert found["second"] == pytest.approx(stats.genextreme.sf(34.5, -shape, base + slope, np.exp(log_scale)))
    assert found["intensity"] == pytest.approx(0.75 * slope, rel=1e-3)
