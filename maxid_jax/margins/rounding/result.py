"""How the values that a law describes become the values in a record.

A law is that of the value before rounding. A recorded value stands for an interval of one step, and it is above a
level if it is greater than the level: in whole m/s, "above 30" means 31 or more, and so a gust of more than 30.5.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins.floors import Floors
from maxid_jax.margins.rounding.detection import NEARLY_ALL, ReadingScale, find_scales, periods
from maxid_jax.margins.tables import by_site
from maxid_jax.saving import Fields, plain

Resolution: TypeAlias = str | ArrayLike | Mapping[str, float] | pd.Series | None

_GOLDEN = (np.sqrt(5) - 1) / 2
# The density is not level across a step that is wider than this share of the standard deviation.
_WIDE = 0.25


@dataclass(frozen=True, eq=False)
class Rounding:
    """The scales on which each site's values were recorded.

    Attributes:
        scales: Step, origin and unit, by scales by sites. The first scale is that of the site's latest period, which
            levels and simulated values follow. A step of 0 is no rounding.
        coarse: Where the likelihood takes the chance of each interval. Elsewhere the density at its middle serves.
        given: Whether the user gave the steps.
    """

    scales: Floats
    coarse: Flags
    given: bool = False

    @classmethod
    def of(cls, values: Floats, labels: Sequence[str], resolution: Resolution = "auto") -> "Rounding | None":
        """For a user's `resolution`; None if the values show no rounding."""
        if isinstance(resolution, str):
            if resolution != "auto":
                raise InputError(f'resolution must be "auto", None, or the step of the rounding; got {resolution!r}.')
            return cls.found_in(values)
        steps = np.nan_to_num(by_site("resolution", 0 if resolution is None else resolution, labels, missing=True))
        if (steps < 0).any():
            raise InputError("resolution must not be negative.")
        return cls(_given_scales(values, steps, labels)[:, None], steps > 0, True)

    @classmethod
    def found_in(cls, values: Floats) -> "Rounding | None":
        scales = np.array(find_scales(values))
        if not scales[0].any():
            return None
        scales = _distinct(scales)
        latest = np.zeros((3, values.shape[1]))
        for part in periods(len(values)):
            seen = np.fmax.reduce(values[part]) > np.fmin.reduce(values[part])
            latest[:, seen] = _scale_of(values[part], scales)[:, seen]
        scales[:, (scales == latest[:, None]).all(axis=0)] = 0.0
        scales = np.concatenate([latest[:, None], _distinct(scales)], axis=1)
        # Sheppard's correction: rounding adds step² / 12 to a variance. It counts once it moves the standard deviation
        # by 1%; but always from half of that deviation's standard error, and never below a sixth.
        error = 1 / np.sqrt(2 * np.maximum(np.isfinite(values).sum(axis=0), 1))
        bearable = np.clip(0.01, error / 6, error / 2)
        return cls(scales, scales[0].max(axis=0) ** 2 / 24 > bearable * pd.DataFrame(values).var().to_numpy())

    @property
    def latest(self) -> ReadingScale:
        return ReadingScale(*self.scales[:, 0])

    def at(self, places: Indices) -> "Rounding":
        """That of some sites. A new one, at -1, is rounded as most of the others are."""
        if (new := places < 0).any():
            _, first, counts = np.unique(self.scales[:, 0], axis=1, return_index=True, return_counts=True)
            places = np.where(new, first[counts.argmax()], places)
            if counts.max() <= len(self.coarse) / 2:
                return Rounding(self.scales[..., places] * ~new, self.coarse[places] & ~new, self.given)
        return Rounding(self.scales[..., places], self.coarse[places], self.given)

    def negated(self, minima: bool) -> "Rounding":
        """That of the negated values, if `minima`."""
        return replace(self, scales=self.scales * np.array([1.0, -1.0, 1.0])[:, None, None]) if minima else self

    def steps(self, values: Floats) -> Floats:
        """The step of each value (rows by sites), which is that of its period."""
        steps = np.zeros(values.shape)
        for part in periods(len(values)):
            steps[part] = _scale_of(values[part], self.scales)[0]
        return steps

    def spread(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The values spread over their intervals (Machado and Santos Silva, 2005), and those intervals' ends.

        Each column's lowest value stays, since it may be a pile. Multiples of the golden ratio take the place of
        random numbers, so that a fit can be repeated.
        """
        low, steps = np.empty(values.shape), np.empty(values.shape)
        for part in periods(len(values)):
            scale, own = ReadingScale(*_scale_of(values[part], self.scales)), values[part]
            middle = np.where(scale.holds(own), scale.origin + scale.place(own) * scale.step, own)
            low[part], steps[part] = middle - scale.step / 2, scale.step
        shares, lowest = (np.arange(1, len(values) + 1) * _GOLDEN % 1)[:, None], np.fmin.reduce(values)
        spread = low + shares * steps
        for site in np.flatnonzero(self.scales[0].max(axis=0) > _WIDE * np.nanstd(values, axis=0)):
            slopes = _log_slopes(values[:, site], steps[:, site])
            spread[:, site] = low[:, site] + steps[:, site] * np.log1p(shares[:, 0] * np.expm1(slopes)) / slopes
        np.copyto(spread, values, where=(values == lowest) | (spread <= lowest))
        return spread, low, np.add(low, steps, out=steps)

    def edges(self, levels: Floats, minima: bool = False) -> Floats:
        """What a value must pass before rounding, for the recorded value to pass these levels."""
        if minima:
            return -self.negated(True).edges(-levels)
        scale, finite = self.latest, np.where(np.isfinite(levels), levels, 0.0)
        place = scale.place(finite)
        place -= scale.value(place) > finite + scale.slack(finite)
        return np.where((scale.step > 0) & np.isfinite(levels), scale.origin + (place + 0.5) * scale.step, levels)

    def recorded(self, values: Floats) -> Floats:
        """These values as each site would record them."""
        scale = self.latest
        written = scale._replace(unit=np.where(scale.unit > 0, scale.unit, _digit(scale)))
        found = written.value(scale.place(values))
        return found if scale.step.all() else np.where(scale.step > 0, found, values)

    def __str__(self) -> str:
        steps = np.unique(self.scales[0][self.scales[0] > 0])
        return list_some(dict.fromkeys(f"{step:.3g}" for step in steps))

    def to_dict(self) -> Fields:
        return plain(vars(self))

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "Rounding":
        scales, coarse = np.array(saved["scales"], dtype=float), np.array(saved["coarse"], dtype=bool)
        if scales.shape[::2] != (3, count) or coarse.shape != (count,) or not np.isfinite(scales).all():
            raise ValueError(f"the rounding should be that of {count} sites")
        return cls(scales, coarse, bool(saved["given"]))


def widths_of(rounding: Rounding | None, values: Floats) -> Floats | float:
    """The width of the interval that the likelihood takes each value for; a plain 0 if all count as exact."""
    return 0.0 if rounding is None or not rounding.coarse.any() else rounding.steps(values) * rounding.coarse


def rounding_again(rounding: Rounding | None, values: Floats) -> Rounding | None:
    """That for a refit to these values of all the sites."""
    return rounding if rounding is not None and rounding.given else Rounding.found_in(values)


def floors_between_steps(
    floors: Floors | None, values: Floats, rounding: Rounding | None, minima: bool, *, found: bool
) -> Floors | None:
    """The floors at piles, for rounded values. `found` says that the piles were recognised, and not given."""
    if floors is None or rounding is None:
        return floors
    upright, rounding = -values if minima else values, rounding.negated(minima)
    levels = np.where(rounding.coarse, rounding.edges(floors.levels), floors.levels)
    # Where a step spans much of the law, the lowest step holds many values without being a pile.
    levels[found & (rounding.latest.step > np.nanstd(values, axis=0)) & (floors.lowest != 0)] = -np.inf
    if not np.isfinite(levels).any():
        return None
    if floors.knots.size:
        spread = np.minimum(rounding.spread(upright)[0], levels)
        return Floors.of_bulk(levels, np.where(upright <= levels, spread, upright))
    return Floors.of_piles(levels, np.where(np.isfinite(levels), floors.lowest, -np.inf))


def _log_slopes(values: Floats, steps: Floats) -> Floats:
    """How much the log density rises across each value's interval, from the counts in the intervals beside it."""
    ordered = np.sort(values[values > np.nanmin(values)])
    ends = [np.searchsorted(ordered, values + side * steps) for side in (-1.5, -0.5, 0.5, 1.5)]
    before, own, after = np.log(np.diff(ends, axis=0) + 0.5)
    slopes = np.where(ends[1] > 0, (after - before) / 2, after - own)
    return np.where(np.abs(slopes) > 1e-6, np.clip(slopes, -3, 3), 1e-6)


def _scale_of(values: Floats, scales: Floats) -> Floats:
    """For each column, the coarsest of its scales on which nearly all these values lie."""
    values = values[:: -(-len(values) // 400) or 1]
    telling = values > np.fmin.reduce(values, initial=np.inf)
    telling |= np.isfinite(values) & ~telling.any(axis=0)
    best = np.zeros((3, values.shape[1]))
    for scale in scales.swapaxes(0, 1):
        held = (ReadingScale(*scale).holds(values) & telling).sum(axis=0) >= NEARLY_ALL * telling.sum(axis=0)
        best = np.where(held & (scale[0] > best[0]), scale, best)
    return best


def _distinct(scales: Floats) -> Floats:
    """Each site's scales with different steps, the coarsest first, in as few rows as hold them."""
    for _ in range(2):
        scales = np.take_along_axis(scales, np.argsort(-scales[0], axis=0, kind="stable")[None], axis=1)
        scales[:, 1:] *= scales[0, 1:] < 0.99 * scales[0, :-1]
    return scales[:, scales[0].any(axis=1)] + 0.0


def _digit(scale: ReadingScale) -> Floats:
    """The last decimal place of a scale's values, or 0 if they have more than six."""
    digit = np.zeros(len(scale.step))
    for power in 10.0 ** np.arange(6, -1, -1):
        whole = [np.abs(part * power - np.rint(part * power)) < 1e-6 for part in scale[:2]]
        digit[whole[0] & whole[1] & (scale.step * power > 0.5)] = 1 / power
    return digit


def _given_scales(values: Floats, steps: Floats, labels: Sequence[str]) -> Floats:
    """Scales with these steps, whose origins and units are those of the values."""
    period = np.where(steps > 0, steps, 1.0)
    origins = np.angle(np.nansum(np.exp(2j * np.pi * np.nan_to_num(values) / period) * np.isfinite(values), axis=0))
    origins = np.round(origins / (2 * np.pi), 9) * steps
    scales = np.array([steps, origins, np.zeros(len(steps))])
    for unit in 10 ** np.floor(np.log10(period / 1.5)) * np.array([[0.1], [1.0]]):
        written = ReadingScale(unit, 0 * unit, 0 * unit).holds(values) | np.isnan(values)
        exact = ReadingScale(*scales).holds(values) | np.isnan(values)
        scales[2] = np.where(written.all(axis=0) & ((scales[2] > 0) | ~exact.all(axis=0)), unit, scales[2])
    scales[2] *= steps > 0
    off = (steps > 0) & (_scale_of(values[periods(len(values))[-1]], scales[:, None])[0] == 0)
    if off.any():
        named = list_some(repr(labels[site]) for site in np.flatnonzero(off).tolist())
        raise InputError(f"The latest values of site {named} are not in steps of that resolution. Leave it out.")
    return scales
