"""Confidence intervals from bootstrap refits of one number.

Each takes an array of levels, and gives the lower and the upper ends on a first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from maxid_jax.arrays import Floats


class Refits(NamedTuple):
    """An estimate and its refits, each with its own standard error, on a scale where they are roughly normal."""

    estimate: float
    error: float
    refits: Floats
    errors: Floats


def _tails(levels: Floats) -> Floats:
    return np.stack([(1 - levels) / 2, (1 + levels) / 2])


def _quantiles(values: Floats, probabilities: Floats) -> Floats:
    # The (n + 1)p-th smallest, with which a pivot's interval is exact however few the refits.
    return np.quantile(values, probabilities, method="weibull")


def percentile(sample: Refits, levels: Floats) -> Floats:
    return _quantiles(sample.refits, _tails(levels))


def basic(sample: Refits, levels: Floats) -> Floats:
    return 2 * sample.estimate - percentile(sample, levels)[::-1]


def normal(sample: Refits, levels: Floats) -> Floats:
    return sample.estimate + ndtri(_tails(levels)) * sample.refits.std(ddof=1)


def bias_corrected(sample: Refits, levels: Floats) -> Floats:
    below = np.sum(sample.refits < sample.estimate) + np.sum(sample.refits == sample.estimate) / 2
    bias = ndtri((below + 0.5) / (len(sample.refits) + 1))
    return _quantiles(sample.refits, ndtr(2 * bias + ndtri(_tails(levels))))


def _pivots(sample: Refits) -> tuple[Floats, float]:
    """The refits' t statistics, and the estimate's error. The median error stands in for one that does not exist."""
    errors = np.append(sample.errors, sample.error)
    known = np.isfinite(errors) & (errors > 0)
    errors = np.where(known, errors, np.median(errors[known]) if known.any() else 1.0)
    return (sample.refits - sample.estimate) / errors[:-1], errors[-1]


def studentised(sample: Refits, levels: Floats) -> Floats:
    pivots, error = _pivots(sample)
    return sample.estimate - error * _quantiles(pivots, _tails(levels))[::-1]


def symmetric(sample: Refits, levels: Floats) -> Floats:
    pivots, error = _pivots(sample)
    reach = error * _quantiles(np.abs(pivots), levels)
    return sample.estimate + np.stack([-reach, reach])


KINDS: dict[str, Callable[[Refits, Floats], Floats]] = {
    kind.__name__: kind for kind in (percentile, basic, normal, bias_corrected, studentised, symmetric)
}
