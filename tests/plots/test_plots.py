"""What each plot draws, against values computed another way."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from scipy import stats

import maxid_jax as mx
from maxid_jax.plots import style
from maxid_jax.plots.dependence import madogram_coefficient
from tests.workflows import records

MAXIMA, SITES = records.yearly(), records.sites()
GAUSSIAN = {"range": records.RANGE, "smoothness": 1.0}


@pytest.fixture(autouse=True)
def detached():
    with style.without_pyplot():
        yield


@pytest.fixture(scope="module")
def margins():
    return mx.fit_margins(MAXIMA)


@pytest.fixture(scope="module")
def fit():
    return mx.fit("gaussian_copula", mx.rank_transform(MAXIMA), SITES)


def law(margins, site):
    loc, scale, shape = margins.params.loc[site]
    return stats.genextreme(-shape, loc, scale)


def test_schlather_is_flat_at_its_closed_form_and_beta_lifts_it():
    model = mx.make_model("parsimonious", range=1, smoothness=1)
    ax = mx.plots.coefficient_curves(model, 0.5, vary={"beta": [0, 1]})
    flat, rising = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(flat, 1 + np.sqrt((1 - np.exp(-0.5)) / 2), rtol=1e-6)
    assert (np.diff(rising) > 0).all()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["β = 0", "β = 1"]


def test_the_madogram_of_a_gaussian_copula_has_a_closed_form():
    distances = np.array([5.0, 100, 1000])
    # E max(U₁, U₂) = P(Z < max(Z₁, Z₂)) for an independent Z, which is a normal orthant probability.
    mean_maximum = 0.75 - np.arcsin((1 + np.exp(-distances / records.RANGE)) / 2) / (2 * np.pi)
    theta = madogram_coefficient(mx.make_model("gaussian_copula", **GAUSSIAN), distances)
    np.testing.assert_allclose(theta, mean_maximum / (1 - mean_maximum), rtol=1e-4)


def test_the_true_model_runs_through_its_data():
    data, model = records.gusts(range(4000)), mx.make_model("gaussian_copula", **GAUSSIAN)
    ax = mx.plots.coefficient_by_distance(data, SITES, {"_true": model})
    distance, theta = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(theta, np.interp(distance, *ax.lines[-1].get_data()), atol=0.03)
    assert ax.get_xlabel() == "Distance (km)"
    assert ax.get_legend().get_texts()[1].get_text() == "_true"
    ax = mx.plots.coefficient_by_level(data[["f", "b", "c"]], SITES, model, u=[0.3, 0.6, 0.9])
    np.testing.assert_allclose(*(line.get_ydata() for line in ax.lines), rtol=0.06)


def test_qq_of_one_site(margins):
    ax = mx.plots.qq(margins, MAXIMA.iloc[:, ::-1], "c", unit="m/s")
    fitted, observed = ax.lines[-1].get_data()
    np.testing.assert_allclose(observed, np.sort(MAXIMA["c"]))
    np.testing.assert_allclose(fitted, law(margins, "c").ppf(np.arange(1, 81) / 81))
    assert ax.get_ylabel() == "Observed (m/s)"
    assert [one.get_title() for one in mx.plots.qq_by_site(margins, MAXIMA.to_numpy())] == records.NAMES


def test_a_thinned_pooled_qq_keeps_the_extremes(margins):
    observed = mx.plots.qq(margins, MAXIMA).lines[-1].get_ydata()
    gumbel = np.sort(np.ravel([stats.gumbel_r.ppf(law(margins, site).cdf(MAXIMA[site])) for site in MAXIMA]))
    assert len(observed) < len(gumbel)
    np.testing.assert_allclose(observed[-10:], gumbel[-10:])


def test_return_levels_in_years_of_six_blocks(margins):
    ax = mx.plots.return_levels(margins, MAXIMA, 7, blocks_per_year=6)
    (periods, levels), (positions, observed) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(1 - law(margins, "007").cdf(levels) ** 6, 1 / periods)
    assert (positions[-1], observed[-1]) == pytest.approx((1 / (1 - (80 / 81) ** 6), MAXIMA["007"].max()))


def test_histograms_count_each_site_once():
    multiscale = mx.fit_multiscale_margins(records.daily().rolling(2, min_periods=1).max())
    for margins, panels in ((multiscale, 4), (mx.fit_margins(MAXIMA, SITES, loc="~ lon + time"), 3)):
        assert [sum(bar.get_height() for bar in ax.patches) for ax in mx.plots.margin_histograms(margins)] == [
            6
        ] * panels


def test_a_map_of_return_levels_holds_at_the_last_time():
    margins = mx.fit_margins(MAXIMA, SITES, loc="~ lon + lat + time")
    mesh = mx.plots.return_level_map(margins, 50).collections[0]
    south_east = margins.return_level(50, mx.Sites.from_lonlat([6.1], [51.3]), times=[2020])["level"][0]
    assert mesh.get_array()[0, -1] == pytest.approx(south_east)
    by_altitude = mx.fit_margins(MAXIMA, SITES, loc="~ alt")
    dots = mx.plots.return_level_map(by_altitude, 50).collections[0]
    np.testing.assert_allclose(dots.get_array(), by_altitude.return_level(50)["level"])


def test_fields_are_matched_by_name_and_drawn_as_cells_on_a_grid():
    dots = mx.plots.field(MAXIMA.iloc[0, ::-1], SITES).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), SITES.lonlat[::-1])
    xy = np.argwhere(np.ones((5, 4)))[1:]
    first, second = (ax.collections[0] for ax in mx.plots.field([xy[:, 0], -xy[:, 1]], mx.Sites.from_xy(xy)))
    assert isinstance(first, QuadMesh)
    assert (first.get_array()[1, 4], second.get_array()[3, 0], first.get_clim()) == (4, -3, (-3, 4))


def test_maps_of_pairs(fit):
    assert len(mx.plots.site_map(fit).collections[0].get_segments()) == 15
    close = (np.triu(SITES.distances() < 100, 1)).sum()
    assert len(mx.plots.site_map(SITES, cutoff=100).collections[0].get_segments()) == close
    pacific = mx.plots.site_map(mx.Sites.from_lonlat([179, -179], [0, 1]))
    assert np.ptp(pacific.collections[0].get_offsets()[:, 0]) == 2


def test_comparison_and_profile(fit):
    other = mx.fit("gaussian_copula", fit.data.u, SITES, fixed={"smoothness": 0.2}, label="rough")
    ax = mx.plots.comparison([other, fit])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["gaussian_copula", "rough"]
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], [0, other.clic_star - fit.clic_star])
    profile = mx.profile(fit, "smoothness")
    ax = mx.plots.profile(profile, level=0.9)
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(stats.chi2.ppf(0.9, 1))
    np.testing.assert_allclose(ax.patches[0].get_bbox().intervalx, profile.interval(0.9))


def test_gaps_break_the_bars():
    table = MAXIMA.iloc[:10, :2].set_axis(pd.date_range("2001", periods=10, freq="YS")).drop(pd.Timestamp("2009"))
    table.iloc[:2, 0], table.iloc[4, 1] = np.nan, np.nan
    bars, marks = mx.plots.data_gaps(table).collections
    spans = [tuple(path.get_extents().intervalx) for path in bars.get_paths()]
    assert spans == [(2003, 2009), (2010, 2011), (2001, 2005), (2006, 2009), (2010, 2011)]
    assert [segment[0, 0] for segment in marks.get_segments()] == [2005]


def test_given_axes_are_used_and_dollars_are_text():
    ax = Figure().subplots()
    assert mx.plots.site_map(mx.Sites.from_xy([[0, 0], [1, 1]], ["$\\bad{$", "a\x00b"]), ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda margins: mx.plots.qq(margins, MAXIMA, "g"), "No site matches"),
        (lambda margins: mx.plots.qq(MAXIMA, margins), "Expected margins"),
        (lambda margins: mx.plots.margin_histograms(margins, ax=Figure().subplots()), "3 panels"),
        (lambda margins: mx.plots.return_level_map(margins, 50), "Give sites"),
        (lambda margins: mx.plots.field(MAXIMA, SITES), "1 to 16 rows"),
        (lambda margins: mx.plots.coefficient_curves("general", 1), "Expected a model"),
    ],
)
def test_bad_input(margins, draw, message):
    with pytest.raises(mx.InputError, match=message):
        draw(margins)
