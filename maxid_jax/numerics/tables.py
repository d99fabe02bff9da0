"""Tables of smooth functions of one or two numbers.

A function is sampled at a few Chebyshev points, where it may be costly, and its interpolant is turned into a spline,
which is cheap to read. For the terms of a likelihood the function's derivatives, in the positions and in the
parameters, become further columns of the same spline: one read then gives them all.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from maxid_jax.numerics.fusion import Tree, stored
from maxid_jax.numerics.splines import Axis, read_spline
from maxid_jax.numerics.taylor import Jet, MultiIndex, multi_indices, with_derivatives


class Table(eqx.Module):
    """Several functions (channels) on common axes. Reading outside an axis gives NaN."""

    samples: Array
    axes: tuple[Axis, ...] = eqx.field(static=True)

    @classmethod
    def through(cls, channels: list[Array], *axes: Axis, sheets: int = 1) -> "Table":
        """From each channel's values at the axes' `points`; several `sheets` follow each other on the first axis."""
        return cls(jnp.stack(channels, axis=-1).reshape(sheets, *(axis.samples for axis in axes), -1), axes)

    def __call__(self, *positions: Array, sheet: Array | int = 0) -> Array:
        """The channels, on a new first axis, at positions of one shape."""
        return read_spline(_coefficients(self.samples, self.axes, ()), self.axes, positions, sheet)


class _TableWithDerivatives(eqx.Module):
    coefficients: Array
    parameters: tuple[Array, ...]
    axes: tuple[Axis, ...] = eqx.field(static=True)
    moving: tuple[int, ...] = eqx.field(static=True)
    indices: tuple[MultiIndex, ...] = eqx.field(static=True)
    channels: int = eqx.field(static=True)

    @classmethod
    def of(cls, stacked: Table, count: int, order: int, data_moves: bool) -> "_TableWithDerivatives":
        moving = tuple(number for number, axis in enumerate(stacked.axes) if data_moves or not axis.holds_data)
        blocks, indices = [], []
        for along in multi_indices(len(moving), order + data_moves):
            by_parameters = multi_indices(count, min(order, order + data_moves - len(along)))
            samples = jnp.swapaxes(stacked.samples[..., : len(by_parameters)], -1, -2)
            axes_along = tuple(moving[number] for number in along)
            blocks.append(_coefficients(samples.reshape(*samples.shape[:-2], -1), stacked.axes, axes_along))
            indices += [along + tuple(len(moving) + number for number in by) for by in by_parameters]
        return cls(jnp.concatenate(blocks, axis=1), (), stacked.axes, moving, tuple(indices), stacked.samples.shape[-2])

    def __call__(self, *positions: Array, sheet: Array | int = 0) -> Array:
        positions = stored(positions)
        read = read_spline(self.coefficients, self.axes, lax.stop_gradient(positions), sheet)
        partials = {index: read[n * self.channels : (n + 1) * self.channels] for n, index in enumerate(self.indices)}
        return with_derivatives(partials, (*(positions[number] for number in self.moving), *self.parameters))


def _coefficients(samples: Array, axes: tuple[Axis, ...], along: tuple[int, ...]) -> Array:
    values = jnp.einsum("cp,...pk->...ck", axes[-1].projection(along.count(len(axes) - 1)), samples)
    if len(axes) == 2:
        values = jnp.matmul(axes[0].projection(along.count(0)), values.reshape(*values.shape[:2], -1))
    return values.reshape(-1, samples.shape[-1])


def _is_table(node: object) -> bool:
    return isinstance(node, Table | _TableWithDerivatives)


def with_derivative_columns(stacked: Tree, count: int, order: int, *, data_moves: bool = False) -> Tree:
    """Prepare the tables in a pytree of `stacked_partials` in `count` parameters for `as_function_of`.

    With `data_moves`, every derivative up to `order` can be differentiated once more in the positions.
    """
    return jax.tree.map(
        lambda node: _TableWithDerivatives.of(node, count, order, data_moves) if _is_table(node) else node,
        stacked,
        is_leaf=_is_table,
    )


def as_function_of(prepared: Tree, parameters: tuple[Array, ...], order: int) -> Tree:
    """The original pytree, differentiable up to `order` in the parameters at which it was prepared."""

    def revive(node: Array | _TableWithDerivatives) -> Array | _TableWithDerivatives:
        if isinstance(node, _TableWithDerivatives):
            return replace(node, parameters=parameters)
        return Jet(node, parameters, order).value()

    return jax.tree.map(revive, prepared, is_leaf=_is_table)
