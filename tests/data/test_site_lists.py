import io

import numpy as np
import pytest

from maxid_jax import InputError, MaxidWarning, read_sites

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "station,name,lon,lat,alt\n007,Sète,4.875,52.125,10.5\n260,Long,-5.25,-33.5,\n"


def read(text, **settings):
    return read_sites(io.StringIO(text), **settings)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        "Our masts, 2001\n\n" + CLEAN.replace("station", " STN ").replace("lon,lat", "Longitude (°E),LAT_DEG"),
        CLEAN.replace("\n", "\n,,degrees,degrees,m\n", 1),
        CLEAN.replace("-5.25", "354.75"),
        CLEAN.replace("4.875", "4°52'30″E").replace("-5.25", "W 5 15").replace("-33.5", "33.5 S"),
        CLEAN.replace("lon", "lon (°W)").replace("4.875", "4.875E").replace("-5.25", "5.25"),
        CLEAN + "007,Sète,4.875,52.125,10.5\n",
        '"","lat","lon","name","alt","id"\n"1",52.125,4.875,"Sète",10.5,"007"\n"2",-33.5,-5.25,"Long",NA,"260"\n',
        "station,date,gust,name,lon,lat,alt\n007,2001,9,Sète,4.875,52.125,10.5\n007,2002,8,Sète,4.875,52.125,10.5\n"
        "260,2001,7,Long,-5.25,-33.5,\n",
    ],
)
def test_forms_of_one_list(text):
    sites = read(text)
    assert sites.names == ("007", "260")
    assert sites.lonlat.tolist() == [[4.875, 52.125], [-5.25, -33.5]]
    np.testing.assert_equal(
        dict(sites.covariates), {"name": np.array(["Sète", "Long"]), "alt": np.array([10.5, np.nan])}
    )


def test_a_heading_in_degrees_west_turns_every_sign():
    assert read("id,lon (W),lat\na,5,50\nb,-2,50\n").lonlat[:, 0].tolist() == [-5, 2]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("x,y\n0,0\n3,4\n", None),
        ('"","x","y"\n"1",0,0\n"2",3,4\n', None),
        ('"","x","y"\n"a",0,0\n"NA2",3,4\n', ("a", "NA2")),
        ("mast,Easting (km),Northing (km)\n12,0,0\n7,3,4\n", ("12", "7")),
        ("x,y,height\n0,0,12\n3,4,7\n", None),
    ],
)
def test_projected_coordinates(text, names):
    sites = read(text)
    assert (sites.names, sites.lonlat, sites.distances()[0, 1]) == (names, None, 5)


def test_options():
    metres = "id,lon,lat\na,155000,463000\nb,155003,463004\n"
    with pytest.raises(InputError, match=r"'a' has lon 155000.*--coordinates"):
        read(metres)
    assert read(metres, coordinates="xy").distances()[0, 1] == 5
    assert read("id,x,y\na,5,52\n", coordinates="lonlat").lonlat.tolist() == [[5, 52]]
    assert read(CLEAN, site_column="NAME").names == ("Sète", "Long")
    other = CLEAN.replace("lon,lat", "p,q")
    with pytest.raises(InputError, match="--x-column"):
        read(other)
    with pytest.raises(InputError, match="--coordinates"):
        read(other, x_column="p", y_column="q")
    assert read(other, x_column="p", y_column="q", coordinates="lonlat").lonlat[0, 0] == 4.875


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("4.875", ""), "line 2, column 'lon'.*'007' is missing"),
        (CLEAN.replace("4.875,52.125,10.5", ",,"), "line 2, column 'lon'"),
        (CLEAN.replace("-5.25,-33.5", ","), "line 3, column 'lon'"),
        (CLEAN.replace("52.125", "52.125E"), "line 2, column 'lat'"),
        (CLEAN.replace("52.125", "52 75"), "line 2, column 'lat'"),
        (CLEAN.replace("52.125", "152"), "swapped"),
        (CLEAN.replace("260", "007"), "lines 2, 3.*'007' is repeated"),
        (CLEAN.replace("260", ""), "line 3.*names no site"),
        ("id,x,y\na,1,2\nb,-9999,3\n", "line 3.*-9999"),
    ],
)
def test_bad_lists(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_code_in_a_covariate_is_a_warning():
    text = CLEAN.replace("-33.5,", "-33.5,-999.9")
    with pytest.warns(MaxidWarning, match="-999.9"):
        read(text)
    assert np.isnan(read(text, missing=-999.9).covariates["alt"][1])
