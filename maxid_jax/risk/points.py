"""Randomised quasi-Monte Carlo points, and estimates that take as many as they need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer

# Independent randomisations of the same points. Their spread gives the error.
GROUPS = 16
_BITS = 30


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of(cls, groups: Floats) -> "Estimate":
        # Scaled, so that the square of a tiny value does not underflow.
        size = float(np.abs(groups).max()) or 1.0
        return cls(float(groups.mean()), size * float((groups / size).std(ddof=1)) / len(groups) ** 0.5)

    @property
    def relative_error(self) -> float:
        return self.stderr / self.value if self.value > 0 else np.inf


@dataclass(frozen=True)
class Effort:
    """Sampling stops at this relative standard error, or at about `max_points`."""

    tolerance: float
    max_points: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < 1:
            raise InputError(f"tolerance must be a relative error from 0 to below 1; got {self.tolerance!r}.")
        positive_integer("seed", self.seed, least=0)
        if self.max_points is not None and positive_integer("max_points", self.max_points) > 1 << _BITS:
            raise InputError(f"max_points is limited to {1 << _BITS:,}; got {self.max_points:,}.")

    def for_share(self, share: float) -> "Effort":
        """For a term with this weight in a mean. Sampling error falls like 1/√points, so the points go by weight."""
        return replace(self, tolerance=min(self.tolerance / share**0.5, max(self.tolerance, 0.1)))

    def points_for(self, dimensions: int) -> int:
        return self.max_points or min(1 << 18, (1 << 25) // dimensions)


def block_size(dimensions: int) -> int:
    """The points of one group in a block."""
    return 1024 if dimensions <= 72 else 256 if dimensions <= 264 else 64


def blocks(
    dimensions: int, points: int, seed: int, *, on_sphere: bool = False
) -> Iterator[tuple[NDArray[np.float32], bool]]:
    """Normal points, groups by dimensions by points, and whether to look at the estimate after this block."""
    total = max(-(-points // (GROUPS * block_size(dimensions))), 1)
    for number in range(1, total + 1):
        # At 1, 2, 3, 4, 6, 8, 12, ... blocks, where the points are best balanced.
        yield _normals(dimensions, number - 1, seed, on_sphere), number == total or number // (number & -number) <= 3


@lru_cache(maxsize=24)
def _normals(dimensions: int, number: int, seed: int, on_sphere: bool) -> NDArray[np.float32]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng, size = np.random.default_rng(seed), block_size(dimensions)
    sequence = qmc.Sobol(dimensions, bits=_BITS, rng=rng)
    if number:
        sequence.fast_forward(number * size)
    digits = np.ascontiguousarray((sequence.random(size).T * 2.0**_BITS).astype(np.int32))
    shifts = rng.integers(1 << _BITS, size=(GROUPS, dimensions, 1), dtype=np.int32)
    normals = ndtri(((digits ^ shifts) + 0.5) / 2.0**_BITS)
    return (normals / np.linalg.norm(normals, axis=1, keepdims=True) if on_sphere else normals).astype(np.float32)
