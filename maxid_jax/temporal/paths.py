"""Uniform values at any times, from a weighted set of models, in parts of bounded size."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.maxima import uniform_paths
from maxid_jax.temporal.process import Process, generator, model_in
from maxid_jax.temporal.result import SpaceTime

# The longest lag that is fitted. No memory is carried across a longer gap.
MEMORY_DAYS = 64
# A record is drawn in independent stretches of about 11 years, side by side. One step in 4,096 has no past.
_STRETCH_DAYS = 4096
_PART_VALUES = 1 << 22


def processes_of(
    space_time: SpaceTime, sites: Sites, time: float | None = None, time_covariates: TimeCovariates = None
) -> list[Process]:
    """`time` is the year, for models that change."""
    return [
        Process(model_in(one.model, time, time_covariates), one.memory, sites, space_time.knots)
        for one in space_time.members
    ]


def uniform_parts(
    space_time: SpaceTime,
    processes: Sequence[Process],
    positions: Indices,
    seed: Sequence[int],
    above: tuple[Any, int | None] | None = None,
) -> Iterator[tuple[Indices, Floats]]:
    """Some of the rows, in time order, and their values. Each stretch is from one model, by the models' weights.

    `above` holds uniform levels, which an array of rows can index, and a reach. Both are as in `uniform_paths`.
    """
    clock, order, rng = space_time.clock, np.argsort(positions), generator(*seed)
    ordered, size = positions[order], processes[0].size
    after_gap = np.diff(ordered, prepend=ordered[0]) > clock.steps_in(MEMORY_DAYS)
    steps = ordered - np.maximum.accumulate(np.where(after_gap, ordered, ordered[0]))
    number, steps = np.divmod(steps, min(max(clock.steps_in(_STRETCH_DAYS), _STRETCH_DAYS), 16 * _STRETCH_DAYS))
    stretch = np.cumsum(after_gap | (np.diff(number, prepend=0) != 0))
    lengths = np.zeros(stretch[-1] + 1, dtype=np.intp)
    np.maximum.at(lengths, stretch, steps + 1)
    # Systematic sampling keeps the models' shares of the stretches close to their weights.
    marks = rng.permutation((np.arange(len(lengths)) + rng.random()) / len(lengths))
    members = np.searchsorted(np.cumsum([one.weight for one in space_time.members])[:-1], marks)

    at_once = max(_PART_VALUES // (size * int(lengths.max())), 1)
    for first in range(0, len(lengths), at_once):
        rows = np.arange(*np.searchsorted(stretch, [first, first + at_once]))
        u = np.empty((len(rows), size))
        for member, process in enumerate(processes):
            own = np.flatnonzero(members[stretch[rows]] == member)
            if len(own):
                numbers, path = np.unique(stretch[rows[own]], return_inverse=True)
                shape, places, levels = (len(numbers), int(lengths[numbers].max())), (path, steps[rows[own]]), None
                if above is not None and process.amplitudes.max_id:
                    levels = np.ones((*shape, size))
                    levels[places] = above[0][order[rows[own]]]
                u[own] = uniform_paths(rng, process, *shape, levels, above and above[1])[places]
        yield order[rows], u
