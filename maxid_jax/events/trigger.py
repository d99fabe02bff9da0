"""What starts and ends an event, and finding the events in a record."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices


class Trigger(NamedTuple):
    """An event starts at a step at which `at_least` sites exceed their levels.

    It lasts to the last such step before `separation` steps pass without one, and for at most `longest` steps. The
    next such step then starts another event, as under a reinsurer's hours clause.
    """

    at_least: int = 1
    separation: int = 1
    longest: int | None = None

    def spans(self, active: Flags, positions: Indices) -> tuple[Indices, Indices]:
        """Each event's first and last row. In the `active` rows enough sites exceed, and `positions` ascend."""
        rows = np.flatnonzero(active)
        if not len(rows):
            return rows, rows
        steps = positions[rows]
        starts = np.append(True, np.diff(steps) > self.separation)
        if self.longest is not None:
            begun = 0
            for at, (step, is_start) in enumerate(zip(steps.tolist(), starts.tolist(), strict=True)):
                if is_start or step - begun >= self.longest:
                    starts[at], begun = True, step
        first = np.flatnonzero(starts)
        return rows[first], rows[np.append(first[1:], len(rows)) - 1]


def rows_within(first: Indices, last: Indices) -> tuple[Indices, Indices]:
    """The rows of all these spans, one span after another, and where each span begins among them."""
    lengths = last - first + 1
    begins = np.cumsum(lengths) - lengths
    return np.repeat(first - begins, lengths) + np.arange(lengths.sum()), begins


def peaks(values: Floats, begins: Indices, minima: bool) -> Floats:
    """Each column's most extreme value from each of these rows to the next; NaN only where all are missing."""
    return (np.fmin if minima else np.fmax).reduceat(values, begins, axis=0) if len(begins) else values[:0]
