"""Tables of smooth functions of one or two numbers.

A function is sampled at a few Chebyshev points, where it may be costly, and its Chebyshev interpolant is projected on
uniform quintic B-splines, which are cheap to read and have four continuous derivatives. Both steps are linear.
"""

from dataclasses import dataclass
from functools import cache
from math import comb, factorial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray

from maxid_jax.numerics.taylor import Jet, multi_indices, with_derivatives

_DEGREE = 5
_WIDTH = _DEGREE + 1


@dataclass(frozen=True)
class Axis:
    """An interval, the number of points sampled on it and the number of spline cells."""

    low: float
    high: float
    samples: int
    cells: int

    @property
    def points(self) -> NDArray[np.float64]:
        """Where the function is to be sampled."""
        return self.low + (self.high - self.low) * (chebyshev.chebpts1(self.samples) + 1) / 2

    def locate(self, position: Array) -> tuple[Array, Array]:
        """The cell of each position and its fraction of that cell, which is NaN outside the axis."""
        scaled = (position - self.low) * (self.cells / (self.high - self.low))
        cell = jnp.clip(scaled.astype(jnp.int32), 0, self.cells - 1)
        inside = (scaled > -1e-6) & (scaled < self.cells + 1e-6)
        return cell, jnp.where(inside, scaled - cell, jnp.nan)

    def weights(self, fraction: Array, derivative: int) -> Array:
        """The six B-splines that are not zero in a cell, or a derivative of them, on a new last axis."""
        powers = polynomial.polyder(_pieces(), derivative, scl=self.cells / (self.high - self.low))
        total = jnp.asarray(powers[-1])
        for coefficient in powers[-2::-1]:
            total = total * fraction[..., None] + coefficient
        return total


@cache
def _pieces() -> NDArray[np.float64]:
    """Power-series coefficients (rows) of the B-splines (columns) on one cell, from the truncated-power formula."""
    columns = [
        sum(
            (-1) ** knot * comb(_WIDTH, knot) * polynomial.polypow([_DEGREE - spline - knot, 1.0], _DEGREE)
            for knot in range(_WIDTH - spline)
        )
        for spline in range(_WIDTH)
    ]
    return np.column_stack(columns) / factorial(_DEGREE)


@cache
def _projection(samples: int, cells: int) -> NDArray[np.float64]:
    """The matrix from values at Chebyshev points to the least-squares spline's coefficients."""
    fractions = (chebyshev.chebpts1(_WIDTH) + 1) / 2
    design = np.zeros((cells, _WIDTH, cells + _DEGREE))
    for cell in range(cells):
        design[cell, :, cell : cell + _WIDTH] = polynomial.polyval(fractions, _pieces()).T
    dense = (2 * (np.arange(cells)[:, None] + fractions) / cells - 1).ravel()
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(samples), samples - 1))
    q, r = np.linalg.qr(design.reshape(len(dense), -1))
    return np.linalg.solve(r, q.T @ chebyshev.chebvander(dense, samples - 1) @ to_series)


class Spline(eqx.Module):
    """Several functions (channels) on common axes. Reading outside an axis gives NaN."""

    coefficients: Array | Jet
    axes: tuple[Axis, ...] = eqx.field(static=True)

    @classmethod
    def through(cls, channels: list[Array], *axes: Axis, sheets: int = 1) -> "Spline":
        """The spline through each channel's values at the axes' `points`.

        With several `sheets`, the values hold one table after another along the first axis.
        """
        values = jnp.stack(channels, axis=-1)
        values = values.reshape(sheets, *(axis.samples for axis in axes), len(channels))
        for number, axis in reversed(list(enumerate(axes, start=1))):
            projected = jnp.tensordot(_projection(axis.samples, axis.cells), values, (1, number))
            values = jnp.moveaxis(projected, 0, number)
        return cls(values.reshape(-1, len(channels)), axes)

    def __call__(self, *positions: Array, sheet: Array | int = 0) -> Array:
        """The channels, on a new first axis, at positions of one shape."""
        jet = self.coefficients
        if not isinstance(jet, Jet):
            return self._read(jet, positions, sheet, [()])[0]
        indices = multi_indices(len(positions), jet.order)
        table = jet.partials.reshape(len(jet.partials), -1)
        read = self._read(table, lax.stop_gradient(positions), sheet, indices)
        partials = {
            along + tuple(len(positions) + variable for variable in by): values[column :: len(jet.indices)]
            for along, values in zip(indices, read, strict=True)
            for column, by in enumerate(jet.indices)
            if len(along) + len(by) <= jet.order
        }
        return with_derivatives(partials, (*positions, *jet.variables))

    def _read(
        self, table: Array, positions: tuple[Array, ...], sheet: Array | int, indices: list[tuple[int, ...]]
    ) -> list[Array]:
        """The table's columns at the positions, differentiated along each multi-index of axes."""
        start, fractions = jnp.asarray(sheet, jnp.int32), []
        for axis, position in zip(self.axes, positions, strict=True):
            cell, fraction = axis.locate(position)
            start = start * (axis.cells + _DEGREE) + cell
            fractions.append(fraction)
        stride = self.axes[-1].cells + _DEGREE
        rows = [_rows_from(table, start + stride * row) for row in range(_WIDTH if len(self.axes) == 2 else 1)]

        @cache
        def strip(derivative: int) -> Array:
            if len(rows) == 1:
                return rows[0]
            weights = lax.optimization_barrier(self.axes[0].weights(fractions[0], derivative))
            return lax.optimization_barrier(sum(weights[..., n, None, None] * row for n, row in enumerate(rows)))

        results = []
        for index in indices:
            weights = lax.optimization_barrier(self.axes[-1].weights(fractions[-1], index.count(len(self.axes) - 1)))
            line = strip(index.count(0))
            total = sum(weights[..., n, None] * line[..., n, :] for n in range(_WIDTH))
            results.append(jnp.moveaxis(lax.optimization_barrier(total), -1, 0))
        return results


def _rows_from(table: Array, start: Array) -> Array:
    """The six rows of `table` from each `start`."""
    numbers = lax.GatherDimensionNumbers((start.ndim, start.ndim + 1), (), (0,))
    return lax.gather(table, start[..., None], numbers, (_WIDTH, table.shape[1]), mode="promise_in_bounds")


def as_function_of(stacked: Any, variables: tuple[Array, ...], order: int) -> Any:
    """The pytree whose `stacked_partials` are given, made differentiable in `variables` up to `order`."""

    def revive(node: Any) -> Any:
        if isinstance(node, Spline):
            assert not isinstance(node.coefficients, Jet)
            return Spline(Jet(node.coefficients, variables, order), node.axes)
        return Jet(node, variables, order).value()

    return jax.tree.map(revive, stacked, is_leaf=lambda node: isinstance(node, Spline))
