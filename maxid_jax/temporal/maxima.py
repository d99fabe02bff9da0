"""Exact paths of a max-id model: at each time and site, the highest of all the storms that are alive.

It is the method of extremal functions (Dombry, Engelke and Oesting, 2016), run at all points at once. Each point knows
every storm above some height. A round lowers those heights, and draws the storms that pass through the bands between.
A storm is dropped if another point knew it already or finds it first, so each is drawn once.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.temporal.events import in_last
from maxid_jax.temporal.process import Process

# The values of a batch of storms. It keeps them in the processor's cache. So many batches are followed at once.
_BATCH_VALUES, _FOLLOWED_BATCHES = 1 << 16, 4


class _Round(NamedTuple):
    """Arrays of times by sites, for paths of `length` that lie end to end."""

    highest: Floats
    known: Floats
    lowered: Floats
    length: int


def storms_above(rng: Generator, process: Process, depth: Floats, levels: Floats) -> Floats:
    """Heights by paths, times and sites, which are exact where they lie above `levels`, the heights at `depth`."""
    size, depth = process.size, depth.reshape(-1)
    highest, known = np.full(depth.size, -np.inf), np.full(depth.size, np.inf)
    # Given their number, the storms fall uniformly on the points' depths laid end to end.
    ends = np.cumsum(depth)
    marks = np.sort(rng.random(rng.poisson(ends[-1]))) * ends[-1]
    points = np.searchsorted(ends, marks)
    one = _Round(highest.reshape(-1, size), known.reshape(-1, size), levels.reshape(-1, size), levels.shape[1])
    _add_in_batches(rng, process, one, points, rng.random(len(points)) * depth[points])
    return highest.reshape(levels.shape)


def _settle(rng: Generator, process: Process, highest: Floats, depth: Floats, wanted: Flags) -> None:
    """Make `highest` exact at the `wanted` paths and times, given that it holds all the storms down to `depth`."""
    amplitudes, (_, length, size) = process.amplitudes, highest.shape
    highest, known = highest.reshape(-1), amplitudes.height(depth).reshape(-1)
    points = np.flatnonzero(wanted.repeat(size) & (highest < known))
    start = depth.reshape(-1)[points]
    while len(points):
        # Narrow bands waste fewer storms, and widening ones need few rounds. Any widths give the same law.
        needed = np.minimum(amplitudes.exponent(highest[points]), amplitudes.deepest)
        unsettled = needed > start
        points, start, needed = points[unsettled], start[unsettled], needed[unsettled]
        end, lowered = np.minimum(1.3 * start + 0.15, needed), known.copy()
        lowered[points] = amplitudes.height(end)
        drawn = np.repeat(np.arange(len(points)), rng.poisson(end - start))
        one = _Round(highest.reshape(-1, size), known.reshape(-1, size), lowered.reshape(-1, size), length)
        _add_in_batches(rng, process, one, points[drawn], start[drawn] + rng.random(len(drawn)) * (end - start)[drawn])
        points, start, known = points[end < needed], end[end < needed], lowered


def _add_in_batches(rng: Generator, process: Process, one: _Round, points: Indices, x: Floats) -> None:
    """Few storms get past their own day. They are gathered first, since following them takes many small steps."""
    batch, gathered = max(_BATCH_VALUES // process.size, 256), []
    for at in range(0, len(x), batch):
        gathered.append(_new_on_their_day(rng, process, one, points[at : at + batch], x[at : at + batch]))
        if at + batch >= len(x) or sum(len(part[0]) for part in gathered) > _FOLLOWED_BATCHES * batch:
            _add_storms(rng, process, one, *map(np.concatenate, zip(*gathered, strict=True)))
            gathered = []


def _new_on_their_day(
    rng: Generator, process: Process, one: _Round, points: Indices, x: Floats
) -> tuple[np.ndarray, ...]:
    """The times, amplitudes, shown states and heights of the storms that no other point has on that day."""
    field, (times, sites) = process.field, np.divmod(points, process.size)
    amplitude, w = process.amplitudes.given(rng, x)
    # Most storms are dropped on their own day, so at first only the part of the state that shows then is drawn.
    root = field.showing[1]
    shown, own = rng.standard_normal((len(x), len(root)), dtype=np.float32), root.T[sites]
    shown += own * (w - np.einsum("ij,ij->i", shown, own)).astype(np.float32)[:, None]
    heights = amplitude[:, None] * (shown @ root)
    above = heights > one.lowered[times]
    above[np.arange(len(x)), sites] = True
    kept = np.flatnonzero(above.argmax(axis=1) == sites)
    seen = heights[kept] > one.known[times[kept]]
    seen[np.arange(len(kept)), sites[kept]] = False
    kept = kept[~seen.any(axis=1)]
    return times[kept], amplitude[kept], shown[kept], heights[kept]


def _add_storms(
    rng: Generator, process: Process, one: _Round, times: Indices, amplitude: Floats, shown: Floats, heights: Floats
) -> None:
    """Follow the storms back and on through their lives, and add those that no other point has."""
    field, count = process.field, len(times)
    state, basis = field.fresh(rng, count), field.showing[0]
    state += (shown - state @ basis) @ basis.T
    deaths, new = process.death_rates(rng, count), np.ones(count, dtype=bool)
    found = [(np.arange(count), times, heights)]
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


def heights_of(rng: Generator, process: Process, depth: Floats, levels: Floats) -> Floats:
    """As `storms_above`, for any model."""
    if process.amplitudes.max_id:
        return storms_above(rng, process, depth, levels)
    return process.copula_heights(rng, process.paths(rng, *depth.shape[:2]))


def uniform_paths(
    rng: Generator, process: Process, count: int, length: int, above: Floats | None = None, reach: int | None = None
) -> Floats:
    """Uniform values by paths, times and sites.

    With uniform levels `above`, of that shape, values below them may be too low. With `reach`, they are still exact at
    the times when some site exceeds its level, and for so many steps after.
    """
    amplitudes, shape = process.amplitudes, (count, length, process.size)
    if not amplitudes.max_id:
        x = amplitudes.exponent(process.copula_heights(rng, process.paths(rng, count, length)))
        return np.clip(1 - x, 1e-16, np.nextafter(1.0, 0.0))
    if above is None:
        heights = np.full(shape, -np.inf)
        _settle(rng, process, heights, np.zeros(shape), np.ones(shape[:2], dtype=bool))
    else:
        depth = amplitudes.at_level(above)
        heights = storms_above(rng, process, depth, levels := amplitudes.height(depth))
        if reach is not None:
            _settle(rng, process, heights, depth, in_last((heights > levels).sum(axis=2) > 0, reach + 1) > 0)
    u = np.exp(-amplitudes.exponent(heights))
    if np.isfinite(amplitudes.mass):
        # As in `simulate`, the sites share one value at a time without any storm.
        u *= np.where(np.isneginf(heights), rng.random((count, length, 1)), 1.0)
    return np.clip(u, 1e-16, np.nextafter(1.0, 0.0))
