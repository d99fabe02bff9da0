"""A family's storms as an amplitude R times a Gaussian field W, in NumPy. A storm's height at a site is R·W."""

from abc import ABC, abstractmethod
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy import special
from scipy.interpolate import CubicSpline

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.models.family import Family
from maxid_jax.models.joint.radii import FiniteRadii, SpectralRadii
from maxid_jax.models.joint.storms import OneStorm
from maxid_jax.models.model import Model
from maxid_jax.models.spectral.family import Spectral
from maxid_jax.models.spectral.integrals import log_quantile
from maxid_jax.models.spectral.kappa import GeneralKappa, Kappa
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.radial import Student
from maxid_jax.spatial.dependence import Variogram

# The Brown-Resnick model is the limit of the extremal-t one with ρ = exp(-γ/α), and the error falls like 1/α.
_BROWN_RESNICK_ALPHA = 400.0
_LOG_X = np.linspace(-36.0, 4.0, 161)
_W = 36.0 * np.linspace(0.0, 1.0, 1025) ** 1.5
_SCORES = np.linspace(-5.5, 5.5, 221)


def elliptical_form(model: Model) -> tuple[Family, float | None]:
    """The family of the model's storms R·W, and the `scale` that turns a variogram into the correlation of W."""
    family = model.family
    if isinstance(model.dependence, Variogram) and getattr(family, "always_max_stable", False):
        alpha, beta = jnp.asarray(np.array([_BROWN_RESNICK_ALPHA, 0.0]))
        return Spectral(GeneralKappa(alpha, beta)), _BROWN_RESNICK_ALPHA
    if family.radii() is None or not (family.max_id or isinstance(family.count, OneStorm)):
        raise InputError(f"the storms of {model.name} are not an amplitude times one Gaussian field")
    return family, None


class Amplitudes(ABC):
    """x is the mean number of storms above a height at one site: -log u if `max_id`, and 1 - u for a copula."""

    max_id = True
    mass = np.inf

    @staticmethod
    def of(family: Family, *, rough: bool = False) -> "Amplitudes":
        """With `rough`, tables have a sixteenth of their points, which is enough for one draw of many."""
        radii = family.radii()
        if isinstance(radii, SpectralRadii):
            return _SpectralAmplitudes(radii.kappa, 4 if rough else 1)
        assert isinstance(radii, FiniteRadii)
        df = float(radii.radial.df) if isinstance(radii.radial, Student) else None
        return _FiniteAmplitudes(df, float(family.count.mass), family.max_id)

    @abstractmethod
    def height(self, x: Floats) -> Floats:
        """The height above which a site has x storms."""

    @abstractmethod
    def exponent(self, height: Floats) -> Floats:
        """The inverse of `height`."""

    @abstractmethod
    def given(self, rng: Generator, x: Floats) -> tuple[Floats, Floats]:
        """R and W of storms whose height at a site is `height(x)`."""

    def any(self, rng: Generator, count: int) -> Floats:
        """R of a copula's storms."""
        raise NotImplementedError

    @property
    def deepest(self) -> float:
        """The x of the weakest storms. With more than 50 above it, no storm is ever the highest."""
        return min(self.mass, np.exp(_LOG_X[-1]))

    def at_level(self, u: Floats) -> Floats:
        """The x of these uniform levels."""
        with np.errstate(divide="ignore"):
            return np.minimum(-np.log(u) if self.max_id else 1 - u, self.deepest)


class _FiniteAmplitudes(Amplitudes):
    """So many Gaussian storms on average, or Student ones, whose R² is df/χ²."""

    def __init__(self, df: float | None, mass: float, max_id: bool) -> None:
        self.df, self.mass, self.max_id = df, mass, max_id

    @cached_property
    def _student(self) -> tuple[Floats, Floats]:
        """Normal scores, and asinh of the Student quantiles at them."""
        coarse, fine = np.linspace(0.0, 9.0, 91), np.linspace(0.0, 9.0, 2048)
        half = CubicSpline(coarse, np.arcsinh(-special.stdtrit(self.df, special.ndtr(-coarse))))(fine)
        return np.append(-fine[:0:-1], fine), np.append(-half[:0:-1], half)

    def height(self, x: Floats) -> Floats:
        score = -special.ndtri(np.minimum(x / self.mass, 1.0))
        return score if self.df is None else np.sinh(np.interp(score, *self._student, -np.inf, np.inf))

    def exponent(self, height: Floats) -> Floats:
        if self.df is not None:
            height = np.interp(np.arcsinh(height), *self._student[::-1], -np.inf)
        return self.mass * special.ndtr(-height, dtype=float)

    def given(self, rng: Generator, x: Floats) -> tuple[Floats, Floats]:
        z = self.height(np.clip(x, 1e-18 * self.mass, (1 - 1e-15) * self.mass))
        r = np.ones(len(z)) if self.df is None else np.sqrt((self.df + z**2) / rng.chisquare(self.df + 1, len(z)))
        return r, z / r

    def any(self, rng: Generator, count: int) -> Floats:
        return np.ones(count) if self.df is None else np.sqrt(self.df / rng.chisquare(self.df, count))


class _SpectralAmplitudes(Amplitudes):
    """Given R·W = z, the density of W is proportional to φ(w) times κ's density in log r at z/w. It is tabulated."""

    def __init__(self, kappa: Kappa, stride: int) -> None:
        self._nodes, w = _LOG_X[::stride], _W[::stride]
        log_z, log_density = map(np.asarray, _spectral_tables(kappa, self._nodes, (w[1:] + w[:-1]) / 2))
        if not np.abs(log_z).max() < 650:
            raise InputError("its storms' amplitudes are beyond the range of float64")
        self._log_x = np.linspace(_LOG_X[0], _LOG_X[-1], 4096)
        self._log_z = CubicSpline(self._nodes, log_z)(self._log_x)
        masses = np.exp(log_density - log_density.max(axis=1, keepdims=True)) * np.diff(w)
        below = np.pad(np.cumsum(masses, axis=1), ((0, 0), (1, 0)))
        chances = special.ndtr(_SCORES)
        self._quantiles = np.array([np.interp(chances, row / row[-1], w) for row in below])

    def height(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.exp(np.interp(np.log(x), self._log_x, self._log_z, np.inf))

    def exponent(self, height: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.exp(np.interp(-np.log(np.maximum(height, 0.0)), -self._log_z, self._log_x))

    def given(self, rng: Generator, x: Floats) -> tuple[Floats, Floats]:
        x = np.maximum(x, np.exp(_LOG_X[0] + 1e-9))
        row, down = _cell(np.log(x), self._nodes)
        column, across = _cell(rng.standard_normal(len(x)), _SCORES)
        at, table = row * len(_SCORES) + column, self._quantiles.ravel()
        near, far = (table[i] + across * (table[i + 1] - table[i]) for i in (at, at + len(_SCORES)))
        w = near + down * (far - near)
        return self.height(x) / w, w


def _cell(values: Floats, grid: Floats) -> tuple[np.ndarray, Floats]:
    place = np.clip((values - grid[0]) / (grid[1] - grid[0]), 0, len(grid) - 1 - 1e-9)
    return place.astype(np.intp), place % 1


@quick_jit(effort="least")
def _spectral_tables(kappa: Kappa, log_x: Array, w: Array) -> tuple[Array, Array]:
    log_z = log_quantile(kappa, log_x, 2 * kappa.table_nodes)
    log_tail, decay = kappa.log_tail_and_decay(log_z[:, None] - jnp.log(w))
    return log_z, jnp.nan_to_num(log_tail + jnp.log(decay) - w**2 / 2, nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)
