"""A marginal law as an object, in NumPy so that fitting margins compiles nothing.

Parameters run along the last axis. Everything goes through the reduced value y = -log(-log F(x)), which is standard
Gumbel and keeps its digits far into the upper tail.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import TypeVar

import numpy as np

from maxid_jax.arrays import Flags, Floats
from maxid_jax.errors import InputError

T = TypeVar("T")
LAWS: dict[str, type["Law"]] = {}
_STEP = 1e-4
_OTHER_SHAPES = (-0.7, -0.3, 0.1, 0.6, 1.5)


class Law(ABC):
    """A family of distributions for one site's values. A subclass gives `reduced`, `unreduced` and `log_density`.

    The derivatives are central differences unless it overrides them. Parameters are unbounded, and fits take "loc" for
    a shift of the data and "log_scale" for the log of their unit. Saved margins find the class by its `name`.
    """

    name: str
    parameters: tuple[str, ...] = ("loc", "log_scale")
    # Whether x is the excess over the site's floor, and not the value itself.
    from_floor = False

    def __init_subclass__(cls) -> None:
        if isinstance(vars(cls).get("name"), str):
            LAWS[cls.name] = cls

    @abstractmethod
    def reduced(self, x: Floats, params: Floats) -> Floats:
        """The distribution function, as y: -inf below the support and inf above it."""

    @abstractmethod
    def unreduced(self, y: Floats, params: Floats) -> Floats:
        """The quantile function: the x whose reduced value is y."""

    @abstractmethod
    def log_density(self, x: Floats, params: Floats) -> Floats:
        """The log density. Where it is not finite, x is taken to be outside the support."""

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        """The first (P, ...) and second (P, P, ...) derivatives of `reduced` in the parameters."""
        return self._two_derivatives(lambda at: self.reduced(x, at), params)

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        """The same of `log_density`."""
        return self._two_derivatives(lambda at: self.log_density(x, at), params)

    def unreduced_gradient(self, y: Floats, params: Floats) -> Floats:
        """The derivatives (..., P) of `unreduced`."""
        return np.moveaxis(self._differences(lambda at: self.unreduced(y, at), params), 0, -1)

    def start(self, samples: Floats) -> Floats:
        """Where a search starts, for each row of standardised values with NaN for gaps."""
        return np.zeros((len(samples), len(self.parameters)))

    def start_at(self, samples: Floats, shape: float) -> Floats:
        """The same at a given value of the parameter "shape"."""
        return np.where(self.position("shape"), shape, self.start(samples))

    def other_starts(self, samples: Floats) -> list[Floats]:
        """More starts, for small samples and failed searches."""
        return [self.start_at(samples, shape) for shape in _OTHER_SHAPES if "shape" in self.parameters]

    def stand_in(self, samples: Floats) -> Floats:
        """The estimates of a sample whose likelihood has no maximum."""
        return self.start(samples)

    def tail_index(self, params: Floats) -> Floats:
        """The extreme-value shape, which tells a search that it is lost and the user that errors are unreliable."""
        return np.zeros(params.shape[:-1])

    @property
    def columns(self) -> list[str]:
        """The parameters as users name them: "scale" for "log_scale"."""
        return [name.removeprefix("log_").removeprefix("logit_") for name in self.parameters]

    @property
    def fixed(self) -> dict[str, float]:
        """Parameters that are held at a value, and so are not among `parameters`."""
        return {}

    def among(self, chosen: Flags) -> "Law":
        """The law of some of the values, for a law that differs between them by more than its parameters."""
        return self

    def position(self, parameter: str) -> Flags:
        return np.array(self.parameters) == parameter

    def _differences(self, function: Callable[[Floats], Floats], params: Floats) -> Floats:
        scale = np.exp(params[..., self.position("log_scale")].sum(axis=-1))
        steps = [_STEP * (scale if name == "loc" else np.ones_like(scale)) for name in self.parameters]
        nudges = [step[..., None] * axis for step, axis in zip(steps, np.eye(len(steps)), strict=True)]
        with np.errstate(all="ignore"):
            return np.array([(function(params + h) - function(params - h)) / (2 * h.sum(axis=-1)) for h in nudges])

    def _two_derivatives(self, function: Callable[[Floats], Floats], params: Floats) -> tuple[Floats, Floats]:
        return self._differences(function, params), self._differences(lambda p: self._differences(function, p), params)


class FixedShape(Law):
    """A law whose last parameter, the shape, is held at a value."""

    law: Law
    shape: float

    def __init__(self, law: Law, shape: float) -> None:
        if (
            law.parameters[-1] != "shape"
            or isinstance(shape, bool)
            or not isinstance(shape, Real)
            or not -1 < shape < 8
        ):
            raise InputError(f"A fixed shape must be a number between -1 and 8, for a law that has one; got {shape!r}.")
        self.law, self.shape = law, float(shape)
        self.name, self.parameters, self.from_floor = law.name, law.parameters[:-1], law.from_floor

    @property
    def fixed(self) -> dict[str, float]:
        return {"shape": self.shape}

    def _whole(self, params: Floats) -> Floats:
        return np.concatenate([params, np.full_like(params[..., :1], self.shape)], axis=-1)

    def reduced(self, x: Floats, params: Floats) -> Floats:
        return self.law.reduced(x, self._whole(params))

    def unreduced(self, y: Floats, params: Floats) -> Floats:
        return self.law.unreduced(y, self._whole(params))

    def log_density(self, x: Floats, params: Floats) -> Floats:
        return self.law.log_density(x, self._whole(params))

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = self.law.reduced_derivatives(x, self._whole(params))
        return first[:-1], second[:-1, :-1]

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = self.law.derivatives(x, self._whole(params))
        return first[:-1], second[:-1, :-1]

    def unreduced_gradient(self, y: Floats, params: Floats) -> Floats:
        return self.law.unreduced_gradient(y, self._whole(params))[..., :-1]

    def start(self, samples: Floats) -> Floats:
        return self.law.start_at(samples, self.shape)[:, :-1]

    def tail_index(self, params: Floats) -> Floats:
        return self.law.tail_index(self._whole(params))


def with_shape(law: Law, shape: str | float | None) -> Law:
    """The law for a user's `shape`, which fixes it if it is a number."""
    return law if shape is None or isinstance(shape, str) else FixedShape(law, shape)


@dataclass(frozen=True)
class CensoredLaw:
    """A law as the data meet it: a value at or below `floor` is known only to be so, and a missing one adds nothing.

    A value with a `width` is known only to lie in the interval of that width around it. With `minima` the law is that
    of -x, and so is the floor, but x and "loc" stay on the data's own scale.
    """

    law: Law
    floor: Floats | float = -np.inf
    minima: bool = False
    width: Floats | float = 0.0

    @property
    def sign(self) -> float:
        return -1.0 if self.minima else 1.0

    @property
    def signs(self) -> Floats:
        """What turns the parameters into those of the upright law, and back."""
        return np.where(self.law.position("loc"), self.sign, 1.0)

    def censored(self, x: Floats) -> Flags:
        return self.sign * x <= self.floor

    def reduced(self, x: Floats, params: Floats) -> Floats:
        return self.law.reduced(*self._upright(x, params))

    def unreduced(self, y: Floats, params: Floats) -> Floats:
        origin = self.floor if self.law.from_floor else 0.0
        return self.sign * np.maximum(self.law.unreduced(y, params * self.signs) + origin, self.floor)

    def unreduced_gradient(self, y: Floats, params: Floats) -> Floats:
        above = ~self.censored(self.unreduced(y, params))
        return self.law.unreduced_gradient(y, params * self.signs) * self.sign * self.signs * above[..., None]

    def log_density(self, x: Floats, params: Floats) -> Floats:
        with np.errstate(all="ignore"):
            terms = self.law.log_density(*self._upright(x, params))
            if (rounded := self._rounded(x, terms.shape)) is not None:
                terms[rounded] = self._of_intervals(_log_chance, x, params, rounded)
            if (censored := self.censored(x)).any():
                terms = np.where(censored, -np.exp(-self.reduced(x, params)), terms)
        return np.where(np.isnan(x), 0.0, np.where(np.isfinite(terms), terms, -np.inf))

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        return self._turned(x, *self.law.reduced_derivatives(*self._upright(x, params)))

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        upright = self._upright(x, params)
        first, second = self.law.derivatives(*upright)
        if (rounded := self._rounded(x, first.shape[1:])) is not None:
            first[:, rounded], second[:, :, rounded] = self._of_intervals(_chance_derivatives, x, params, rounded)
        if (censored := self.censored(x)).any():
            dy, ddy = self.law.reduced_derivatives(*upright)
            with np.errstate(all="ignore"):
                exponent = np.exp(-self.law.reduced(*upright))
                np.copyto(first, exponent * dy, where=censored)
                np.copyto(second, exponent * (ddy - dy * dy[:, None]), where=censored)
        return self._turned(x, first, second)

    def middle(self, x: Floats, params: Floats) -> Floats:
        """`reduced`, but halfway in probability through the interval of a value that has a width."""
        y = self.reduced(x, params)
        if not np.any(self.width):
            return y
        ends = (self.reduced(x + side * self.width, params) for side in (-0.5, 0.5))
        return np.where((self.width > 0) & ~self.censored(x), halfway(*ends), y)

    def _rounded(self, x: Floats, shape: tuple[int, ...]) -> Flags | None:
        if not np.any(self.width):
            return None
        return np.broadcast_to((self.width > 0) & (self.sign * x > self.floor), shape)

    def _of_intervals(self, function: Callable[..., T], x: Floats, params: Floats, rounded: Flags) -> T:
        """`function` of the law, the two ends of the intervals of the `rounded` values, and their parameters."""
        (low, params), (high, _) = (self._upright(x + side * self.sign * self.width, params) for side in (-0.5, 0.5))
        low, high = (np.broadcast_to(end, rounded.shape)[rounded] for end in (low, high))
        with np.errstate(all="ignore"):
            params = np.broadcast_to(params, (*rounded.shape, params.shape[-1]))[rounded]
            return function(self.law.among(rounded), low, high, params)

    def _upright(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        x = np.maximum(self.sign * x, self.floor)
        return x - self.floor if self.law.from_floor else x, params * self.signs if self.minima else params

    def _turned(self, x: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        if (missing := np.isnan(x)).any():
            first, second = np.where(missing, 0.0, first), np.where(missing, 0.0, second)
        signs = self.signs.reshape(-1, *[1] * (first.ndim - 1))
        return (first * signs, second * signs * signs[:, None]) if self.minima else (first, second)


def halfway(first: Floats, second: Floats) -> Floats:
    """The reduced value of the mean of two probabilities that are given as reduced values."""
    with np.errstate(all="ignore"):
        low, high = -np.exp(-np.minimum(first, second)), -np.exp(-np.maximum(first, second))
        return -np.log(-high - np.log1p(np.nan_to_num(np.expm1(low - high)) / 2))


def _log_chance(law: Law, low: Floats, high: Floats, params: Floats) -> Floats:
    """log{F(high) - F(low)}."""
    below, above = (np.exp(-law.reduced(end, params)) for end in (low, high))
    return np.log(-np.expm1(above - below)) - above


def _chance_derivatives(law: Law, low: Floats, high: Floats, params: Floats) -> tuple[Floats, Floats]:
    """Those of `_log_chance`. With e = exp(-y), F' = F e y' and F'' = F e {y'' + (e - 1) y' y'}."""
    log_chance, size = _log_chance(law, low, high, params), params.shape[-1]
    first, second = np.zeros((size, len(low))), np.zeros((size, size, len(low)))
    for sign, end in ((-1, low), (1, high)):
        y, (dy, ddy) = law.reduced(end, params), law.reduced_derivatives(end, params)
        weight = sign * np.exp(-np.exp(-y) - y - log_chance)
        inside = np.abs(weight) > 0
        first += np.where(inside, weight * dy, 0.0)
        second += np.where(inside, weight * (ddy + np.expm1(-y) * dy * dy[:, None]), 0.0)
    return first, second - first * first[:, None]
