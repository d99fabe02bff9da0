import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax import InputError, Sites

PLACE = st.tuples(st.floats(-180, 360), st.floats(-90, 90))


@given(PLACE, PLACE)
def test_distance_is_the_chord_of_the_haversine_formula(one, other):
    lon, lat = np.radians([one, other]).T
    haversine = np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat).prod() * np.sin(np.diff(lon) / 2) ** 2
    distance = Sites.from_lonlat(*np.transpose([one, other])).distances()[0, 1]
    assert distance == pytest.approx(2 * 6371 * np.sqrt(haversine[0]), abs=1e-8)


def test_euclidean_coordinates():
    assert Sites.from_xy([[0, 0], [3, 4]]).distances().tolist() == [[0, 5], [5, 0]]
    assert Sites.from_xy([1, 3]).distances()[0, 1] == 2


def three_sites():
    return Sites.from_lonlat(
        [4, 355, 6], [50, 51, 52], [260, " a", "b"], covariates={"alt": [1, np.nan, 3], "soil": list("xyz")}
    )


@pytest.mark.parametrize("which", [["b", "260"], [2, 0]])
def test_select_keeps_everything_aligned(which):
    chosen = three_sites().select(which)
    assert chosen.names == ("b", "260")
    assert chosen.lonlat.tolist() == [[6, 52], [4, 50]]
    assert chosen.covariates["alt"].tolist() == [3, 1]
    assert chosen.distances()[0, 1] == three_sites().distances()[0, 2]


@pytest.mark.parametrize("sites", [three_sites(), Sites.from_xy([[0, 1], [2, 3]])])
def test_through_json(sites):
    again = Sites.from_dict(json.loads(json.dumps(sites.to_dict(), allow_nan=False)))
    np.testing.assert_equal(vars(again), vars(sites))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sites.from_lonlat([4, 5], [50]), "one length"),
        (lambda: Sites.from_lonlat([4, 5], [50, 91], "ab"), "'b' has latitude 91"),
        (lambda: Sites.from_lonlat([4, np.nan], [50, 51]), "Site 1 has a missing"),
        (lambda: Sites.from_xy([["a", "b"]]), "must be numbers"),
        (lambda: Sites.from_xy(np.zeros((2, 5))), "1 to 3 columns"),
        (lambda: Sites.from_xy([]), "no sites"),
        (lambda: Sites.from_xy([0, 1], ["a", "a "]), "repeated: a"),
        (lambda: Sites.from_xy([0, 1], ["a"]), "2 sites but 1 names"),
        (lambda: Sites.from_xy([0, 1], covariates={"alt": [1]}), "'alt'"),
        (lambda: three_sites().select(["c"]), "No site is named c"),
        (lambda: three_sites().select([3]), "0 to 2"),
        (lambda: three_sites().select([]), "No site was selected"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
