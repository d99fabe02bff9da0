import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.margins.surface.covariates import western_end

OFFSETS = np.linspace(-3, 3, 7)
MAXIMA = np.random.default_rng(0).gumbel(20 + OFFSETS, 0.5, (60, 7))


def around(middle, offsets=OFFSETS):
    return mx.Sites.from_lonlat((middle + offsets) % 360, np.zeros(len(offsets)))


@settings(max_examples=8)
@given(st.sampled_from([180.0, 177.5, 176.0, 184.0]) | st.floats(0, 360))
def test_a_slope_in_longitude_is_the_same_anywhere(middle):
    margins, usual = (mx.fit_margins(MAXIMA, around(one), loc="~ lon") for one in (middle, 20.0))
    assert margins.summary().estimate["loc[lon]"] == pytest.approx(1, abs=0.05)
    loaded, beyond = mx.Margins.from_dict(margins.to_dict()), np.array([-6.0, 0.5, 6.0])
    np.testing.assert_allclose(loaded.predict(around(middle, beyond)), usual.predict(around(20.0, beyond)), rtol=1e-5)


def test_a_file_without_the_cut_keeps_its_meaning():
    """The first release saw 183 degrees as -177."""
    sites = around(180.0)
    flat = mx.Sites.from_xy(sites.coords, covariates={"lon": sites.lonlat[:, 0]})
    old = mx.fit_margins(MAXIMA, flat, loc="~ lon")
    saved = {key: value for key, value in old.to_dict().items() if key != "west"} | {"sites": sites.to_dict()}
    np.testing.assert_allclose(mx.Margins.from_dict(saved).predict(sites), old.predict())


def test_a_ring_around_the_earth_keeps_the_usual_longitudes():
    ring = around(0.0, np.arange(0, 360, 20.0))
    assert western_end(ring) < ring.lonlat[:, 0].min() < ring.lonlat[:, 0].max() < western_end(ring) + 360


def test_a_range_that_would_jump_at_the_date_line_is_warned_of():
    dependence = mx.make_model("schlather", correlation={"range_covariates": ["lon"]}).dependence
    with pytest.warns(mx.MaxidWarning, match="both sides of 180"):
        dependence.anchored(around(180.0))
