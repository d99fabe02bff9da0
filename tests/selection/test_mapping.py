from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.special import ndtr

import maxid_jax as mx
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.selection.mapping import _correlations, learn_maps

SAMPLE = Path(__file__).parent / "samples" / "selection_v1_deformed.json"
XY = np.random.default_rng(1).uniform(size=(12, 2))
SITES = mx.Sites.from_xy(XY)
# Dependence fades faster in the east. No pair is stretched beyond the map's limit of three times.
STRETCHED = mx.Sites.from_xy(XY + np.outer(XY[:, 0] ** 2, [1.0, 0.0]))
ONE = {"models": "gaussian_copula", "censor": 0, "progress": False}


def record(sites, rows, seed=0):
    root = np.linalg.cholesky(np.exp(-sites.distances()))
    return ndtr(np.random.default_rng(seed).standard_normal((rows, len(sites))) @ root.T)


def distortion(coords):
    """Against the true distances, whatever the scale."""
    return np.log(pdist(coords) / pdist(STRETCHED.coords)).std()


def test_the_map_finds_the_true_distances_despite_gaps_and_zeros():
    u = np.maximum(record(STRETCHED, 3000), 0.4)
    u[np.random.default_rng(0).random(u.shape) < 0.2] = np.nan
    u[:1500, 0] = u[1500:, 1] = np.nan
    assert distortion(learn_maps(u, SITES).whole.images) < distortion(XY) / 3


@pytest.mark.parametrize("seed", range(5))
def test_correlations_over_shared_rows_are_those_of_pandas(seed):
    values = np.maximum(record(SITES, 20, seed), 0.7)
    values[np.random.default_rng(seed).random(values.shape) < 0.4] = np.nan
    expected = pd.DataFrame(values).corr(min_periods=5).to_numpy()[np.triu_indices(12, 1)]
    np.testing.assert_allclose(_correlations(values)[0], expected, atol=1e-9)


@pytest.mark.parametrize("rows", [30, 300, 3000])
def test_a_stationary_record_keeps_plain_distances(rows):
    assert all(learn_maps(record(SITES, rows, seed), SITES) is None for seed in range(3))


def test_a_correlation_that_never_falls_to_zero_is_no_reason_for_a_map():
    u = mx.simulate(jax.random.key(0), mx.make_model("schlather", range=0.2), SITES, 3000)
    assert learn_maps(np.asarray(u), SITES) is None


def test_the_map_does_not_depend_on_the_order_the_unit_or_the_bearing_of_the_sites():
    u, order, turn = record(STRETCHED, 600), np.random.default_rng(0).permutation(12), np.array([[3, 4], [-4, 3]])
    other = learn_maps(u[:, order], mx.Sites.from_xy(1000 * XY[order] @ turn + 5e6))
    np.testing.assert_allclose(pdist(other.whole.images) / 5000, pdist(learn_maps(u, SITES).whole.images[order]), 1e-4)


def test_the_maps_of_halves_vary_as_those_of_new_records_do():
    def shape(deformation):
        logs = np.log(pdist(deformation.images))
        return logs - logs.mean()

    found = [learn_maps(record(STRETCHED, 1500, seed), SITES) for seed in range(8)]
    between_records = np.var([shape(maps.whole) for maps in found], axis=0, ddof=1).mean()
    within = np.mean([(shape(half) - shape(maps.whole)) ** 2 for maps in found for half in maps.of_halves])
    assert np.sqrt(within / between_records) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("odd", ["independent", "twins", "opposite", "two values"])
def test_odd_records_give_no_map_or_a_finite_one(odd):
    u = np.random.default_rng(0).random((300, 12)) if odd == "independent" else record(STRETCHED, 300)
    u[:, 0] = {"twins": u[:, 1], "opposite": 1 - u[:, 1]}.get(odd, u[:, 0])
    u[2:, 0] = np.nan if odd == "two values" else u[2:, 0]
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        maps = learn_maps(u, SITES)
    assert maps is None or pdist(maps.whole.images).min() > 0


def test_select_uses_the_map_and_says_so_unless_a_correlation_is_given(tmp_path):
    u = record(STRETCHED, 2000)
    choice, plain = (mx.select(u, SITES, correlation=one, **ONE) for one in (None, "powered_exponential"))
    assert "on a deformed map" in repr(choice) and "deformed" not in repr(plain)
    assert all("deformed_map" in {note.kind for note in result.notes} for result in (choice, choice.best))

    # For a Gaussian pair, η = (1 + ρ)/2.
    def error(model):
        found = [2 * mx.eta(model, SITES.select([0, other])) - 1 for other in range(1, 12)]
        return np.abs(found - np.exp(-STRETCHED.distances()[0, 1:])).mean()

    assert error(choice.model) < error(plain.model) / 2
    choice.save(tmp_path / "choice.json")
    again = mx.load(tmp_path / "choice.json")
    assert error(again.model) == error(choice.model) and not plain.on_other_maps
    assert [one.to_dict() for one in again.on_other_maps] == [one.to_dict() for one in choice.on_other_maps]
    # One Newton step on another map comes near a whole fit there.
    other = choice.on_other_maps[0]
    whole = fit_observations(other, choice.best.data)
    assert all(abs(other.params[name] - whole.params[name]) < 0.2 * whole.stderr[name] for name in whole.free)


def test_the_saved_sample_opens_with_its_map():
    choice = mx.load(SAMPLE)
    images = np.array(choice.to_dict()["best"]["model"]["dependence"]["fields"]["images"])
    rho = np.exp(-((np.linalg.norm(images[0] - images[1]) / choice.model.range) ** choice.model.smoothness))
    assert mx.eta(choice.model, choice.best.sites.select([0, 1])) == pytest.approx((1 + rho) / 2)
    assert distortion(images) < distortion(XY)
