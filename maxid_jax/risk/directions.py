"""The measure of the elliptical storms that exceed their levels at k sites or more.

Divided by its levels, a Gaussian field is σξ at every site plus a rest, with ξ normal. If m is the k-th largest value
of the rest, per unit of its length, the storm exceeds at k sites when a single sum passes 1. Given the rest's
direction, the storm's radius and its angle to ξ are integrated by quadrature, which gives a smooth function of m at
any level. Only directions are sampled, in opposite pairs, with sums of their even powers as control variates.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.radii import Radii
from maxid_jax.numerics import quadrature
from maxid_jax.numerics.batching import map_rows
from maxid_jax.risk.points import GROUPS, Effort, Estimate, blocks

# The quadrature and the single precision of the directions are good to this.
_ACCURACY = 1e-5
_BINS = 4096
_LOG_FLOOR = -700.0
# A site whose level is this many times the lowest is resolved only if it need not be exceeded.
_WIDEST_LEVELS = 1e3


class Ellipsoid(NamedTuple):
    """A correlation matrix by its eigenvectors and the roots of its eigenvalues."""

    axes: Floats
    lengths: Floats

    @classmethod
    def of(cls, correlation: Floats) -> "Ellipsoid | None":
        """None if it is no correlation matrix."""
        if not np.isfinite(correlation).all():
            return None
        values, axes = np.linalg.eigh(correlation)
        return cls(axes, np.sqrt(np.maximum(values, 1e-16 * values[-1]))) if values[0] > -1e-9 * values[-1] else None

    def split(self, scales: Floats) -> tuple[float, Floats]:
        """σ, and the principal root of the rest, for the field times `scales`."""
        common = self.axes.T @ (1 / scales) / self.lengths
        sigma = 1 / float(np.linalg.norm(common))
        rest = scales[:, None] * self.axes * self.lengths - sigma**2 * common
        return sigma, rest @ np.linalg.eigh(rest.T @ rest)[1][:, :0:-1]


def measure_by_directions(
    radii: Radii, ellipsoid: Ellipsoid, x: Floats, k: int, effort: Effort, mass: float = np.inf
) -> Estimate | None:
    """None where the levels are too far apart. The tolerance holds for what it leaves of `mass`, too."""
    distinct, place = np.unique(x, return_inverse=True)
    # Few levels are padded, so that they share the compiled code of many.
    log_z = np.asarray(map_rows(_log_levels, radii, np.resize(distinct, max(len(distinct), 256))))[place]
    scales = np.maximum(np.exp(log_z.min() - log_z), 1e-12)
    deciding = np.sort(scales)[-k]
    if not deciding > 1 / _WIDEST_LEVELS:
        return None
    sigma, rest = ellipsoid.split(scales)
    curve = _Curve.of(radii, log_z.min(), sigma, rest, deciding)
    sampler, sums = _Sampler(rest, k, curve, effort.block_size(len(x) - 1)), np.zeros(GROUPS)
    dimensions = len(x) - 1
    points = blocks(dimensions, effort.points_for(dimensions), effort, on_sphere=True)
    for number, (directions, look) in enumerate(points, 1):
        sums += sampler.means(directions)
        value, stderr = Estimate.of(sums / number)
        if look and stderr <= effort.tolerance * min(value, mass - value):
            break
    return Estimate(max(value, 0.0), float(np.hypot(stderr, _ACCURACY * value))) if np.isfinite(value) else None


def _log_levels(radii: Radii, x: Array) -> Array:
    return radii.log_level(x)


def _log_tails(shared: tuple[Radii, Array], log_radius: Array) -> Array:
    return shared[0].log_tail(log_radius, shared[1])


class _Curve(NamedTuple):
    """The measure given m, at even steps of asinh(m/unit) from -reach to reach."""

    unit: float
    reach: float
    values: Floats

    @classmethod
    def of(cls, radii: Radii, log_z: float, sigma: float, rest: Floats, deciding: float) -> "_Curve":
        count, bound = len(rest), max(float(np.linalg.norm(rest, axis=1).max()), 1e-6) * (1 + 1e-5)
        # Everything sharpens as the lengths of Gaussian vectors concentrate.
        fineness = int(np.ceil(np.sqrt(count) / 7))
        unit = max(sigma, 0.01 * deciding) / np.sqrt(count)
        reach = float(np.arcsinh(bound / unit))
        m = unit * np.sinh(np.linspace(-reach, reach, 8 + int(48 * reach * fineness)))[:, None]

        # A storm of radius r at the angle φ to the rest has the k-th value r (σ sin φ + m cos φ).
        widest = min(np.pi / 2, 15 / np.sqrt(count))
        start = np.clip(-np.arctan2(m, sigma), -widest, widest)
        nodes, weights = quadrature.unit_interval(96 * fineness)
        angles = start + (widest - start) * nodes**2
        density = np.cos(angles) ** (count - 2) * ((widest - start) * 2 * nodes * weights)
        total = widest * 2 * np.cos(widest * nodes) ** (count - 2) @ weights

        # Radii are tabulated by how far that value falls short of its largest, with most knots near it.
        largest, knots = np.hypot(sigma, bound), 256 * fineness
        log_radii = log_z - np.log(largest) + 24 * np.linspace(0, 1, knots) ** 2
        log_tails = np.asarray(map_rows(_log_tails, (radii, np.float64(count)), log_radii))
        fall = np.log(largest / np.clip(sigma * np.sin(angles) + m * np.cos(angles), 1e-300, largest))
        given = (np.exp(_rising(log_tails[::-1], 1 - np.sqrt(np.minimum(fall / 24, 1)))) * density).sum(axis=1) / total
        return cls(unit, reach, np.exp(_rising(np.log(given + 1e-305), np.linspace(0, 1, _BINS + 1))))

    def __call__(self, m_in_units: np.ndarray) -> Floats:
        place = np.arcsinh(m_in_units) * np.float32(_BINS / 2 / self.reach) + np.float32(_BINS / 2)
        whole = np.floor(place)
        left = whole.astype(np.intp)
        return self.values.take(left, mode="clip") + (place - whole) * np.diff(self.values).take(left, mode="clip")


def _rising(logs: Floats, at: Floats) -> Floats:
    """Local cubics through the logs of a rising function at even steps on [0, 1], kept between their neighbours."""
    logs, place = np.maximum(logs, _LOG_FLOOR), at * (len(logs) - 1)
    left = np.minimum(place.astype(np.intp), len(logs) - 2)
    bends = np.pad(np.diff(logs, 2), 1, mode="reflect", reflect_type="odd")
    t, low, high = place - left, logs[left], logs[left + 1]
    cubic = low + t * (high - low - (1 - t) * ((2 - t) * bends[left] + (1 + t) * bends[left + 1]) / 6)
    return np.minimum(np.maximum(cubic, low), high)


class _Sampler:
    def __init__(self, rest: Floats, k: int, curve: _Curve, block: int) -> None:
        count, dimensions = rest.shape
        self.root, self.k, self.curve = (rest / curve.unit).astype(np.float32), k, curve
        squares = ((rest / curve.unit) ** 2).sum(axis=1)
        on_sphere = np.cumprod([(2 * power + 1) / (dimensions + 2 * power) for power in range(3)])
        self.moments = on_sphere * [(squares**power).sum() for power in (1, 2, 3)]
        # In a few dimensions the points alone do better; and the powers must fit in single precision.
        self.controlled = dimensions > 4 and 1e-8 < squares.max() < 1e8
        self.slopes: Floats | None = None
        # Allocating these anew would cost more than the arithmetic.
        self.work = np.empty((2, count, block), dtype=np.float32)
        self.ranked = np.empty((2, GROUPS, block), dtype=np.float32)
        self.powers = np.empty((3, GROUPS, block), dtype=np.float32)

    def means(self, directions: np.ndarray) -> Floats:
        """Each group's estimate from one block."""
        for group, points in enumerate(directions):
            self._fill(group, points)
        values = (self.curve(self.ranked[0]) + self.curve(-self.ranked[1])) / 2
        if not self.controlled:
            return values.mean(axis=1)
        if self.slopes is None:
            controls = self.powers.reshape(3, -1) / self.moments[:, None] - 1
            spread = controls @ controls.T / values.size + 1e-5 * np.eye(3)
            self.slopes = np.linalg.solve(spread, controls @ (values - values.mean()).ravel() / values.size)
        return values.mean(axis=1) - self.slopes @ (self.powers.mean(axis=2) / self.moments[:, None] - 1)

    def _fill(self, group: int, directions: np.ndarray) -> None:
        """The k-th largest and k-th smallest values, and the sums of powers."""
        field, power = self.work
        np.matmul(self.root, directions, out=field)
        count = len(field)
        if self.k in (1, count):
            field.max(axis=0, out=self.ranked[int(self.k > 1), group])
            field.min(axis=0, out=self.ranked[int(self.k == 1), group])
        else:
            self.ranked[:, group] = np.sort(field.T, axis=1).T[[count - self.k, self.k - 1]]
        if self.controlled:
            ones, square = np.ones(count, dtype=np.float32), np.square(field, out=field)
            np.matmul(ones, square, out=self.powers[0, group])
            np.matmul(ones, np.square(square, out=power), out=self.powers[1, group])
            np.matmul(ones, np.multiply(power, square, out=power), out=self.powers[2, group])
