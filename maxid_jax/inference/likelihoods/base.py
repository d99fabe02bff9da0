"""What fits, tests and posteriors need from a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.observations import Observations
from maxid_jax.models.model import Model

Devices = str | int | Sequence[object] | None
LIKELIHOODS: dict[str, type["Likelihood"]] = {}
_NUDGE = 0.01


class Sums(NamedTuple):
    """A log-likelihood and, as far as they were asked for, its derivatives in all of a model's `all_params`."""

    value: Any
    scores: Any = None  # the gradient from each replicate
    outer: Any = None  # the summed outer products of the terms' gradients, which approximates minus the Hessian
    hessian: Any = None


class Likelihood(ABC):
    """The log-likelihood of some data under one model, as a function of θ = `model.vector()`.

    A subclass that sets `name` is from then on accepted as `likelihood=name`.

    Args:
        model: Gives the structure; the values come with each call.
        data: The checked data.
        devices: As in `fit`.
    """

    name: ClassVar[str]
    tolerance: ClassVar[float] = 0.0  # the `error` above which a fit is not trusted
    composite: ClassVar[bool] = True  # it is not the data's own density, so a posterior needs an adjustment
    censors: ClassVar[bool] = False  # it honours `data.censor`, and defines `independent_loglik`
    uses_devices: ClassVar[bool] = False
    # Its terms are exactly those of `kernel`, so errors can carry the margins' and refits can share tables.
    has_pair_terms: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LIKELIHOODS[cls.name], cls.has_pair_terms = cls, vars(cls).get("has_pair_terms", False)
        if "sums" in vars(cls) and "totals" not in vars(cls):
            cls.totals = Likelihood.totals  # type: ignore[method-assign]
        if "sums" in vars(cls) and "value_slopes" not in vars(cls):
            cls.value_slopes = Likelihood.value_slopes  # type: ignore[method-assign]

    def __init__(self, model: Model, data: Observations, devices: Devices = None) -> None:
        if data.censor is not None and not self.censors:
            raise InputError(f"The {self.name} likelihood cannot censor. Leave out censor=, or use the pairwise one.")
        if devices is not None and not self.uses_devices:
            raise InputError(f"The {self.name} likelihood runs on one device. Leave out devices=.")
        self.model, self.data, self.devices = model, data, devices

    @property
    def repeats(self) -> float:
        """How often a value is counted on average: the C of CLIC*."""
        return 1.0

    @property
    def unit(self) -> float:
        """The typical weight of a term, by which tolerances are scaled."""
        return 1.0

    def searched_in(self, places: Sequence[int]) -> "Likelihood":
        """The likelihood for a search that moves only the parameters at these places, which may be cheaper."""
        return self

    def sketch(self) -> "Likelihood | None":
        """A much cheaper likelihood whose `totals` are nearly the same, if this one is dear enough to need it."""
        return None

    @abstractmethod
    def sums(self, theta: Floats, order: int) -> Sums:
        """The value with derivatives up to `order` (1 or 2), as NumPy arrays."""

    def totals(self, theta: Floats, order: int, moving: Sequence[int] | None = None) -> Sums:
        """`sums` for a search, which may be cheaper.

        Below order 2 the scores may come summed to one row, and order 0 asks for the value alone. Derivatives need
        be right only in the parameters at the places `moving`.
        """
        return self.sums(theta, max(order, 1))

    @abstractmethod
    def loglik(self, theta: Array) -> Array:
        """The value as a pure function, open to JAX's transformations."""

    def value_and_score(self) -> Callable[[Array], tuple[Array, Array]]:
        """A pytree that gives `loglik` and its gradient. Data that are its leaves need no compiling anew."""
        return Partial(jax.value_and_grad(self.loglik))

    def value_slopes(self, theta: Floats, moving: Sequence[int] | None = None) -> Floats:
        """∂²ℓ/∂y∂θ for each value's y = -log(-log u), by replicate, site and parameter. A level moves with its site.

        The package's likelihoods differentiate automatically. For another, this moves one site at a time.
        """
        data = self.data

        def scores(site: int, step: float) -> Floats:
            power = np.where(np.arange(len(data.sites)) == site, np.exp(-step), 1.0)
            moved = replace(data, u=data.u**power)
            moved = moved if data.censor is None else moved.with_censor(data.levels**power)
            return type(self)(self.model, moved).sums(theta, 1).scores

        differences = [scores(site, _NUDGE) - scores(site, -_NUDGE) for site in range(len(data.sites))]
        return np.stack(differences, axis=1) / (2 * _NUDGE)

    def independent_loglik(self) -> float:
        """The value for independent sites: 0, but that a censored value contributes its probability."""
        return 0.0

    def error(self, theta: Floats) -> float:
        """The relative error of the terms at θ, estimated by a more exact method."""
        return 0.0
