"""Draws of a model that are exact only above some level, which makes them many times cheaper.

A max-id field is the highest of its storms at each site, and few storms rise above a high level anywhere. Each of
those is drawn as seen from the site at which it is highest, with no loop over a replicate's sites.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import UNIFORMS, OneStorm, Storms
from maxid_jax.models.model import Model
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.simulate import prepare_storms, simulate, unusable
from maxid_jax.spatial.sites import Sites

_BATCH = 4096
# Below every storm, for the one value that the sites of a replicate share when it has none.
_NO_STORM = -1e30


def high_values(model: Model, sites: Sites, n: int, lowest: float, seed: int) -> NDArray[np.float32]:
    """`n` replicates on some increasing scale. A value below the uniform level `lowest` may be too low.

    With one seed, models that differ little give draws that differ little.
    """
    one_storm = isinstance(model.family.count, OneStorm)
    if not (model.family.max_id or one_storm):
        return (1 / (1 - np.asarray(simulate(jax.random.key(seed), model, sites, n)))).astype(np.float32)
    layout, rng = Layout.of(model.dependence, sites), np.random.default_rng(seed)
    storms = prepare_storms(model.family, layout)

    def draw(seen_from: Indices, times: Floats) -> NDArray[np.float32]:
        uniforms = 1 - rng.random((_BATCH, UNIFORMS))
        normals = rng.standard_normal((_BATCH, layout.size), dtype=np.float32)
        heights = np.asarray(_storms(storms, seen_from, times, uniforms, normals))[:, : len(sites)]
        if np.isnan(heights).any():
            raise unusable(model)
        return heights

    if one_storm:
        first_site = np.zeros(_BATCH, dtype=np.intp)
        return np.concatenate([draw(first_site, 1 - rng.random(_BATCH)) for _ in range(0, n, _BATCH)])[:n]
    mass = float(model.family.count.mass)
    # Each of finitely many storms reaches the first site, so if they are few it is cheaper to draw them all from there.
    all_storms = mass < -np.log(lowest) * len(sites)
    end, origins = (
        float(_last_arrival(storms, np.array(mass if all_storms else -np.log(lowest)))),
        1 if all_storms else len(sites),
    )
    if not np.isfinite(end):
        raise unusable(model)
    values = np.repeat(_NO_STORM * (1 + rng.random((n, 1), dtype=np.float32)), len(sites), axis=1)
    # Storms arrive at the rate 1 at each site of each replicate, and a batch holds those of one span of time.
    span = _BATCH / (n * origins)
    for batch in range(math.ceil(end / span)):
        rows, seen_from = rng.integers(n, size=_BATCH), rng.integers(origins, size=_BATCH)
        times = (batch + 1 - rng.random(_BATCH)) * span
        heights = draw(seen_from, np.where(times < end, times, end / 2))
        kept = (times < end) & (heights[:, :origins].argmax(axis=1) == seen_from)
        _raise_to(values, rows[kept], heights[kept])
    return values


def _raise_to(values: NDArray[np.float32], rows: Indices, heights: NDArray[np.float32]) -> None:
    """`np.maximum.at`, which is slow for whole rows."""
    while len(rows):
        once, first = np.unique(rows, return_index=True)
        values[once] = np.maximum(values[once], heights[first])
        rows, heights = np.delete(rows, first), np.delete(heights, first, axis=0)


@quick_jit()
def _last_arrival(storms: Storms, x: Array) -> Array:
    return storms.last_arrival(x)


@quick_jit()
def _storms(storms: Storms, sites: Array, times: Array, uniforms: Array, normals: Array) -> Array:
    """Single precision will do for ranks."""
    heights = jax.vmap(storms.storm)(sites, times, uniforms, normals.astype(float))
    return jnp.clip(heights, _NO_STORM / 2, -_NO_STORM).astype(jnp.float32)
