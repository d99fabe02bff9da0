"""Each family's storms as a mixture of shifted and scaled Gaussian fields.

The mixing variable lies on a grid so fine that sums over it equal the integrals to many digits.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from jax import Array
from scipy.linalg import solve
from scipy.special import log_softmax

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.models.brown_resnick import BrownResnick
from maxid_jax.models.elliptical.copula import EllipticalCopula
from maxid_jax.models.elliptical.finite_measure import FiniteMeasure
from maxid_jax.models.model import Model
from maxid_jax.models.spectral.family import Spectral
from maxid_jax.models.spectral.kappa import Kappa
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.radial import Radial, Student
from maxid_jax.simulation.conditional.population import Nodes

# The grid of log scales, and how far it reaches below and above the logs of the given values.
_STEP, _BELOW, _ABOVE = 0.004, 5.0, 25.0
_CHUNK = 8192


class Mixture(ABC):
    """Values are the storms' heights, unless a subclass says otherwise."""

    def values(self, heights: Floats) -> Floats:
        return heights

    def heights(self, values: Floats) -> Floats:
        return values

    def within_reach(self, values: Floats) -> np.ndarray:
        """Whether each value leaves room for the grid, and for squares."""
        return np.abs(values) < 1e60

    @abstractmethod
    def nodes(self, values: Floats, links: Floats) -> Nodes:
        """A grid that serves these given values, at sites with this matrix of links."""

    def correlation(self, links: Floats) -> Floats:
        return 1 - links

    def kriging(self, links: Floats, to_targets: Floats) -> tuple[Floats, Floats]:
        """The matrix and the offset that take a storm's values at the given sites to its mean at the targets."""
        return solve(1 - links, 1 - to_targets, assume_a="pos"), np.zeros(to_targets.shape[1])

    def field_scale(self, scale: Floats) -> Floats:
        """The factor on the model's own Gaussian field in storms of these scales."""
        return scale


@dataclass(frozen=True)
class _Spectral(Mixture):
    kappa: Kappa

    def values(self, heights: Floats) -> Floats:
        return np.exp(np.minimum(heights, 700.0))

    def within_reach(self, values: Floats) -> np.ndarray:
        return (values > 1e-60) & (values < 1e60)

    def heights(self, values: Floats) -> Floats:
        return np.log(values, out=np.full(values.shape, -np.inf), where=values > 0)

    def nodes(self, values: Floats, links: Floats) -> Nodes:
        count = math.ceil((np.ptp(np.log(values)) + _BELOW + _ABOVE) / _STEP / _CHUNK) * _CHUNK
        log_r = math.log(values.min()) - _BELOW + _STEP * np.arange(count)
        log_tail, decay = np.hstack([_tail_and_decay(self.kappa, part) for part in log_r.reshape(-1, _CHUNK)])
        with np.errstate(all="ignore"):
            log_mass = log_tail + np.log(decay * _STEP)
        return Nodes(np.zeros(count), np.exp(log_r), np.where(np.isfinite(log_mass), log_mass, -1e300))


@quick_jit()
def _tail_and_decay(kappa: Kappa, log_r: Array) -> tuple[Array, Array]:
    return kappa.log_tail_and_decay(log_r)


@dataclass(frozen=True)
class _Elliptical(Mixture):
    radial: Radial
    mass: float

    def nodes(self, values: Floats, links: Floats) -> Nodes:
        if not isinstance(self.radial, Student):
            return Nodes(np.zeros(1), np.ones(1), np.log([self.mass]))
        # The scale is √(df/χ²), whose log has the spread 1/√(2 df) for a large df.
        df = float(self.radial.df)
        step = min(_STEP, 0.2 / math.sqrt(df))
        log_scale = np.arange(-_BELOW, math.log(max(np.abs(values).max(), 1.0)) + _ABOVE * max(1, 1 / df), step)
        log_shares = log_softmax(-df * (log_scale + np.exp(-2 * log_scale) / 2))
        return Nodes(np.zeros(len(log_scale)), np.exp(log_scale), math.log(self.mass) + log_shares)


class _LogGaussian(Mixture):
    """Brown-Resnick storms are a shift plus any Gaussian field with the model's variogram. One of a large constant
    variance has the covariance `variance - links`."""

    def nodes(self, values: Floats, links: Floats) -> Nodes:
        variance = _large_variance(links)
        spread = math.sqrt(variance)
        shift = np.arange(values.min() - 15 * spread, values.max() + 15 * spread, 0.01 * spread) - variance
        return Nodes(shift, np.full(len(shift), spread), math.log(0.01 * spread) - shift - variance / 2)

    def correlation(self, links: Floats) -> Floats:
        return 1 - links / _large_variance(links)

    def kriging(self, links: Floats, to_targets: Floats) -> tuple[Floats, Floats]:
        """By the increments from the first site, whose means are minus the links to it."""
        first, onward = links[0, 1:, None], to_targets[0]
        weights = np.linalg.solve(first + first.T - links[1:, 1:], first + onward - to_targets[1:])
        return np.vstack([1 - weights.sum(axis=0), weights]), first[:, 0] @ weights - onward

    def field_scale(self, scale: Floats) -> Floats:
        # The model's field has Var(Bᵢ - Bⱼ) = link, and a storm's twice that.
        return np.full_like(scale, math.sqrt(2))


def _large_variance(links: Floats) -> float:
    return float(100 * links.max()) or 1.0


def mixture_of(model: Model) -> Mixture:
    family = model.family
    if isinstance(family, Spectral) and family.elliptical:
        return _Spectral(family.kappa)
    if isinstance(family, FiniteMeasure | EllipticalCopula):
        return _Elliptical(family.radial, float(family.count.mass))
    if isinstance(family, BrownResnick):
        return _LogGaussian()
    raise InputError(
        f"Conditional simulation is not available for {model.name!r}. It needs storms that are one Gaussian field, "
        "scaled or shifted: a spectral model such as 'general', a finite-measure model, a copula or 'brown_resnick'."
    )
