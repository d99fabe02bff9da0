"""The coordinates w in which the likelihood is adjusted and sampled, because it is nearly quadratic in them.

They are those of a fit's search, differentiable by JAX, with two changes. A floor that the data set is a limit, and
not the origin of a logarithm. A parameter whose max-stable value is infinite becomes a negative power, so that the
base is an ordinary point, as β = 0 is.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.search.coordinates import FLOOR_MARGIN, Scale
from maxid_jax.models.model import Model

# Finite-measure copulas approach their limits about as c^-0.3, so slowly that the chart must reach a very large c.
_POWER, _NEARLY_INFINITE = 0.3, 1e10
# |log(range / typical distance)| beyond which derivatives would overflow.
LARGEST_LOG_RANGE = 250.0

Values = TypeVar("Values", Floats, jax.Array)


def _module(chart: "Chart", argument: object) -> ModuleType:
    return jnp if isinstance(chart.unit, jax.Array) or isinstance(argument, jax.Array) else np


class Chart(eqx.Module):
    """Maps w to the free parameters and to θ, all of a model's `all_params`. Its methods take NumPy or JAX arrays.

    Every field is an array, so that compiled code serves any data.
    """

    base: Floats  # θ, of which the values that are not free stay
    slot: NDArray[np.intp]  # the place in w of each element of θ, or -1
    low: Floats  # where a logarithm starts
    shift: Floats  # 1 for log(1 + value/unit), 0 for log(value/unit)
    unit: Floats  # for a distance, the typical one
    power: Floats  # of a Box-Cox coordinate; 0 for a logarithm
    linear: NDArray[np.bool_]
    distance: NDArray[np.bool_]
    exponent_place: NDArray[np.intp]  # for a distance, the place in θ of its power, or -1
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, model: Model, free: Sequence[str], data: Observations) -> "Chart":
        names, floors = list(model.all_params), model.family.floors(data.largest_x)
        rows = []
        for name in free:
            domain = model.domains[name]
            scale = Scale.of(domain)
            low, high = scale.limits
            unit, power = data.pairs.typical_distance if domain.distance else domain.unit, 0.0
            if domain.max_stable_at == math.inf:
                unit, power, high = domain.start or 1.0, _POWER, _NEARLY_INFINITE
            if domain.period is not None:
                low, high = (float(model.params[name]) + side * domain.period for side in (-0.5, 0.5))
            linear = scale.origin is None
            rows.append(
                {
                    "low": 0.0 if linear else float(domain.low),
                    "shift": float(domain.closed[0]),
                    "unit": float(unit),
                    "power": power,
                    "linear": linear,
                    "distance": domain.distance,
                    "exponent_place": names.index(domain.power) if domain.power in names else -1,
                    "lower": float(max(low, floors.get(name, -math.inf) * (1 + FLOOR_MARGIN))),
                    "upper": float(high),
                }
            )
        slot = np.array([free.index(name) if name in free else -1 for name in names])
        chart = cls(model.vector(), slot, **{key: np.array([row[key] for row in rows]) for key in rows[0]})
        # The limits of a distance are those of (h/range)^power.
        ends = [chart.lower, chart.upper]
        limits = [np.where(chart.distance, np.log(np.where(chart.distance, end, 1)), chart.own(end)) for end in ends]
        return eqx.tree_at(lambda node: [node.lower, node.upper], chart, limits)

    def theta(self, values: Values) -> Values:
        return _module(self, values).where(self.slot >= 0, values[self.slot], self.base)

    def exponents(self, values: Values) -> Values:
        """The power of each distance, and 1 for the other parameters."""
        return _module(self, values).where(self.exponent_place >= 0, self.theta(values)[self.exponent_place], 1.0)

    def own(self, values: Values) -> Values:
        """Each coordinate from its own parameter alone: for a distance, -log(range/h) without its power."""
        xp = _module(self, values)
        ratio = xp.where(self.linear, 1.0, (values - self.low) / self.unit)
        log = xp.log(ratio + self.shift)
        curved = xp.where(self.power > 0, -xp.expm1(-self.power * log) / _POWER, log)
        return xp.where(self.linear, values / self.unit, xp.where(self.distance, -log, curved))

    def coordinates(self, values: Values) -> Values:
        return self.own(values) * self.exponents(values)

    def values_and_log_jacobian(self, w: Values) -> tuple[Values, Values]:
        """The free parameters, and log |∂values/∂w|."""
        xp = _module(self, w)
        plain = xp.where(self.linear | self.distance, 0.0, w)
        log = xp.where(self.power > 0, -xp.log1p(-self.power * plain) / _POWER, plain)
        curved = self.low + self.unit * xp.where(self.shift > 0, xp.expm1(log), xp.exp(log))
        values = xp.where(self.linear, w * self.unit, curved)
        exponents = self.exponents(values)
        log_range = xp.clip(-xp.where(self.distance, w, 0.0) / exponents, -LARGEST_LOG_RANGE, LARGEST_LOG_RANGE)
        log_slopes = xp.log(self.unit) + xp.where(self.distance, log_range - xp.log(exponents), (1 + self.power) * log)
        return xp.where(self.distance, self.unit * xp.exp(log_range), values), log_slopes.sum()

    def values(self, w: Values) -> Values:
        return self.values_and_log_jacobian(w)[0]

    def jacobian(self, w: Floats) -> Floats:
        """∂values/∂w, in NumPy."""
        values = self.values(w)
        exponents, size = self.exponents(values), values - self.low + self.shift * self.unit
        slopes = np.where(self.linear, self.unit, size / np.where(self.distance, -exponents, 1 - self.power * w))
        matrix = np.diag(slopes)
        for i in np.flatnonzero(self.exponent_place >= 0):
            if (j := self.slot[self.exponent_place[i]]) >= 0:
                matrix[i, j] = values[i] * w[i] / exponents[i] ** 2 * slopes[j]
        return matrix
