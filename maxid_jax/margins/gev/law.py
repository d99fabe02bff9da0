"""The GEV law as an object, and its estimates that need no search. Samples are rows, with NaN for missing values."""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.margins.gev import l_moments, likelihood
from maxid_jax.margins.gev.likelihood import unreduced
from maxid_jax.margins.law import Law

_QUARTILES = np.array([0.25, 0.5, 0.75])


class GEV(Law):
    """The generalised extreme-value law, with closed-form derivatives."""

    name = "GEV"
    parameters: tuple[str, ...] = ("loc", "log_scale", "shape")
    reduced = staticmethod(likelihood.reduced)
    unreduced = staticmethod(likelihood.unreduced)
    log_density = staticmethod(likelihood.log_density)
    reduced_derivatives = staticmethod(likelihood.reduced_derivatives)
    derivatives = staticmethod(likelihood.derivatives)
    unreduced_gradient = staticmethod(likelihood.unreduced_gradient)

    def start(self, samples: Floats) -> Floats:
        return inside_support(samples, np.maximum(from_l_moments(samples), [-np.inf, -np.inf, -0.8]))

    def start_at(self, samples: Floats, shape: float) -> Floats:
        return from_quartiles(samples, shape)

    def stand_in(self, samples: Floats) -> Floats:
        return from_l_moments(samples)

    def tail_index(self, params: Floats) -> Floats:
        return params[..., 2]


def quartiles(samples: Floats) -> Floats:
    """Three columns. Where ties make the outer two equal, they move apart to the sample's ends."""
    ordered, last = np.sort(samples, axis=1), np.isfinite(samples).sum(axis=1, keepdims=True) - 1
    inner = np.take_along_axis(ordered, np.rint(last * _QUARTILES).astype(int), axis=1)
    outer = np.take_along_axis(ordered, last * np.arange(3) // 2, axis=1)
    return np.where(inner[:, :1] < inner[:, 2:], inner, outer)


def from_l_moments(samples: Floats) -> Floats:
    """Location, log scale and shape from the first three L-moments, with every value inside the support."""
    return inside_support(samples, l_moments.estimates(samples))


def from_quartiles(samples: Floats, shape: float) -> Floats:
    """The law of this shape that has the sample's median and interquartile range, widened to hold every value."""
    low, middle, high = quartiles(samples).T
    standard = unreduced(-np.log(-np.log(_QUARTILES)), np.array([0.0, 0.0, shape]))
    scale = (high - low) / (standard[2] - standard[0])
    params = np.column_stack([middle - scale * standard[1], np.log(scale), np.full(len(samples), shape)])
    return inside_support(samples, params)


def inside_support(samples: Floats, params: Floats) -> Floats:
    """`params` with the scale widened until no value lies in a tail of probability below about 1 / (10 n)."""
    reach = np.log(10 * np.isfinite(samples).sum(axis=1))
    standard = params * np.array([0.0, 0.0, 1.0])
    for_lowest = (np.nanmin(samples, axis=1) - params[:, 0]) / unreduced(-np.log(reach), standard)
    for_highest = (np.nanmax(samples, axis=1) - params[:, 0]) / unreduced(reach, standard)
    scale = np.maximum.reduce([np.exp(params[:, 1]), for_lowest, for_highest])
    return np.column_stack([params[:, 0], np.log(scale), params[:, 2]])
