import io

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import maxid_jax as mx
from maxid_jax.events.contents import Uncertainty
from maxid_jax.events.curves import Curve
from maxid_jax.events.intervals import dependence_effects
from tests.events.sources import KEY, ON_EARTH, persistent, yearly_events, yearly_margins

CURVE = {"intensity": [25, 35, 45], "damage_ratio": [0, 0.2, 1]}


@pytest.fixture(scope="module")
def events():
    return yearly_events(5000)


def table(text):
    return io.StringIO(text.replace("|", "\n"))


@pytest.mark.parametrize("minima", [False, True])
def test_one_sites_loss_has_its_return_level_and_interval(minima):
    sign, margins = -1 if minima else 1, yearly_margins(minima)
    losses = yearly_events(20_000, minima=minima).losses(lambda gust: sign * np.asarray(gust)[1], [10, 100])
    levels = margins.return_level([10, 100], "240")
    assert (
        abs(losses["occurrence"].to_numpy() - sign * levels["level"]) < 3 * losses["occurrence_mc_error"].values
    ).all()
    width = losses["occurrence_upper"] - losses["occurrence_lower"]
    np.testing.assert_allclose(width, 2 * 1.96 * levels["stderr"], rtol=0.25)
    loc, scale, shape = margins.params.loc["240"]
    law = stats.genextreme(-shape, sign * loc, scale)
    assert abs(losses.average["loss"] - law.mean()) < 3 * losses.average["mc_error"]
    beyond = 100 * integrate.quad(law.isf, 0, 0.01)[0]
    assert abs(losses.loc[100, "annual_tvar"] - beyond) < 3 * losses.loc[100, "annual_tvar_mc_error"]


def test_the_monte_carlo_error_is_the_spread_between_samples():
    curves, chance = map(Curve.of, np.random.default_rng(0).exponential(size=(1000, 1000))), np.array([0.05])
    found = np.array(
        [
            [curve.level(chance), curve.mean_beyond(chance), curve.level_error(chance), curve.mean_beyond_error(chance)]
            for curve in curves
        ]
    )[..., 0]
    np.testing.assert_allclose(found[:, :2].mean(axis=0), [np.log(20), np.log(20) + 1], rtol=0.01)
    np.testing.assert_allclose(found[:, 2:].mean(axis=0), found[:, :2].std(axis=0), rtol=0.1)


def test_the_effect_of_the_dependence_is_told_from_chance():
    rng, draw_of_year = np.random.default_rng(0), np.repeat(np.arange(40), 250)
    uncertainty, found = Uncertainty(np.zeros(100, dtype=int), draw_of_year, None), {}
    for spread in (0.0, 0.3):
        widths = []
        for _ in range(20):
            exceeds = 1.0 * (rng.random(10_000) < 0.04 * (1 + spread * rng.standard_normal(40))[draw_of_year])
            widths.append(sum(dependence_effects(exceeds, exceeds, rng.standard_normal(100), uncertainty)).std())
        found[spread] = np.median(widths)
    # By chance alone the draws' means differ by 0.31.
    assert found[0.0] < 0.13
    assert found[0.3] == pytest.approx(0.3, abs=0.05)


@pytest.mark.filterwarnings("ignore:There are no margins")
def test_years_without_events_count_and_losses_below_the_trigger_are_noted():
    events = mx.simulate_events(KEY, persistent(), 100, u=0.9995)
    with pytest.warns(mx.MaxidWarning, match="quieter days"):
        losses = events.losses(np.max, [2, 10])
    by_year = events.footprints.max(axis=1).groupby(events.table["year"]).agg(["size", "max", "sum"])
    np.testing.assert_allclose(losses.by_year, by_year.reindex(range(1, 101), fill_value=0))
    assert (losses.by_year["events"] == 0).any()
    np.testing.assert_allclose(losses["annual"], np.quantile(losses.by_year["annual"], [0.5, 0.9], method="hazen"))
    assert losses.loc[10, "annual_tvar"] == pytest.approx(losses.by_year["annual"].nlargest(10).mean())
    assert losses.average["loss"] == pytest.approx(losses.by_event["loss"] @ losses.by_event["frequency"])
    with pytest.warns(mx.MaxidWarning, match="too few"):
        assert events.losses(np.max, 200).isna().all().all()


def test_a_loss_that_needs_names_gets_them():
    events = yearly_events(100, draws=0)
    values = pd.Series([4.0, 3.0, 2.0, 1.0], ON_EARTH.names[::-1])
    for loss in (lambda gust: (values * gust).sum(), lambda gust: gust.std(), lambda gust: gust["Eelde"]):
        np.testing.assert_allclose(events.losses(loss).by_event["loss"], events.footprints.apply(loss, axis=1))
    assert events.losses(np.sum)["annual_lower"].isna().all()


@pytest.mark.parametrize(
    ("loss", "message"),
    [(lambda gust: np.inf if gust.max() > 40 else 0, "not finite"), (lambda gust: gust, "one number"), (3, "function")],
)
def test_a_bad_loss_is_refused(events, loss, message):
    with pytest.raises(mx.InputError, match=message):
        events.losses(loss)


@pytest.mark.parametrize(
    ("exposure", "damage"),
    [
        ({"Eelde": 5, "240": 30}, pd.DataFrame(CURVE)),
        ("Station;TIV|0240;10,5|eelde;5|240;19,5", "gust;damage (%)|45;100|25;0|35;20"),
        ("id,lat,lon,value|1,52.4,4.6,30|2,53.1,6.0,5", "ratio,gust|-,-|0%,25|20%,35|100%,45"),
    ],
)
def test_exposure_and_damage_give_the_loss_of_their_formula(events, exposure, damage):
    exposure, damage = (table(one) if isinstance(one, str) else one for one in (exposure, damage))
    ratios = events.footprints.apply(np.interp, args=CURVE.values())
    losses = events.losses(exposure=exposure, damage=damage)
    np.testing.assert_allclose(losses.by_event["loss"], 30 * ratios["240"] + 5 * ratios["Eelde"])


@pytest.mark.parametrize(
    ("exposure", "damage", "message"),
    [
        ("site,value|240,1|Paris,2", None, "line 3.*'Paris' matches no site"),
        ("lon,lat,value|4.5,52.5,1|2.3,48.9,2", None, "line 3.*matches no site.*km"),
        ("x,y,value|1,2,3|2,3,4", None, "another kind of coordinates"),
        ("site,value|240,1|260,", None, "line 3.*missing"),
        ("site,value|240,-1", None, "negative"),
        ("site,buildings,contents|240,1,2", None, "one column headed value"),
        (None, "intensity,ratio|#DIV/0!,0|25,0|45,1", "first row"),
        (None, "intensity,ratio|20,0|35,0.5", "does not cover"),
        (None, "intensity,ratio|30,0.1|45,1", "does not cover"),
        (None, "intensity,ratio|20,0|45,100", "between 0 and 1"),
        (None, "intensity,ratio|20,0|20,0.1|45,1", "several ratios"),
    ],
)
def test_bad_tables_are_refused(events, exposure, damage, message):
    with pytest.raises(mx.InputError, match=message):
        events.losses(
            exposure=table(exposure) if exposure else {"240": 1},
            damage=table(damage) if damage else pd.DataFrame(CURVE),
        )


def test_the_plot_shows_the_table(events):
    losses = events.losses(np.sum, 500)
    total = mx.plots.loss_curves(losses).lines[0]
    assert total.get_xydata()[-1] == pytest.approx([500, losses.loc[500, "annual"]])
