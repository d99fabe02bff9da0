"""What makes an event in time, and counting events in a record."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Indices
from maxid_jax.temporal.clock import closed_up

# An event is over after so many days without it: the run length usual in runs declustering of daily weather.
SEPARATION_DAYS = 3


class Event(NamedTuple):
    """`at_least` sites have exceeded their levels within the last `window` steps, for `duration` steps running.

    It is a new event unless that was also so in one of the `separation` steps before. All lengths are in time steps.
    """

    at_least: int
    duration: int = 1
    window: int = 1
    separation: int = 1

    @property
    def before(self) -> int:
        """How many earlier steps decide whether an event starts at a step."""
        return self.separation + self.window - 1

    def running(self, exceeds: Flags) -> Flags:
        """From flags by (paths,) times and sites: whether the event holds from each time on for its duration."""
        if self.window > 1:
            exceeds = in_last(exceeds.swapaxes(-1, -2), self.window).swapaxes(-1, -2) > 0
        holds = np.count_nonzero(exceeds, axis=-1) >= self.at_least
        return in_last(holds[..., ::-1], self.duration)[..., ::-1] == self.duration

    def starts(self, running: Flags) -> Flags:
        """The times at which a new event starts."""
        return running & (in_last(running, self.separation + 1) == 1)

    def starts_in(self, exceeds: Flags, positions: Indices) -> Flags:
        """The same for rows at these positions in time. Nothing exceeds where there is no row."""
        spread, closed = in_time(exceeds, positions, self.before + self.duration + 1)
        return self.starts(self.running(spread))[..., closed]


def in_time(flags: Flags, positions: Indices, longest_gap: int) -> tuple[Flags, Indices]:
    """Flags by (paths,) rows and sites, laid out with a row for each step; and where the given rows then are."""
    closed = closed_up(positions, longest_gap)
    spread = np.zeros((*flags.shape[:-2], closed.max() + 1, flags.shape[-1]), dtype=bool)
    spread[..., closed, :] = flags
    return spread, closed


def run_lengths(holds: Flags) -> Indices:
    """Of each unbroken run along the last axis."""
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def in_last(flags: Flags, steps: int) -> np.ndarray:
    """How many of the last so many steps are flagged."""
    total = np.cumsum(flags, axis=-1, dtype=np.int32)
    total[..., steps:] -= total[..., :-steps].copy()
    return total
