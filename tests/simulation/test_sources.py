"""Simulation takes any source, with its own sites and margins."""

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from tests.cases import scattered_sites
from tests.simulation.sources import apart_or_together

KEY, SITES = jax.random.key(0), scattered_sites(10)


def test_a_fit_gives_its_estimate_at_its_sites_on_its_scale():
    u = np.asarray(mx.simulate(KEY, mx.make_model("gaussian_copula"), SITES, n=80))
    maxima = pd.DataFrame(20 - np.log(-np.log(u)), columns=SITES.names)
    fit = mx.fit("gaussian_copula", maxima, SITES, margins=(margins := mx.fit_margins(maxima)))
    expected = mx.simulate(KEY, fit.model, SITES, n=5, margins=margins)
    pd.testing.assert_frame_equal(mx.simulate(KEY, fit, n=5, progress=False), expected)

    # Without dependence, a site exceeds its 5-year level in one year of five.
    asked = {"given": {"s0": 22.0}, "n": 2000, "progress": False}
    maps = mx.conditional_maps(KEY, fit.model.replace(range=1e-4), SITES, margins=margins, period=5, **asked)
    np.testing.assert_allclose(maps["exceedance"].iloc[1:], 0.2, atol=0.035)
    by_u, by_period = (mx.conditional_maps(KEY, fit, **asked, **level) for level in ({"u": 0.8}, {"period": 5}))
    pd.testing.assert_frame_equal(by_u, by_period)


def test_members_share_the_replicates_by_weight():
    with pytest.warns(mx.MaxidWarning, match="check failed"):
        together = np.asarray(mx.simulate(KEY, apart_or_together(SITES), n=2000)).std(axis=1) < 0.02
    assert together.sum() == 500
    assert together[:400].mean() == pytest.approx(0.25, abs=0.07)
    with pytest.warns(mx.MaxidWarning, match="check failed"):
        maps = mx.conditional_maps(KEY, apart_or_together(SITES), given={"s0": 0.999}, level=0.9, n=2000)
    np.testing.assert_allclose(maps["exceedance"].iloc[1:], 0.25 + 0.75 * 0.1, atol=0.025)
    assert maps.attrs["notes"] == ("The check failed.",)


def test_a_changing_range_is_followed_or_refused():
    model = mx.make_model("gaussian_copula", correlation={"range_covariates": {"time": 2000}}, range_time=1.0)
    spread = np.asarray(mx.simulate(KEY, model, SITES, n=400, times=np.tile([2010, 1990], 200))).std(axis=1)
    assert spread[1::2].mean() > 0.2 > 0.02 > spread[::2].mean()
    np.testing.assert_array_equal(
        mx.simulate(KEY, model, SITES, n=5, times=2001), mx.simulate(KEY, model.at(2001), SITES, n=5)
    )
    maps = [mx.conditional_maps(KEY, model, SITES, {"s0": 0.999}, level=0.9, time=year) for year in (1990, 2010)]
    assert maps[0]["exceedance"].median() < 0.15 < 0.99 < maps[1]["exceedance"].median()
    with pytest.raises(mx.InputError, match="needs a time"):
        mx.simulate(KEY, model, SITES)
    with pytest.raises(mx.InputError, match="needs a time"):
        mx.conditional_maps(KEY, model, SITES, {"s0": 0.999})
