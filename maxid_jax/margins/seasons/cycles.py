"""The yearly and the daily cycle, as harmonics, and the evidence for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError

MOST_YEARLY, MOST_DAILY = 4, 3
SIGNIFICANCE = 0.01
_FLIPS = 1999


class Cycles(NamedTuple):
    """The numbers of harmonics of the year and of the day. With both, the first daily one changes with the season."""

    yearly: int = 0
    daily: int = 0

    @property
    def terms(self) -> list[tuple[str, int]]:
        """Each column's name and its frequency. The first is the constant, of frequency 0."""
        terms = [("constant", 0)]
        for period, count in (("year", self.yearly), ("day", self.daily)):
            terms += [(f"{wave}({k} {period})", k) for k in range(1, count + 1) for wave in ("cos", "sin")]
        both = [(f"{first}(1 year):{second}(1 day)", 2) for first in ("cos", "sin") for second in ("cos", "sin")]
        return terms + both * bool(self.yearly and self.daily)

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.terms]

    def columns(self, moments: pd.DataFrame) -> Floats:
        """Rows by terms, from the columns `time`, in years, and `hour`."""
        yearly = _waves(moments["time"].to_numpy() % 1, self.yearly)
        daily = _waves(moments["hour"].to_numpy() / 24, self.daily)
        both = [first * second for first in yearly[:2] for second in daily[:2]]
        return np.column_stack([np.ones(len(moments)), *yearly, *daily, *both])

    def precisions(self, spread: float) -> Floats:
        """Those of a weak normal prior, of deviation spread / k² for harmonic k and flat for the constant.

        It keeps the coefficients finite where a site is recorded, or has rain, in only a part of the year.
        """
        return np.array([frequency for _, frequency in self.terms], dtype=float) ** 4 / spread**2

    def places_in(self, larger: "Cycles") -> Indices:
        return np.array([larger.names.index(name) for name in self.names])

    def simplified(self, estimates: Floats, covariances: Floats, sandwiches: Floats, least: "Cycles") -> "Cycles":
        """The cycles from `least` up to these that are best by Takeuchi's information criterion, summed over the sites.

        The arguments are each site's coefficients, their inverse information and their sandwich. In the quadratic
        approximation, dropping the terms b costs b' Σ⁻¹ b in deviance, and saves 2 tr(Σ⁻¹ V) in penalty.
        """

        def loss(smaller: Cycles) -> float:
            dropped = np.setdiff1d(np.arange(len(self.terms)), smaller.places_in(self))
            inverse = np.linalg.inv(covariances[:, dropped][:, :, dropped])
            b, sandwich = estimates[:, dropped], sandwiches[:, dropped][:, :, dropped]
            return float(np.einsum("si,sij,sj->", b, inverse, b) - 2 * (inverse * sandwich).sum())

        ranges = (range(min(low, high), high + 1) for low, high in zip(least, self, strict=True))
        years, days = map(list, ranges)
        return min((Cycles(yearly, daily) for yearly in years for daily in days), key=loss)

    def __str__(self) -> str:
        counts = [(count, period) for count, period in zip(self, ("year", "day"), strict=True) if count]
        return " and ".join(f"{n} harmonic{'s' * (n > 1)} of the {period}" for n, period in counts) or "no cycle"


def _waves(phase: Floats, count: int) -> list[Floats]:
    return [wave(2 * np.pi * k * phase) for k in range(1, count + 1) for wave in (np.cos, np.sin)]


def require_dates(dated: bool) -> None:
    if not dated:
        raise InputError("A season needs rows that are indexed by their dates, and that span at least two years.")


def chance_of_pattern(signals: Sequence[Floats], columns: Floats, groups: Indices) -> float:
    """The p-value of the hypothesis that no signal (rows by sites, NaN where missing) varies with these columns.

    The statistic is the sum of the sites' score statistics. Its null law comes from flipping the signs of whole groups
    of rows, which keeps the dependence between sites and within groups (Hemerik, Goeman and Finos, 2020). The signals
    are combined by Bonferroni's bound.
    """
    firsts, count = np.flatnonzero(np.diff(groups, prepend=-1)), columns.shape[1]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, len(firsts)))
    chances = []
    for signal in signals:
        gram = np.zeros((len(firsts), len(firsts)))
        for values in signal.T:
            seen: Flags = ~np.isnan(values)
            if seen.sum() <= count + 2 or not np.ptp(values[seen]):
                continue
            centred = (columns - columns[seen].mean(axis=0)) * seen[:, None]
            residuals = np.where(seen, values - values[seen].mean(), 0.0) / values[seen].std()
            scores = np.add.reduceat(centred * residuals[:, None], firsts)
            gram += scores @ np.linalg.pinv(centred.T @ centred + 1e-9 * np.eye(count), 1e-6) @ scores.T
        flipped = ((signs @ gram) * signs).sum(axis=1)
        chances.append((1 + (flipped >= gram.sum() * (1 - 1e-12)).sum()) / (1 + _FLIPS))
    return float(min(1.0, len(chances) * min(chances)))
