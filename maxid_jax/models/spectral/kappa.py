"""The mean measure κ of the storms' amplitudes."""

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from maxid_jax.numerics.special import exprel
from maxid_jax.parameters import Component, Domain, parameter

BETA = Domain(
    closed=(True, False),
    search=(0.0, 12.0),
    start=0.7,
    neutral=0.0,
    max_stable_at=0.0,
    beyond="The data prefer storms of all but equal amplitude.",
)


class Kappa(Component):
    """A measure on (0, ∞) of infinite mass. For one of your own, define `log_tail`.

    It is the mean measure of the amplitudes in equation (13) of the paper.

    Examples:
        >>> class PowerLaw(mx.Kappa):
        ...     power: float
        ...
        ...     def log_tail(self, log_r):
        ...         return -self.power * log_r
        >>> mx.make_model(PowerLaw(2.0))
        PowerLaw(power=2, range=1, smoothness=1)
    """

    # The size of a table and the quadrature nodes behind it; plain quadrature takes twice the nodes.
    # These defaults serve a κ whose decay changes abruptly. A gentler one is faster with fewer.
    table_rows: ClassVar[int] = 112
    table_columns: ClassVar[int] = 88
    table_nodes: ClassVar[int] = 112
    # Further nodes for the table alone, whose second derivatives need more than its values.
    extra_table_nodes: ClassVar[int] = 0
    # The log(-log u) around which rows crowd, and how widely; by default, found from κ.
    table_bend: ClassVar[tuple[float, float] | None] = None

    @abstractmethod
    def log_tail(self, log_r: Array) -> Array:
        """log κ([r, ∞)), elementwise: smooth, decreasing, and unbounded at both ends."""

    def log_tail_and_decay(self, log_r: Array) -> tuple[Array, Array]:
        """`log_tail` and the local power of its decay, -d log κ / d log r."""
        value, slope = jax.jvp(self.log_tail, (log_r,), (jnp.ones_like(log_r),))
        return value, -slope

    def weibull_coefficient(self) -> Array:
        """The β of a tail that decays like exp(-α r^β); 0 for a power law."""
        raise NotImplementedError(f"{type(self).__name__} must define weibull_coefficient() for the limits χ and η.")

    def rival_starts(self, estimates: dict[str, float]) -> list[dict[str, float]]:
        """Values near which a likelihood may have another maximum than that at `estimates`. A fit tries each."""
        return []


class GeneralKappa(Kappa):
    """κ([r, ∞)) = r^-β exp{-α (r^β - 1)/β}, which is r^-α at β = 0: equation (17) of the paper."""

    table_rows: ClassVar[int] = 36
    table_columns: ClassVar[int] = 44
    table_nodes: ClassVar[int] = 40
    extra_table_nodes: ClassVar[int] = 10
    table_bend: ClassVar[tuple[float, float] | None] = (-0.5, 3.5)

    alpha: Array = parameter(
        search=(0.02, 100.0),
        start=2.0,
        beyond="The data prefer its Brown-Resnick limit.",
        below="The data prefer the extremal-t model whose power is beta.",
    )
    beta: Array = parameter(BETA)

    def log_tail(self, log_r: Array) -> Array:
        return -log_r * (self.beta + self.alpha * exprel(self.beta * log_r))

    def log_tail_and_decay(self, log_r: Array) -> tuple[Array, Array]:
        return self.log_tail(log_r), self.beta + self.alpha * jnp.exp(self.beta * log_r)

    def weibull_coefficient(self) -> Array:
        return self.beta

    def rival_starts(self, estimates: dict[str, float]) -> list[dict[str, float]]:
        # The decay, α + β + αβ log r + ..., is symmetric in α and β to first order.
        return [{"alpha": max(estimates["beta"], 0.1), "beta": estimates["alpha"]}]


class UnitFrechetKappa(Kappa):
    """κ([r, ∞)) = r^(α - 1) exp{-α (r^β - 1)/β}, which is 1/r at α = 0 and at β = 0: equation (16) of the paper."""

    # Near α = 1 a small change in u moves z by orders of magnitude.
    table_rows: ClassVar[int] = 256

    alpha: Array = parameter(
        high=1.0,
        closed=(True, False),
        search=(0.0, 0.98),
        start=0.5,
        beyond="The data prefer a measure with few weak storms.",
    )
    beta: Array = parameter(BETA)

    def log_tail(self, log_r: Array) -> Array:
        return -log_r * (1 - self.alpha + self.alpha * exprel(self.beta * log_r))

    def log_tail_and_decay(self, log_r: Array) -> tuple[Array, Array]:
        return self.log_tail(log_r), 1 - self.alpha + self.alpha * jnp.exp(self.beta * log_r)

    def weibull_coefficient(self) -> Array:
        return jnp.where(self.alpha > 0, self.beta, 0.0)
