"""The one distribution behind `joint_risk`, and the same sources in the other functions."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import maxid_jax as mx
from maxid_jax.notes import Note
from maxid_jax.risk.draws import draws_from
from maxid_jax.simulation.sources import ModelSet
from tests.cases import scattered_sites

pytestmark = pytest.mark.filterwarnings("ignore:.* an extrapolation", "ignore:The event is too rare")
SITES, MODEL = scattered_sites(6), mx.make_model("gaussian_copula", range=2.0)
SHARES = ["share_model", "share_parameters", "share_margins", "share_map"]


def selection(weights, fits, **others):
    """What risk reads of a selection, with weights that the test decides."""
    members = [SimpleNamespace(weight=weight, fit=fit) for weight, fit in zip(weights, fits, strict=False)]
    return SimpleNamespace(
        **{"members": members, "best": fits[0], "plausible": fits, "notes": (), "on_other_maps": ()} | others
    )


@pytest.fixture(scope="module")
def fits():
    maxima = pd.DataFrame(stats.gumbel_r.ppf(mx.simulate(jax.random.key(0), MODEL, SITES, 300)), columns=SITES.names)
    margins = mx.fit_margins(maxima)
    return [mx.fit(name, maxima, SITES, margins=margins) for name in ("gaussian_copula", "padoan")]


def log_ends(table):
    return np.log(table[["lower", "upper"]].to_numpy() / table[["probability"]].to_numpy())


@pytest.mark.parametrize("event", [{"u": 0.99}, {"level": 3.0}], ids=str)
def test_the_interval_is_that_of_an_integral_for_each_draw(fits, event):
    drawn = draws_from(ModelSet.of(fits[0]), 128, 1, with_margins="level" in event)
    fast, full = (mx.joint_risk(fits[0], at_least="half", draws=draws, **event) for draws in (None, drawn))
    assert fast["probability"].item() == mx.exceedance_probability(fits[0], at_least=3, **event)
    # A 2.5% quantile of 128 random draws errs by 6% of the width, and evenly spread ones by less.
    assert np.ptp(log_ends(fast)) == pytest.approx(np.ptp(log_ends(full)), rel=0.15)
    assert fast[SHARES].sum(axis=1).item() == pytest.approx(1)
    assert (fast["share_margins"].item() > 0.5) == ("level" in event)


def test_a_selections_estimate_is_the_median_of_its_weighted_members(fits):
    event = {"u": 0.9, "at_least": "all"}
    alone = pd.concat([mx.joint_risk(fit, **event) for fit in fits])
    centres, errors = np.log(alone["probability"].to_numpy()), np.ptp(log_ends(alone), axis=1) / 3.92
    row = mx.joint_risk(selection([0.6, 0.4], fits), **event).iloc[0]

    def quantile(share):
        return optimize.brentq(lambda x: stats.norm.cdf(x, centres, errors) @ [0.6, 0.4] - share, -30, 0)

    found = np.log(row[["lower", "probability", "upper"]].to_numpy(float))
    np.testing.assert_allclose(found, list(map(quantile, [0.025, 0.5, 0.975])), atol=0.04)
    between = 0.6 * 0.4 * np.ptp(centres) ** 2
    assert row["share_model"] == pytest.approx(between / (between + errors**2 @ [0.6, 0.4]), abs=0.05)
    families = row[["return_period_gaussian_copula", "return_period_padoan"]].to_numpy(float)
    np.testing.assert_allclose(families, alone["return_period"], rtol=0.05)


def test_a_plausible_family_without_weight_is_shown_and_a_failed_check_warns(fits):
    choice = selection([1.0], fits, notes=(Note("failed_check", "It failed the check."),))
    with pytest.warns(mx.MaxidWarning, match="failed the check"):
        row = mx.joint_risk(choice, u=0.9, at_least=2).iloc[0]
    with pytest.warns(mx.MaxidWarning, match="failed the check"):
        mx.joint_cdf(choice, u=0.9)
    assert row["share_model"] == 0
    assert row["return_period_padoan"] == pytest.approx(1 / mx.exceedance_probability(fits[1], u=0.9, at_least=2), 0.08)


def test_the_maps_spread_joins_the_interval(fits):
    others = tuple(fits[0].model.replace(range=fits[0].model.range * factor) for factor in (0.5, 0.7, 1.4, 2.0))
    event = {"u": 0.95, "at_least": "all"}
    plain, mapped = (mx.joint_risk(selection([1.0], fits[:1], on_other_maps=maps), **event) for maps in ((), others))
    variance = np.var([np.log(mx.exceedance_probability(one, SITES, **event)) for one in others], ddof=1)
    total = variance + (np.ptp(log_ends(plain)) / 3.92) ** 2
    assert np.ptp(log_ends(mapped)) / 3.92 == pytest.approx(total**0.5, rel=0.1)
    assert mapped["share_map"].item() == pytest.approx(variance / total, abs=0.05)


@pytest.mark.filterwarnings("ignore:.* did not converge")
@pytest.mark.parametrize("seed", range(4))
def test_independent_sites_get_a_tight_interval_around_the_known_value(seed):
    u = mx.rank_transform(np.random.default_rng(seed).random((300, 6)))
    fit, truth = mx.fit("gaussian_copula", u, SITES, fixed={"smoothness": 1.0}), 1 - 0.94**6
    row = mx.joint_risk(choice := selection([1.0], [fit]), u=0.94).iloc[0]
    assert 0.93 * truth < row["lower"] < row["probability"] < row["upper"] < 1.07 * truth
    nearest = SITES.distances()[np.triu_indices(6, 1)].min()
    assert max(mx.chi(model, nearest, 0.9) for model in mx.parameter_draws(choice, 16)) < 0.25


def test_margins_from_elsewhere_bring_their_own_error(fits):
    fit = mx.fit("gaussian_copula", fits[0].data.u, SITES)
    row = mx.joint_risk(fit, SITES.select([0]), level=3.0, margins=fits[0].margins).iloc[0]
    own = mx.joint_risk(fits[0], SITES.select([0]), level=3.0).iloc[0]
    assert np.log(row["upper"] / row["lower"]) == pytest.approx(np.log(own["upper"] / own["lower"]), rel=0.25)


def test_an_event_beyond_the_fitted_laws_keeps_an_upper_limit():
    maxima = pd.DataFrame(
        stats.genextreme.ppf(mx.simulate(jax.random.key(0), MODEL, SITES, 60), 0.3), columns=SITES.names
    )
    fit = mx.fit("gaussian_copula", maxima, SITES, margins=mx.fit_margins(maxima))
    loc, scale, shape = fit.margins.params.to_numpy().T
    with pytest.warns(mx.MaxidWarning, match="beyond the ends"):
        row = mx.joint_risk(fit, level=[loc - scale / shape + 0.01], at_least=2).iloc[0]
    assert row["probability"] == row["lower"] == 0 < row["upper"] and row["extrapolated"]


def test_every_function_takes_the_weighted_members(fits):
    choice, two = selection([0.7, 0.3], fits), SITES.select([0, 1])
    analysis = SimpleNamespace(choice=choice, sites=SITES, margins=fits[0].margins, blocks_per_year=6)
    for function, arguments in [
        (mx.exceedance_probability, {"sites": two, "level": 2.0, "at_least": "all"}),
        (mx.joint_cdf, {"sites": two, "u": 0.9}),
        (mx.chi, {"distance": 0.5, "u": 0.9}),
        (mx.eta, {"distance": 0.5}),
    ]:
        expected = np.dot([0.7, 0.3], [function(fit, **arguments) for fit in fits])
        assert function(analysis, **arguments) == pytest.approx(expected, rel=1e-6)
    cdf = mx.joint_cdf(analysis, two, u := 0.9 ** (1 / 6))
    assert mx.joint_exponent(analysis, two, period=10, progress=False) == pytest.approx(-np.log(cdf))
    assert mx.extremal_coefficient(analysis, two, period=10) == pytest.approx(np.log(cdf) / np.log(u))
    assert mx.chi(analysis, two, period=10) == pytest.approx(mx.chi(choice, two, u))
    both, second = (
        mx.exceedance_probability(choice, some, level=2.0, at_least="all") for some in (two, two.select([1]))
    )
    assert mx.chi(analysis, two, level=2.0) == pytest.approx(both / second)
    assert [model.name for model in mx.parameter_draws(analysis, 10)].count("padoan") == 3
    assert mx.joint_risk(analysis, two.select([0]), period=[10])["return_period"].item() == pytest.approx(10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws are not exact", "ignore:.* Monte Carlo error makes up")
def test_risk_over_an_area_comes_from_all_members(fits):
    narrow = replace(fits[0], model=fits[0].model.replace(range=0.8))
    choice, event = selection([0.7, 0.3], [fits[0], narrow]), {"period": 10, "at_least": "all"}
    area, joint = (function(choice, progress=False, **event).iloc[0] for function in (mx.area_risk, mx.joint_risk))
    ends = ["probability", "upper"]
    assert (abs(area[ends] - joint[ends]) < 4 * area["numerical_error"]).all()
    assert area["lower"] < mx.exceedance_probability(narrow, **event) < area["probability"] / 2


def test_beyond_the_limit_of_the_integrals_the_sample_gives_the_estimate(fits, monkeypatch):
    expected = mx.exceedance_probability(fits[1], u=0.9, at_least=2, tolerance=3e-3)
    monkeypatch.setattr("maxid_jax.risk.joint_law.MAX_SITES_FOR_SEVERAL", 4)
    row = mx.joint_risk(fits[1], u=0.9, at_least=2).iloc[0]
    assert 3e-3 * expected < row["numerical_error"] < 0.02 * expected
    assert abs(row["probability"] - expected) < 4 * row["numerical_error"]


def test_a_model_that_changes_needs_a_time():
    model = mx.make_model("gaussian_copula", correlation={"range_covariates": {"time": 2000}}, range_time=0.1)
    two = SITES.select([0, 1])
    expected = [mx.exceedance_probability(MODEL.replace(range=np.exp(power)), two, 0.9) for power in (0, 1)]
    np.testing.assert_allclose(mx.joint_risk(model, two, [0.9, 0.9], time=[2000, 2010])["probability"], expected)
    assert mx.chi(model, 1.0, 0.9, time=2010) == pytest.approx(mx.chi(model.at(2010), 1.0, 0.9))
    for function in (mx.joint_risk, mx.exceedance_probability, mx.joint_cdf, mx.area_risk, mx.chi):
        with pytest.raises(mx.InputError, match="needs a time"):
            function(model, two, 0.9)


def test_the_plot_shows_the_table(fits):
    table = mx.joint_risk(selection([0.6, 0.4], fits), u=[0.8, 0.9, 0.999], at_least=3)
    lines = {line.get_label(): line.get_ydata() for line in mx.plots.return_periods(table).lines}
    np.testing.assert_array_equal(lines["padoan"], table["return_period_padoan"])
    np.testing.assert_allclose(lines["the record"][:2], 300 / table["observed"][:2])
    events = {"return_period": [2.0, 9.0], "lower": [1.0, 5.0], "upper": [3.0, 20.0], "observed": [10, 0]}
    events = pd.DataFrame(events, pd.Index([30, 35], name="level")).assign(record_years=25, extrapolated=[False, True])
    assert (ax := mx.plots.return_periods(events)).lines[-1].get_ydata() == [2.5] and "in years" in ax.get_ylabel()
    with pytest.raises(mx.InputError, match="two or more levels"):
        mx.plots.return_periods(table[:1])
