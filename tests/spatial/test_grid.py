import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.frames import as_frame
from maxid_jax.margins.piles.detection import pile_levels
from maxid_jax.margins.threshold.fit import fit_threshold_margins
from maxid_jax.plots import style
from maxid_jax.spatial.grid import on_grid

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
KINDS = ("degrees", "date line", "projected", "rotated")


def grid(kind="degrees", years=30):
    """Rain that grows along both axes, with masked cells and a masked column."""
    rows, columns = np.arange(5.0), np.arange(6.0)
    values = np.random.default_rng(0).gumbel(50 + 20 * rows[:, None] + 3 * columns, 2, (years, 5, 6))
    values[:, :2, :2] = values[:, :, 3] = np.nan
    dims, coords = ("y", "x"), {"y": 1e3 * rows, "x": 1e3 * columns, "crs": ((), 0, {"grid_mapping_name": "a"})}
    if kind == "rotated":
        coords |= {"lon": (dims, 5 + columns + 0.3 * rows[:, None]), "lat": (dims, 50 + rows[:, None] - 0.2 * columns)}
    elif kind != "projected":
        dims, coords = ("lat", "lon"), {"lat": 54 - rows, "lon": columns + (177 if kind == "date line" else -2)}
    coords["time"] = pd.date_range("1991", periods=years, freq="YS")
    attrs = {"units": "mm"} | ({"grid_mapping": "crs"} if "crs" in coords else {})
    return xr.DataArray(values, coords, ("time", *dims), "rain", attrs)


@settings(max_examples=12)
@given(st.sampled_from(KINDS), st.permutations(range(3)), st.integers(0, 99))
def test_a_table_goes_back_to_where_it_came_from(kind, order, seed):
    rain = grid(kind, 3)
    turned = rain.transpose(*np.array(rain.dims)[list(order)])
    back = on_grid(as_frame(turned).sample(frac=1, axis=1, random_state=seed), turned, units="mm")
    xr.testing.assert_identical(back.transpose(*rain.dims).rename("rain"), rain)


@pytest.mark.parametrize("kind", KINDS)
def test_margins_of_a_grid_answer_on_it(kind, tmp_path):
    rain = grid(kind)
    margins, cell = mx.fit_margins(rain), dict(zip(rain.dims[1:], (3, 4), strict=True))
    margins.save(tmp_path / "margins.json")
    alone, levels = mx.fit_margins(rain[cell].to_numpy()[:, None]), margins.return_level([10, 100])
    assert levels.level.dims == ("period", *rain.dims[1:])
    assert {levels[name].units for name in levels} == {margins.params.scale.units} == {"mm"}
    assert "units" not in margins.params["shape"].attrs
    np.testing.assert_allclose(levels.upper[cell], alone.return_level([10, 100]).upper, rtol=1e-6)
    xr.testing.assert_equal(margins.params["loc"].isnull(), rain.isnull().all("time"))
    xr.testing.assert_identical(mx.load(tmp_path / "margins.json").return_level([10, 100]), levels)
    u = margins.to_uniform(rain)
    assert "units" not in u.attrs
    assert margins.from_uniform(u).units == "mm"
    xr.testing.assert_allclose(margins.from_uniform(u), rain)
    levels.to_netcdf(tmp_path / "levels.nc")


def test_trends_members_and_other_places():
    rain = xr.concat([grid(), grid()[::-1].assign_coords(time=grid().time)], pd.Index(["a", "b"], name="member"))
    sites = mx.read_sites(rain)
    margins = mx.fit_margins(rain, sites, smooth=True, loc="~ time")
    assert margins.return_level(50, sites, times=[2000, 2010]).level.dims == ("time", "lat", "lon")
    assert margins.return_level(50, times=2000).level.dims == ("lat", "lon")
    assert isinstance(margins.return_level(50, mx.Sites.from_lonlat(0.5, 52.5), times=2000), pd.DataFrame)
    xr.testing.assert_allclose(margins.from_uniform(margins.to_uniform(rain)), rain)


def test_results_that_do_not_belong_on_the_grid():
    rain = grid("projected")
    shifted = mx.read_sites(rain.assign_coords(x=rain.x + 500))
    with pytest.raises(mx.InputError, match="other coordinates"):
        on_grid(np.zeros(len(shifted)), rain, shifted)
    with pytest.raises(mx.InputError, match="None of the result's sites"):
        on_grid(pd.Series({"De Bilt": 1.0}), rain)
    with pytest.raises(mx.InputError, match="needs sites="):
        on_grid(np.zeros(30), rain)
    with pytest.warns(mx.MaxidWarning, match="De Bilt"):
        assert on_grid(pd.Series({"De Bilt": 1.0, "2_2": 5.0}), rain)[2, 2] == 5


@pytest.mark.parametrize("kind", KINDS)
def test_maps_are_images_with_the_mask(kind):
    rain = grid(kind)
    margins = mx.fit_margins(rain)
    with style.without_pyplot():
        meshes = [mx.plots.return_level_map(margins, 50).collections[0]]
        if kind != "rotated":
            meshes.append(mx.plots.return_level_map(margins, 50, mx.read_sites(rain)).collections[0])
        panels = mx.plots.field(rain[:2])
    expected = margins.return_level(50).level
    for mesh in meshes:
        np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected.sortby(list(expected.dims)))
    assert meshes[0].colorbar.ax.get_ylabel() == "50-block return level (mm)"
    assert [ax.get_title() for ax in panels] == ["time 1991-01-01", "time 1992-01-01"]


def test_a_threshold_stays_with_the_uniform_values(tmp_path):
    rain = grid(years=200).assign_coords(time=pd.date_range("2001", periods=200))
    margins = fit_threshold_margins(rain, quantile=0.7)
    margins.to_uniform(rain).to_netcdf(tmp_path / "u.nc")
    with xr.open_dataarray(tmp_path / "u.nc") as u:
        np.testing.assert_allclose(pile_levels(u[50:, 1:].transpose("lon", "time", "lat")), 0.7, atol=0.01)
    assert margins.params.threshold.units == margins.return_level(5).level.units == "mm"


def test_a_grid_mapping_that_is_stored_as_a_character_is_kept():
    xarray = pytest.importorskip("xarray")
    coords = {"y": [0.0, 1e3], "x": [0.0, 1e3], "crs": ((), np.bytes_(b" "), {"grid_mapping_name": "a"})}
    data = xarray.DataArray(np.ones((3, 2, 2)), coords, ("time", "y", "x"), "rain", {"grid_mapping": "crs"})
    placed = on_grid(as_frame(data), data)
    assert (placed.attrs["grid_mapping"], placed["crs"].attrs) == ("crs", {"grid_mapping_name": "a"})
