"""Randomised quasi-Monte Carlo points, and estimates that take as many as they need."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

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

    def block_size(self, dimensions: int) -> int:
        """The points of one group in a block. A rough result may need fewer than a large block holds."""
        return 1024 if dimensions <= 72 and self.tolerance < 2e-3 else 256 if dimensions <= 264 else 64


def blocks(
    dimensions: int, points: int, effort: Effort, *, on_sphere: bool = False
) -> Iterator[tuple[NDArray[np.float32], bool]]:
    """Normal points, groups by dimensions by points, and whether to look at the estimate after this block."""
    size = effort.block_size(dimensions)
    total = max(-(-points // (GROUPS * size)), 1)
    for number in range(1, total + 1):
        # At 1, 2, 3, 4, 6, 8, 12, ... blocks, where the points are best balanced.
        look = number == total or number // (number & -number) <= 3
        yield _normals(dimensions, size, number - 1, effort.seed, on_sphere), look


def even_normals(count: int, dimensions: int, seed: int) -> Floats:
    """Evenly spread standard normal rows, whose quantiles are steadier than those of random ones."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if not dimensions:
        return np.zeros((count, 0))
    return ndtri(qmc.Sobol(dimensions, bits=_BITS, rng=seed).random_base2((count - 1).bit_length())[:count] + 2.0**-31)


@lru_cache(maxsize=4)
def _scrambled(dimensions: int, seed: int) -> tuple[Any, NDArray[np.int32]]:
    """A Sobol sequence, and each group's digital shift."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    return qmc.Sobol(dimensions, bits=_BITS, rng=rng), rng.integers(
        1 << _BITS, size=(GROUPS, dimensions, 1), dtype=np.int32
    )


@lru_cache(maxsize=24)
def _normals(dimensions: int, size: int, number: int, seed: int, on_sphere: bool) -> NDArray[np.float32]:
    from scipy.special import ndtri

    start, shifts = _scrambled(dimensions, seed)
    sequence = deepcopy(start)
    if number:
        sequence.fast_forward(number * size)
    digits = np.ascontiguousarray((sequence.random(size).T * 2.0**_BITS).astype(np.int32))
    normals = ndtri(((digits ^ shifts) + 0.5) / 2.0**_BITS)
    return (normals / np.linalg.norm(normals, axis=1, keepdims=True) if on_sphere else normals).astype(np.float32)
