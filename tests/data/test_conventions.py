"""NetCDF files by the CF conventions and by the habits of climate models."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from maxid_jax import InputError, MaxidWarning, block_maxima, read_sites, read_table
from tests.data.samples import FAULTS, check, save

xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("error::maxid_jax.MaxidWarning")

NAN = np.nan


def load(name):
    return xr.load_dataset(FAULTS / name)


def test_a_file_that_the_user_holds_open():
    """In a process of its own, since the fault was a crash."""
    script = (
        "import sys, xarray, maxid_jax as mx; data = xarray.open_dataset(sys.argv[1]); "
        "tables = [mx.read_table(sys.argv[1]) for _ in range(10)]; "
        "assert tables[-1].T.values.tolist() == data.gust.T.values.tolist() == [[12, 31, 9], [15, 20, 11]]"
    )
    subprocess.run([sys.executable, "-c", script, FAULTS / "scalar-string.nc"], check=True)


def test_a_file_that_is_cut_short(tmp_path):
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        read_table(save(tmp_path, (FAULTS / "scalar-string.nc").read_bytes()[:3000], "cut.nc"))


def test_models_are_not_spliced_and_members_stay_apart():
    with pytest.raises(InputError, match=r"BIRCH-ESM.*ALDER-CM2"):
        read_table([FAULTS / "cmip5-alder-r1.nc", FAULTS / "cmip5-birch-r1.nc"])
    table = read_table([FAULTS / "cmip5-alder-r1.nc", FAULTS / "cmip5-alder-r2.nc"])
    assert table.max(axis=1).groupby("member").max().to_dict() == {"r1i1p1": 285, "r2i1p1": 288}
    first, later = load("cmip5-alder-r1.nc"), load("cmip5-birch-r1.nc").assign_attrs(model_id="ALDER-CM2")
    assert len(read_table([first, later.assign_attrs(experiment_id="rcp85")])) == 6
    with pytest.warns(MaxidWarning, match="rcp45, rcp85"):
        read_table([first.assign_attrs(experiment_id="rcp45"), later.assign_attrs(experiment_id="rcp85")])
    assert read_table([first, later.assign_attrs(physics_version=2)]).index.nlevels == 2
    with pytest.raises(InputError, match="differ in what they hold"):
        read_table([first.assign_attrs(driving_model_id="A"), later.assign_attrs(driving_model_id="B")])


@pytest.mark.parametrize("options", [{}, {"decode_coords": "all"}, {"decode_times": xr.coders.CFDatetimeCoder(True)}])
def test_steps_stamped_at_their_end(options):
    data = xr.load_dataset(FAULTS / "cf-time-bounds.nc", **options)
    for table in (data, read_table(data)):
        assert block_maxima(table, "monthly").T.to_numpy().tolist() == [[80, 12], [60, 9]]
    for call in (lambda one: block_maxima(one, "monthly"), read_table):
        with pytest.warns(MaxidWarning, match="without its time bounds"):
            call(data["rain"])


@pytest.mark.parametrize(
    ("attributes", "flags"),
    [
        ({"flag_values": [1, 3, 4, 9], "flag_meanings": "good suspect bad missing"}, [1, 4, 1]),
        ({"flag_values": "0b, 1b, 2b", "flag_meanings": "not_bad FAIL missing_but_interpolated"}, [0, 1, 2]),
        ({"flag_masks": [1, 2, 4], "flag_meanings": "daytime sensor_failure no_spike"}, [1, 3, 5]),
        ({"flag_masks": [1, 6, 6], "flag_values": [1, 2, 6], "flag_meanings": "rain fine not_good"}, [3, 7, 4]),
    ],
)
def test_flags(attributes, flags):
    data = load("cf-quality-flag.nc")
    data["gust_qc"] = ("time", flags, attributes)
    check(data, {"ALDER": [12, NAN, 9], "BIRCH": [15, NAN, 11]}, "2 value(s) flagged as bad")
    with pytest.warns(MaxidWarning, match="flagged as bad"):
        assert block_maxima(data, "daily").max().tolist() == [12, 15]


def test_flags_that_are_kept():
    path, whole = FAULTS / "cf-quality-flag.nc", {"ALDER": [12, 88, 9], "BIRCH": [15, 20, 11]}
    check(path, whole | {"ALDER": [12, NAN, 9]}, "flagged as bad")
    check(path, whole, flagged="keep")
    data = load(path)
    check(data["gust"], whole, "without its flags")
    del data["gust_qc"].attrs["flag_meanings"]
    check(data, whole, "no flag_meanings")


def test_bytes_have_no_default_fill():
    table = check(FAULTS / "cf-packed-ubyte.nc", {"ALDER": [12, 51, 0], "BIRCH": [15, 20, 11]})
    assert table.attrs["units"] == "m s-1"


def test_wrf():
    path = FAULTS / "wrfout_d01.nc"
    table, sites = read_table(path, variable="T2"), read_sites(path)
    assert table.iloc[:, 0].to_dict() == dict(
        zip(pd.date_range("2003-08-01", periods=3, freq="6h"), [290, 294, 305], strict=True)
    )
    assert (tuple(table), sites.lonlat[0].tolist()) == (sites.names, [7, 45])
    data = load(path)
    assert read_sites(data.assign(T=data["T2"].expand_dims(bottom_top=3))).names == sites.names
    assert block_maxima(data, "daily").to_numpy().tolist() == [[[305, 306], [307, 308]]]
    with pytest.raises(InputError, match="coordinates change along"):
        read_table(data.assign_coords(XLAT=data["XLAT"].variable + xr.Variable("Time", [0, 1, 0])))


@pytest.mark.parametrize(
    ("stamps", "attributes", "start"),
    [
        (None, {}, "2020-01-01"),
        ([202001, 202002, 202003], {}, "2020-01-01"),
        ([2020010106, 2020020106, 2020030106], {}, "2020-01-01 06:00"),
        ([20200101.5, 20200201.5, 20200301.5], {"units": "day as %Y%m%d.%f"}, "2020-01-01 12:00"),
    ],
)
def test_dates_stored_as_digits(stamps, attributes, start):
    path = FAULTS / "era5-integer-dates.nc"
    data = load(path).assign_coords(date=("date", stamps, attributes)) if stamps else path
    table = check(data, {"48.25N_2E": [9.5, 12.25, 10], "48.25N_2.25E": [9, 11.5, 10.5]})
    assert table.index.tolist() == [pd.Timestamp(start) + pd.DateOffset(months=later) for later in range(3)]


def test_a_rotated_pole():
    path = FAULTS / "rotated-pole.nc"
    sites = read_sites(path)
    assert sites.names == tuple(read_table(path))
    np.testing.assert_allclose(sites.lonlat, [(5.476, 50.072), (18, 50.75), (4.930, 52.043), (18, 52.75)], atol=5e-4)
    with pytest.raises(InputError, match="lacks the grid_mapping"):
        read_sites(load(path)["sfcWindmax"])
