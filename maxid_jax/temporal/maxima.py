"""Exact paths of a max-id model: at each time and site, the highest of all the storms that are alive.

It is the method of extremal functions (Dombry, Engelke and Oesting, 2016), run at all points at once. Each point knows
every storm above some height. A round lowers those heights, and draws the storms that pass through the bands between.
A storm is dropped if another point knew it already or finds it first, so each is drawn once.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats, Indices
from maxid_jax.temporal.process import Process

# The values of a batch of storms. It keeps them in the processor's cache.
_BATCH_VALUES = 1 << 19


class _Round(NamedTuple):
    """Arrays of times by sites, for paths of `length` that lie end to end."""

    highest: Floats
    known: Floats
    lowered: Floats
    length: int


def highest_storms(rng: Generator, process: Process, depth: Floats, *, only_whether: bool = False) -> Floats:
    """Heights by paths, times and sites, which are exact where they lie above `height(depth)`.

    With `only_whether` all those storms are drawn in one round, which is quicker where they are few.
    """
    amplitudes, shape = process.amplitudes, depth.shape
    limit = depth.ravel()
    highest, known = np.full(limit.size, -np.inf), np.full(limit.size, np.inf)
    points = np.flatnonzero(limit > 0)
    start = np.zeros(len(points))
    while len(points):
        # Narrow bands waste fewer storms, and widening ones need few rounds. Any widths give the same law.
        end = limit[points] if only_whether else np.minimum(1.3 * start + 0.15, limit[points])
        if start.any():
            end = np.clip(amplitudes.exponent(highest[points]), start, end)
        lowered = known.copy()
        lowered[points] = amplitudes.height(end)
        drawn = np.repeat(np.arange(len(points)), rng.poisson(end - start))
        x = start[drawn] + rng.random(len(drawn)) * (end - start)[drawn]
        one = _Round(*(part.reshape(-1, shape[2]) for part in (highest, known, lowered)), shape[1])
        batch = max(_BATCH_VALUES // shape[2], 256)
        for at in range(0, len(x), batch):
            _add_storms(rng, process, one, points[drawn[at : at + batch]], x[at : at + batch])
        unsettled = (end < limit[points]) & (amplitudes.exponent(highest[points]) > end)
        points, start, known = points[unsettled], end[unsettled], lowered
    return highest.reshape(shape)


def _add_storms(rng: Generator, process: Process, one: _Round, points: Indices, x: Floats) -> None:
    field, (times, sites) = process.field, np.divmod(points, process.size)
    amplitude, w = process.amplitudes.given(rng, x)
    # Most storms are dropped on their own day, so at first only the part of the state that shows then is drawn.
    basis, root = field.showing
    shown, own = rng.standard_normal((len(x), len(root)), dtype=np.float32), root.T[sites]
    shown += own * (w - np.einsum("ij,ij->i", shown, own)).astype(np.float32)[:, None]
    heights = amplitude[:, None] * (shown @ root)
    above = heights > one.lowered[times]
    above[np.arange(len(x)), sites] = True
    kept = np.flatnonzero(above.argmax(axis=1) == sites)
    seen = heights[kept] > one.known[times[kept]]
    seen[np.arange(len(kept)), sites[kept]] = False
    kept = kept[~seen.any(axis=1)]

    times, amplitude, state = times[kept], amplitude[kept], field.fresh(rng, len(kept))
    state += (shown[kept] - state @ basis) @ basis.T
    deaths, new = process.death_rates(rng, len(kept)), np.ones(len(kept), dtype=bool)
    found = [(np.arange(len(kept)), times, heights[kept])]
    for direction, ceiling in ((-1, one.lowered), (1, one.known)):
        room = times % one.length if direction < 0 else one.length - 1 - times % one.length
        steps = np.minimum(rng.geometric(deaths) - 1, room)
        alive, now, age = np.flatnonzero(new), state[new], 0
        while (going := new[alive] & (steps[alive] > age)).any():
            alive, now, age = alive[going], field.step(rng, now[going], direction), age + 1
            at, heights = times[alive] + direction * age, amplitude[alive, None] * (now @ field.loadings)
            new[alive[(heights > ceiling[at]).any(axis=1)]] = False
            useful = (heights > one.highest[at]).any(axis=1)
            found.append((alive[useful], at[useful], heights[useful]))
    storms, times, heights = map(np.concatenate, zip(*found, strict=True))
    cells = times[new[storms], None] * process.size + np.arange(process.size)
    np.maximum.at(one.highest.ravel(), cells.ravel(), heights[new[storms]].ravel())


def heights_of(rng: Generator, process: Process, depth: Floats) -> Floats:
    """Paths of any model, of the shape of `depth`, which are exact at least where they lie above `height(depth)`."""
    if process.amplitudes.max_id:
        return highest_storms(rng, process, depth, only_whether=bool(depth.mean() < 0.1))
    return process.copula_heights(rng, process.paths(rng, *depth.shape[:2]))


def uniform_paths(rng: Generator, process: Process, count: int, length: int, lowest: float = 0.0) -> Floats:
    """Uniform values by paths, times and sites. Those below `lowest` may be too low."""
    amplitudes = process.amplitudes
    heights = heights_of(rng, process, np.full((count, length, process.size), amplitudes.at_level(np.array(lowest))))
    x = amplitudes.exponent(heights)
    u = np.exp(-x) if amplitudes.max_id else 1 - x
    if amplitudes.max_id and np.isfinite(amplitudes.mass):
        # As in `simulate`, the sites share one value at a time without any storm.
        u *= np.where(np.isneginf(heights), rng.random((count, length, 1)), 1.0)
    return np.clip(u, 1e-16, np.nextafter(1.0, 0.0))
