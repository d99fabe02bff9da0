"""The coordinates in which a fit searches: about one unit is a large step in each, and limits form a box.

A positive parameter becomes its log. One with a closed lower limit becomes log(1 + value/unit), so that the limit is
an ordinary point. A range becomes log{(h/range)^smoothness} at a typical distance h, which straightens the ridge
between range and smoothness.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.observations import Observations
from maxid_jax.models.model import Model
from maxid_jax.parameters import Domain

# How near, as a share of it, a parameter may come to a floor that the data set.
FLOOR_MARGIN = 1e-4


@dataclass(frozen=True)
class Scale:
    """One parameter's own coordinate: log{(value - origin)/unit}, or value/unit if it has no origin."""

    origin: float | None
    unit: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, domain: Domain, floor: float | None = None) -> "Scale":
        low = domain.low if domain.closed[0] else domain.low + 1e-8
        high = domain.high if domain.closed[1] else domain.high - 1e-6 * min(1, domain.high - domain.low)
        limits = domain.search or (max(low, -1e8), min(high, 1e8))
        if floor is not None and floor >= limits[0]:
            return cls(floor, 1.0, (floor * (1 + FLOOR_MARGIN), limits[1]))
        if domain.low == -np.inf:
            return cls(None, domain.unit, limits)
        return cls(domain.low - domain.unit * domain.closed[0], domain.unit, limits)

    def coordinate(self, value: float) -> float:
        return value / self.unit if self.origin is None else float(np.log((value - self.origin) / self.unit))

    def value(self, coordinate: float) -> float:
        return coordinate * self.unit if self.origin is None else self.origin + self.unit * float(np.exp(coordinate))

    def slope(self, value: float) -> float:
        """d value / d coordinate."""
        return self.unit if self.origin is None else value - self.origin


class Coordinates:
    """Maps the coordinates w of the free parameters to θ, the values of all of a model's `all_params`."""

    def __init__(self, model: Model, free: Iterable[str], data: Observations, *, with_floors: bool = True) -> None:
        self.free = tuple(free)
        self.names, self.domains = list(model.all_params), model.domains
        self.base = np.array([float(value) for value in model.all_params.values()])
        self.floors = model.family.floors(data.largest_x) if with_floors else {}
        self.scales = {name: Scale.of(self.domains[name], self.floors.get(name)) for name in self.free}
        self.distance = data.pairs.typical_distance
        self.places = [self.names.index(name) for name in self.free]
        bounds = [
            np.log(scale.limits) if self.domains[name].distance else [scale.coordinate(end) for end in scale.limits]
            for name, scale in self.scales.items()
        ]
        self.lower, self.upper = (np.array([ends[side] for ends in bounds]) for side in (0, 1))

    @property
    def departures_from_max_stable(self) -> dict[str, float]:
        """The values that would make the model max-stable, for the parameters that are not held there already."""
        return {
            name: target
            for name, value in zip(self.names, self.base, strict=True)
            if (target := self.domains[name].max_stable_at) is not None and (name in self.free or value != target)
        }

    def limit_model(self, name: str, upper: bool) -> str:
        """What the model is at this limit of the search, if that is a model in its own right."""
        domain = self.domains[name]
        at_floor = self.scales[name].origin == self.floors.get(name, np.nan)
        return domain.beyond if upper else "" if at_floor else domain.below

    def _ranges(self) -> list[tuple[int, str | None]]:
        """The place in w of each distance, and the name of its power if the model has that."""
        domains = [self.domains[name] for name in self.free]
        return [(i, d.power if d.power in self.names else None) for i, d in enumerate(domains) if d.distance]

    def of(self, values: Mapping[str, float]) -> Floats:
        """The nearest w within the limits."""
        inside = {
            name: values[name] if self.domains[name].distance else float(np.clip(values[name], *scale.limits))
            for name, scale in self.scales.items()
        }
        w = np.array([self.scales[name].coordinate(value) for name, value in inside.items()])
        known = {**dict(zip(self.names, self.base, strict=True)), **inside}
        for i, power in self._ranges():
            w[i] = (known[power] if power else 1.0) * np.log(self.distance / inside[self.free[i]])
        return np.clip(w, self.lower, self.upper)

    def theta(self, w: Floats) -> Floats:
        theta = self.base.copy()
        for i, scale in enumerate(self.scales.values()):
            on_limit = w[i] <= self.lower[i] or w[i] >= self.upper[i]
            theta[self.places[i]] = scale.limits[int(w[i] >= self.upper[i])] if on_limit else scale.value(w[i])
        for i, power in self._ranges():
            exponent = -w[i] / (theta[self.names.index(power)] if power else 1.0)
            # Beyond this a second derivative in the range would underflow.
            theta[self.places[i]] = self.distance * np.exp(exponent) if abs(exponent) < 300 else np.nan
        return theta

    def values(self, w: Floats) -> dict[str, float]:
        return dict(zip(self.names, self.theta(w).tolist(), strict=True))

    def chain(self, w: Floats) -> tuple[Floats, Floats]:
        """∂θ/∂w and ∂²θ/∂w², with θ on the first axis."""
        theta = self.theta(w)
        first, second = np.zeros((len(theta), len(w))), np.zeros((len(theta), len(w), len(w)))
        for i, (place, scale) in enumerate(zip(self.places, self.scales.values(), strict=True)):
            first[place, i] = scale.slope(theta[place])
            second[place, i, i] = 0.0 if scale.origin is None else first[place, i]
        for i, power in self._ranges():
            # log range = log h - wᵢ/p.
            at = None if power is None else self.names.index(power)
            p = 1.0 if at is None else theta[at]
            dp, ddp = (np.zeros(len(w)), 0.0) if at is None else (first[at], second[at])
            own = np.eye(len(w))[i]
            gradient = -own / p + w[i] * dp / p**2
            mixed = np.outer(own, dp) + np.outer(dp, own)
            curvature = (mixed + w[i] * (ddp - 2 * np.outer(dp, dp) / p)) / p**2
            first[self.places[i]] = theta[self.places[i]] * gradient
            second[self.places[i]] = theta[self.places[i]] * (np.outer(gradient, gradient) + curvature)
        return first, second
