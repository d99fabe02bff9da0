"""Finding the steps in which values were recorded, for each site and each period of its record.

A period has the coarsest scale on which nearly all its values lie, and more of them than chance would put there.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Flags, Floats

_KNOT, _MILE, _FAHRENHEIT = 1852 / 3600, 0.44704, 5 / 9
# The step and origin of values that were read in one unit, converted to another, and rounded again.
_CONVERSIONS = (
    *((step, 0.0) for step in (_KNOT, _MILE, 1 / 3.6)),  # to m/s
    *((step, 0.0) for step in (1.852, 3.6 * _MILE, 3.6)),  # to km/h
    *((step, 0.0) for step in (1 / _KNOT, _KNOT / _MILE, 1 / _MILE)),  # to knots and mph
    *((step, 0.0) for step in (0.254, 2.54, 25.4, 0.03048, 0.3048)),  # from inches and feet
    (_FAHRENHEIT, -32 * _FAHRENHEIT),
    (10 * _FAHRENHEIT, -320 * _FAHRENHEIT),  # to tenths of a degree
    (_FAHRENHEIT, 273.15 - 32 * _FAHRENHEIT),
    (1.0, 273.15),
    (1.8, 32.0),
)
NEARLY_ALL = 0.9
_CHANCE = 2e-4
_FEWEST_ROWS, _MOST_PERIODS, _SAMPLE = 24, 12, 48
# A step below this share of the standard deviation changes the chance of exceeding a level by about 1% or less.
_NEGLIGIBLE = 0.02
# Single precision keeps about seven digits.
_PRECISION = 2e-7


class ReadingScale(NamedTuple):
    """The values origin + k step, written to the nearest `unit` unless that is 0. A step of 0 is no scale."""

    step: Floats
    origin: Floats
    unit: Floats

    def place(self, x: Floats) -> Floats:
        """The k of the nearest value."""
        return np.rint((x - self.origin) / np.where(self.step > 0, self.step, 1.0))

    def value(self, place: Floats) -> Floats:
        """The value of this k, as a table would show it."""
        exact, per_unit = self.origin + place * self.step, 1 / np.where(self.unit > 0, self.unit, 1.0)
        # Dividing by a whole number gives the same 0.3 as reading it does.
        per_unit = np.where(per_unit > 1, np.rint(per_unit), per_unit)
        return np.where(self.unit > 0, np.rint(exact * per_unit) / per_unit, exact) + 0.0

    def slack(self, x: Floats) -> Floats:
        """How far the arithmetic may have moved a value."""
        return np.minimum(_PRECISION * np.abs(x) + 1e-4 * self.step, 0.01 * self.step)

    def holds(self, x: Floats) -> Flags:
        distance = np.abs(x - self.origin - self.place(x) * self.step)
        return (self.step > 0) & (distance <= self.unit / 2 + self.slack(x))


def periods(rows: int) -> list[slice]:
    ends = np.linspace(0, rows, np.clip(rows // _FEWEST_ROWS, 1, _MOST_PERIODS) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(ends)]


def find_scales(values: Floats) -> ReadingScale:
    """The scales of each column's periods, and last the commonest one for columns too short to show it."""
    lowest = np.fmin.reduce(values)
    # Zeros lie on every scale, and a value that stays the same is no new evidence.
    telling = (values > lowest) & np.isfinite(values)
    spread = np.sqrt(_variances(values, np.where(telling.sum(axis=0) > _SAMPLE, telling, np.isfinite(values))))
    telling[1:] &= values[1:] != values[:-1]
    parts = periods(len(values))
    sample = np.hstack(
        [_sample(values[part], telling[part] & (values[part] > np.fmin.reduce(values[part]))) for part in parts]
    )
    found = _coarsest(sample, np.hstack([np.fmin.reduce(values[part]) for part in parts]), np.tile(spread, len(parts)))
    found = found.reshape(3, len(parts), -1)
    usual = np.zeros((3, 1, values.shape[1]))
    if (known := found[0] > 0).any():
        scales, counts = np.unique(found[:, known], axis=1, return_counts=True)
        usual[:, 0, telling.sum(axis=0) < _FEWEST_ROWS] = scales[:, [counts.argmax()]]
    return ReadingScale(*np.concatenate([found, usual], axis=1))


def _variances(values: Floats, used: Flags) -> Floats:
    count = np.maximum(used.sum(axis=0), 1)
    return ((values - values.sum(axis=0, where=used) / count) ** 2).sum(axis=0, where=used) / count


def _sample(values: Floats, used: Flags) -> Floats:
    """Some of each column's `used` values, evenly spread, at the top of a table that is otherwise NaN."""
    # An even stride would see only one of two values that alternate.
    rank, stride = used.cumsum(axis=0) - 1, -(-used.sum(axis=0) // _SAMPLE) | 1
    rows, sites = np.nonzero(used & (rank % stride == 0))
    sample = np.full((_SAMPLE, values.shape[1]), np.nan)
    sample[rank[rows, sites] // stride[sites], sites] = values[rows, sites]
    return sample


def _coarsest(sample: Floats, lowest: Floats, spread: Floats) -> Floats:
    """The step, origin and unit for each column of the sample."""
    from scipy.special import bdtrc

    ordered = np.sort(np.vstack([lowest, sample]), axis=0)
    gaps, span = np.diff(ordered, axis=0), np.nan_to_num(np.fmax.reduce(ordered) - lowest)
    new = gaps > _PRECISION * np.abs(ordered[1:])
    # A tie is no evidence for one scale against another that it also lies on.
    distinct = np.where(new, ordered[1:], np.nan)
    digit, zero = _last_digit(distinct, spread), np.zeros(1)
    candidates = [(ReadingScale(digit, zero, zero), np.array(0.1), sample, 0)]
    for multiple, chance in ((2, 0.5), (5, 0.2), (10, 0.1), (25, 0.04)):
        candidates.append((ReadingScale(np.round(digit * multiple, 14), zero, zero), np.array(chance), distinct, 0))
    for step, origin in _CONVERSIONS:
        candidates.append(
            (ReadingScale(zero + step, zero + origin, digit), np.maximum(digit / step, 0.02), distinct, 0)
        )
    # Any other scale, if two neighbouring steps occur and the values were not rounded again. Two values define it.
    least = span / np.maximum(np.rint(span / np.where(new, gaps, np.inf).min(axis=0)), 1)
    by_accident = np.maximum(digit / np.where(least > 0, least, 1.0), 0.02)
    candidates.append((ReadingScale(least, np.nan_to_num(lowest), zero), by_accident, sample, 2))

    best, count, first = np.zeros((3, len(span))), np.isfinite(sample).sum(axis=0), sample[:6]
    for scale, accident, evidence, fitted in candidates:
        least_step = np.maximum(1.01 * best[0], _NEGLIGIBLE * spread)
        if not (better := (scale.step > least_step) & (scale.step <= 1.01 * span) & (accident < 0.7)).any():
            continue
        # The first few values rule out most scales cheaply.
        tried = np.flatnonzero(better & ((~scale.holds(first) & np.isfinite(first)).sum(axis=0) < 3))
        *own, accident = (np.broadcast_to(part, len(span))[tried] for part in (*scale, accident))
        held, total = (
            ReadingScale(*own).holds(evidence[:, tried]).sum(axis=0),
            np.isfinite(evidence[:, tried]).sum(axis=0),
        )
        good = (held > fitted) & (bdtrc(held - fitted - 1, np.maximum(total - fitted, 0), accident) <= _CHANCE)
        good &= ReadingScale(*own).holds(sample[:, tried]).sum(axis=0) >= NEARLY_ALL * count[tried]
        best[:, tried[good]] = np.array(own)[:, good]
    return best


def _last_digit(sample: Floats, spread: Floats) -> Floats:
    """The largest power of ten of which nearly all of a column's values are multiples, or 0."""
    digit, count = np.zeros(len(spread)), np.isfinite(sample).sum(axis=0)
    step, left = 10 ** np.floor(np.log10(np.where(spread > 0, spread, 1.0)) + 2), np.flatnonzero(count)
    for _ in range(6):
        found = (
            ReadingScale(step[left], *np.zeros((2, 1))).holds(sample[:, left]).sum(axis=0) >= NEARLY_ALL * count[left]
        )
        digit[left[found]], left, step = step[left[found]], left[~found], step / 10
    return digit
