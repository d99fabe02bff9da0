import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import maxid_jax as mx
from tests.margins.smooth.networks import network

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
SAMPLE = Path(__file__).parents[1] / "samples" / "smooth_v2.json"
NET = network(site_sd=3.0, weather=0.1)


@pytest.fixture(scope="module")
def margins():
    return mx.fit_margins(NET.maxima, NET.sites, smooth=True, loc="~ time")


def everywhere(margins, net, period=100):
    return pd.concat([margins.return_level(period), margins.return_level(period, net.ungauged)])


def test_twelve_years_at_300_sites_give_the_levels_within_a_tenth():
    net = network(sites=300, years=12)
    table, truth = everywhere(mx.fit_margins(net.maxima, net.sites, smooth=True), net), net.levels(100)
    assert np.sqrt(np.mean((table.level / truth - 1) ** 2)) < 0.1
    assert ((table.lower < truth) & (truth < table.upper)).mean() > 0.9


def test_sites_keep_their_own_effects_and_other_places_the_doubt():
    net = network(sites=120, years=15, site_sd=6.0)
    margins = mx.fit_margins(net.maxima, net.sites, smooth=True)
    table = pd.concat([margins.predict(), margins.predict(net.ungauged)])
    misses = (table["loc"].to_numpy() - net.params["loc"]) / table["loc_se"].to_numpy()
    assert margins.smoothing.loc["loc", "site_sd"] == pytest.approx(6.0, rel=0.2)
    assert table["loc_se"][:120].mean() < 3 < 5 < table["loc_se"][120:].min()
    assert misses[:120].std() == pytest.approx(1, abs=0.25)
    assert misses[120:].std() == pytest.approx(1, abs=0.3)
    # Each location follows its site's 15 values, which left alone makes the scales 7% too small.
    assert abs(np.log(table["scale"].to_numpy() / net.params["scale"])[:120].mean()) < 0.04


def test_shared_weather_is_not_taken_for_climate():
    """With one law everywhere, any pattern is the weather's. Shuffled years keep the pattern and lose its excuse."""
    net, rng = network(sites=100, years=15, weather=0.3), np.random.default_rng(0)
    u = stats.genextreme.cdf(net.maxima, -net.params["shape"][:100], *net.params[["loc", "scale"]][:100].T.to_numpy())
    maxima = stats.gumbel_r.ppf(u, 30, 8)
    shared, shuffled = (mx.fit_margins(one, net.sites, smooth=True) for one in (maxima, rng.permuted(maxima, axis=0)))
    assert shared.params["loc"].std() < 0.7 * shuffled.params["loc"].std()
    assert shared.stderr["shape"].min() > 2 * 0.75 / np.sqrt(1500)  # twice that from 1,500 independent values


@settings(max_examples=4)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-3, 5), st.booleans())
def test_units_order_and_direction_change_nothing(seed, log_unit, log_distance, minima):
    net, unit = network(seed, sites=15, weather=0.2), (-1 if minima else 1) * 10**log_unit
    moved = mx.Sites.from_xy((net.sites.coords + 7) * 10**log_distance, net.sites.names)
    plain = mx.fit_margins(net.maxima, net.sites, smooth=True).return_level(50)
    changed = mx.fit_margins(unit * (net.maxima.iloc[:, ::-1] + 273), moved, smooth=True, minima=minima)
    table = changed.return_level(50)[::-1]
    np.testing.assert_allclose(table.level / unit - 273, plain.level, rtol=2e-3)
    np.testing.assert_allclose(table.stderr / abs(unit), plain.stderr, rtol=2e-2)


def test_a_trend_and_a_covariate_beside_the_surfaces():
    net = network(sites=60, years=30)
    alt = np.random.default_rng(1).uniform(0, 2000, 60)
    sites = mx.Sites.from_xy(net.sites.coords, net.sites.names, covariates={"alt": alt})
    maxima = net.maxima + 0.01 * alt + 0.2 * np.arange(30)[:, None]
    margins = mx.fit_margins(
        maxima.mask(np.add.outer(range(30), range(60)) % 7 == 0), sites, smooth=True, loc="~ alt + time"
    )
    table = margins.summary().loc[["loc[alt]", "loc[time]"]]
    assert (abs(table.estimate - [0.01, 0.2]) < 3 * table.stderr).all()
    assert (table.stderr < [0.001, 0.04]).all()


def test_dry_years_are_censored():
    net = network(sites=80, years=20)
    dry = net.maxima.where(net.maxima > 24, 0.0)
    margins = mx.fit_margins(dry, net.sites, smooth=True)
    assert [note.kind for note in margins.notes] == ["pile"]
    assert np.median(everywhere(margins, net).level / net.levels(100)) == pytest.approx(1, abs=0.1)
    assert (margins.from_uniform(0.001)[(dry == 0).sum() > 1] == 0).all()


@pytest.mark.parametrize(("options", "shape"), [({"shape": -0.2}, -0.2), ({"shape": "~ 0"}, 0.0), ({}, None)])
def test_one_shape_for_all_sites(options, shape):
    margins = mx.fit_margins(NET.maxima, NET.sites, **{"smooth": True if options else ["loc", "scale"], **options})
    shapes = pd.concat([margins.params, margins.predict(NET.ungauged)])["shape"]
    assert margins.converged
    assert list(margins.smoothing.index) == ["loc", "log_scale"]
    np.testing.assert_allclose(shapes, shapes.iloc[0] if shape is None else shape)


def test_a_site_with_one_value_and_two_at_one_place():
    maxima, coords = NET.maxima.copy(), NET.sites.coords.copy()
    maxima.iloc[1:, 0], coords[2] = np.nan, coords[1]
    sites = mx.Sites.from_xy(coords, NET.sites.names)
    margins = mx.fit_margins(maxima, sites, smooth=True)
    assert margins.converged
    assert margins.stderr["loc"].iloc[0] > margins.stderr["loc"].median()
    pd.testing.assert_frame_equal(margins.predict(sites.select([2, 1])), margins.predict(["s2", "s1"]))


def test_a_fitted_site_is_known_by_its_place_and_not_by_its_name(margins):
    here = margins.predict("s3", times=2005).to_numpy()
    np.testing.assert_allclose(margins.predict(mx.Sites.from_xy(NET.sites.coords[[3]], ["new"]), times=2005), here)
    elsewhere = margins.predict(mx.Sites.from_xy(NET.ungauged.coords[:1], ["s3"]), times=2005)
    np.testing.assert_allclose(elsewhere, margins.predict(NET.ungauged, times=2005)[:1])
    with pytest.warns(mx.MaxidWarning, match="far from all fitted sites"):
        margins.predict(mx.Sites.from_xy([[5.0, 5.0]]), times=2005)
    with pytest.raises(mx.InputError, match="coordinates of that kind"):
        margins.predict(mx.Sites.from_lonlat(5.0, 52.0))


def test_the_design_gives_the_laws_of_any_columns(margins):
    some = NET.maxima[["s7", "s2"]]
    loc, log_scale, shape = (matrix @ margins.coefficients for matrix in margins.design(some))
    expected = stats.genextreme.cdf(some.to_numpy().ravel(), -shape, loc, np.exp(log_scale))
    np.testing.assert_allclose(margins.to_uniform(some).to_numpy().ravel(), expected)
    np.testing.assert_allclose(margins.to_uniform(some, NET.sites).to_numpy().ravel(), expected)
    assert len(margins.coefficient_names) == len(margins.coefficients) == 4 + 3 * 40


def test_influence_foretells_the_refit_without_a_replicate():
    net = network(sites=12, years=150, site_sd=3.0, weather=0.2)
    margins = mx.fit_margins(net.maxima, net.sites, smooth=True)
    influence = margins.influence(net.maxima.iloc[:, ::-1])
    np.testing.assert_allclose(margins.refit(net.maxima).coefficients, margins.coefficients, atol=2e-3)
    for year in range(3):
        change = margins.refit(net.maxima).coefficients - margins.refit(net.maxima.drop(2000 + year)).coefficients
        assert np.linalg.norm(change - influence[year]) < 0.2 * np.linalg.norm(influence[year])
    with pytest.raises(mx.InputError, match="these same maxima"):
        margins.influence(net.maxima + 1)


def test_other_coefficients_move_the_sites_and_the_places_between(margins):
    change = np.r_[np.zeros(4), np.full(40, 2.0), np.zeros(80)]
    moved = margins.with_coefficients(margins.coefficients + change, np.diag(change))
    np.testing.assert_allclose(moved.params["loc"] - margins.params["loc"], 2.0)
    np.testing.assert_allclose(moved.stderr["loc"], np.sqrt(2.0))
    between = moved.predict(NET.ungauged)["loc"] - margins.predict(NET.ungauged)["loc"]
    assert between.mean() == pytest.approx(2.0, abs=0.3)


def test_saved_margins_predict_the_same(margins, tmp_path):
    margins.save(tmp_path / "margins.json")
    for loaded in (mx.load(tmp_path / "margins.json"), pickle.loads(pickle.dumps(margins))):
        assert loaded.to_dict() == margins.to_dict()
        assert repr(loaded) == repr(margins)
        pd.testing.assert_frame_equal(everywhere(loaded, NET), everywhere(margins, NET), check_exact=True)
        np.testing.assert_allclose(loaded.influence(NET.maxima), margins.influence(NET.maxima))


def test_the_sample_file_keeps_its_numbers():
    table = mx.load(SAMPLE).return_level(100, mx.Sites.from_xy([[0.5, 0.5]]))
    np.testing.assert_allclose(table[["level", "stderr"]].iloc[0], [82.815925, 22.046040], rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [{"factor": "AAAA"}, {"values": [1.0]}, {"smoothers": []}, {"knots": [0] * 10**4}, {"variation": {"site_sd": -1}}],
)
def test_a_damaged_file_is_refused(change):
    saved = json.loads(SAMPLE.read_text())
    (saved["spatial"] if change.keys() <= saved["spatial"].keys() else saved["spatial"]["smoothers"][0]).update(change)
    with pytest.raises(mx.InputError, match="damaged"):
        mx.Margins.from_dict(saved)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": None}, "needs sites="),
        ({"smooth": ["location"]}, "parameter to smooth"),
        ({"smooth": 0.5}, "smooth must be"),
        ({"loc": "~ site"}, "an effect already"),
        ({"loc": "~ x + I(2 * x)"}, "cannot be estimated"),
        ({"penalty": True}, "site by site"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_margins(NET.maxima, **{"sites": NET.sites, "smooth": True, **options})


def test_levels_between_the_sites_are_passed_as_often_as_they_say():
    """The places' own effects are as large as a year's variation, so the surfaces' law alone is far too narrow."""
    net = network(sites=100, years=30, site_sd=10.0, shape=-0.2, ungauged=2000)
    levels = mx.fit_margins(net.maxima, net.sites, smooth=True).return_level(20, net.ungauged).level
    loc, scale, shape = net.params[100:].T.to_numpy()
    assert stats.genextreme.sf(levels, -shape, loc, scale).mean() == pytest.approx(0.05, abs=0.015)


def test_notes_on_a_wrong_value_and_on_sites_that_are_copies():
    wrong = NET.maxima.copy()
    wrong.iloc[3, 3] = 9999.0
    (note,) = mx.fit_margins(wrong, NET.sites, smooth=True).notes
    assert note.kind == "stray_value"
    assert "9999 at site 's3'" in note
    net = network(weather=50.0)
    assert "few_values" in [note.kind for note in mx.fit_margins(net.maxima, net.sites, smooth=True).notes]


@pytest.mark.filterwarnings("ignore::maxid_jax.MaxidWarning")
def test_an_interval_extends_further_towards_the_extremes():
    net = network(sites=20, years=15, weather=0.5)
    high, low = (
        mx.fit_margins(s * net.maxima, net.sites, smooth=True, minima=s < 0).return_level(100) for s in (1, -1)
    )
    np.testing.assert_allclose(low[["lower", "upper"]], -high[["upper", "lower"]], rtol=1e-3)
    plain = stats.t.ppf(0.975, 14) * high.stderr
    assert (high.upper - high.level > 1.3 * plain).all() and (high.level - high.lower).between(0.5 * plain, plain).all()
