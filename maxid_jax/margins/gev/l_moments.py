"""GEV estimates from L-moments (Hosking, Wallis and Wood, 1985). Samples are rows, with NaN for missing values."""

import numpy as np

from maxid_jax.arrays import Floats


def estimates(samples: Floats, shape: float | None = None) -> Floats:
    """Location, log scale and shape, from the first three L-moments; or from two, at a given shape."""
    ordered, count = np.nan_to_num(np.sort(samples, axis=1)), np.isfinite(samples).sum(axis=1, keepdims=True)
    return _from_moments((ordered * _weights(np.arange(samples.shape[1], dtype=float), count)).sum(axis=-1), shape)


def influence(samples: Floats, shape: float | None = None) -> Floats:
    """Each value's share of the error, by the jackknife: sites by values by parameters."""
    order, count = np.argsort(samples, axis=1), np.isfinite(samples).sum(axis=1, keepdims=True)
    ordered, place = np.nan_to_num(np.take_along_axis(samples, order, axis=1)), np.arange(samples.shape[1], dtype=float)
    before, after = ordered * _weights(place, count - 1), ordered * _weights(place - 1, count - 1)
    moments = before.cumsum(axis=-1) - before + after.sum(axis=-1, keepdims=True) - after.cumsum(axis=-1)
    present, size = (place < count)[..., None], count[..., None]
    with np.errstate(all="ignore"):
        without = np.where(present, _from_moments(moments, shape), 0.0)
        shifts = (without.sum(axis=1, keepdims=True) / size - without) * present * np.sqrt(1 - 1 / size)
    return np.take_along_axis(shifts, np.argsort(order, axis=1)[..., None], axis=1)


def _weights(below: Floats, count: Floats) -> Floats:
    """Those of the order statistics in the unbiased probability-weighted moments."""
    first = below / (count - 1)
    return np.array([np.ones_like(first), first, first * (below - 1) / (count - 2)]) / count


def _from_moments(moments: Floats, given: float | None) -> Floats:
    from scipy.special import exprel, gamma

    b0, b1, b2 = moments
    spread = 2 * b1 - b0
    # The L-skewness rises with the shape, so a table inverts it.
    shapes = np.linspace(-2.0, 0.95, 600)
    skews = 2 * np.log(3) * exprel(shapes * np.log(3)) / (np.log(2) * exprel(shapes * np.log(2))) - 3
    shape = np.interp((6 * b2 - 6 * b1 + b0) / spread, skews, shapes) if given is None else np.full_like(b0, given)
    shape = np.where(np.abs(shape) < 1e-6, 1e-6, shape)
    scale = spread / (np.log(2) * exprel(shape * np.log(2)) * gamma(1 - shape))
    return np.stack([b0 - scale * (gamma(1 - shape) - 1) / shape, np.log(scale), shape], axis=-1)
