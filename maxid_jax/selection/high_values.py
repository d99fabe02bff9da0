"""Simulated records that are exact only above some level, which makes them many times cheaper.

A max-id field is the highest of its storms at each site, and few storms rise above a high level anywhere. Each is
drawn as seen from a random site, and kept with the chance 1/N if it exceeds the level at N sites (Owen, Maximov and
Chertkov, 2019). Drawing a storm costs far more than placing it, so the same storms are dealt to the rows several times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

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

Singles = NDArray[np.float32]

_BATCH = 2048
_LARGEST = 1e30


class HighRows(NamedTuple):
    """Of `size` independent rows, those in which some site is high, on a scale that all sites share."""

    size: int
    rows: Indices  # increasing
    values: Singles


class _Library(NamedTuple):
    heights: Singles  # storms by sites
    chance: Floats  # of being kept


@dataclass(frozen=True, eq=False)
class HighValues:
    """Draws at these sites. A value below the uniform level `lowest` may be too low.

    With one seed, models that differ little from the one that this was made `of` give draws that differ little.
    """

    sites: Sites
    lowest: float
    origins: int  # the sites from which storms are seen; 1 if all storms are drawn, and not only the high ones
    storms_per_row: float

    @classmethod
    def of(cls, model: Model, sites: Sites, lowest: float) -> "HighValues":
        count = model.family.count
        if not _has_storms(model):
            return cls(sites, lowest, 1, len(sites))
        high = float(count.measure(np.array(1 - lowest))) * len(sites)
        return cls(sites, lowest, 1 if float(count.mass) < high else len(sites), min(float(count.mass), high))

    def deals(self, model: Model, size: int, count: int, seed: int) -> Iterator[HighRows]:
        """`count` sets of `size` rows. Each is an exact sample, and they share their storms."""
        heights, chance = self._library(model, size, seed)
        exclusive = isinstance(model.family.count, OneStorm) or not _has_storms(model)
        point_mass = 0.0 if exclusive else math.exp(-float(model.family.count.mass))
        offsets = np.random.default_rng([seed, 1]).random(len(heights))
        for deal in range(count):
            rng, kept = np.random.default_rng([seed, 2, deal]), np.flatnonzero((offsets + deal / count) % 1 < chance)
            # Row numbers come from uniform ones, so that a storm keeps its row if a few more storms follow.
            rows = rng.permutation(size) if exclusive else (rng.random(len(heights)) * size).astype(np.intp)
            active, values = _highest(rows[kept], kept, heights)
            if self.lowest < point_mass:
                # The sites of a row without a storm share one value, below every storm.
                whole = np.repeat(-_LARGEST * (1 + rng.random((size, 1), np.float32)), len(self.sites), axis=1)
                whole[active] = values
                active, values = np.arange(size), whole
            yield HighRows(size, active, values)

    def _library(self, model: Model, size: int, seed: int) -> _Library:
        if not _has_storms(model):
            u = np.asarray(simulate(jax.random.key(seed), model, self.sites, size))
            return _Library((1 / (1 - u)).astype(np.float32), 1.0 * (u.max(axis=1) > self.lowest))
        layout, count = Layout.of(model.dependence, self.sites), model.family.count
        storms, mass = prepare_storms(model.family, layout), float(count.mass)
        x = min(float(count.measure(np.array(1 - self.lowest))), mass)
        level, end = map(float, _level_and_end(storms, np.array(x), np.array(x if self.origins > 1 else mass)))
        if not np.isfinite(end):
            raise unusable(model)
        # Storms arrive at the rate 1 at each origin of each row, and they are drawn in the order of their arrival.
        rate, parts = size * self.origins, []
        total = math.floor(end * rate + 0.5)
        for start in range(0, max(total, 1), _BATCH):
            numbers, (places, uniforms, normals) = start + np.arange(_BATCH), _noise(seed, start, layout.size)
            times = np.minimum((numbers + places) / rate, end * (1 - 1e-9))
            parts.append(_storms(storms, numbers % self.origins, times, uniforms, normals))
        heights = np.concatenate([np.asarray(part)[:, : len(self.sites)] for part in parts])[:total]
        if np.isnan(heights).any():
            raise unusable(model)
        above = heights > np.float32(level)
        if self.origins == 1:
            return _Library(heights, np.asarray(above.any(axis=1), dtype=float))
        seen = above[np.arange(total), np.arange(total) % self.origins]
        return _Library(heights, seen / np.maximum(above.sum(axis=1), 1))


@lru_cache(maxsize=32)
def _noise(seed: int, start: int, size: int) -> tuple[Floats, Floats, Singles]:
    """The random numbers of one batch of storms, which all models share."""
    rng = np.random.default_rng([seed, 0, start])
    places, uniforms = 1 - rng.random(_BATCH), 1 - rng.random((_BATCH, UNIFORMS))
    return places, uniforms, rng.standard_normal((_BATCH, size), dtype=np.float32)


def _has_storms(model: Model) -> bool:
    return model.family.max_id or isinstance(model.family.count, OneStorm)


def _highest(rows: Indices, storms: Indices, heights: Singles) -> tuple[Indices, Singles]:
    """The distinct rows, and the highest of each one's storms. `np.maximum.at` and `reduceat` are slow for this."""
    order = np.argsort(rows)
    rows, storms = rows[order], storms[order]
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    counts, values = np.diff(starts, append=len(rows)), heights[storms[starts]]
    more = np.arange(len(starts))
    for place in range(1, counts.max(initial=0)):
        more = more[counts[more] > place]
        values[more] = np.maximum(values[more], heights[storms[starts[more] + place]])
    return rows[starts], values


@quick_jit(effort="least")
def _level_and_end(storms: Storms, x: Array, drawn: Array) -> tuple[Array, Array]:
    return jnp.nan_to_num(storms.height(x), nan=-jnp.inf, neginf=-jnp.inf), storms.last_arrival(drawn)


@quick_jit()
def _storms(storms: Storms, sites: Array, times: Array, uniforms: Array, normals: Array) -> Array:
    """Single precision will do for ranks."""
    heights = jax.vmap(storms.storm)(sites, times, uniforms, normals.astype(float))
    return jnp.clip(heights, -_LARGEST, _LARGEST).astype(jnp.float32)
