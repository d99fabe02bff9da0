"""The full likelihood, for a few sites."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.inference.likelihoods.base import Devices, Likelihood, Sums
from maxid_jax.inference.likelihoods.full_terms import FullData, log_densities, score_slopes
from maxid_jax.inference.likelihoods.pairwise import checked_arguments, checked_vector, require_above_floors
from maxid_jax.inference.observations import Censor, Observations, require_apart
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.model import Model
from maxid_jax.numerics.batching import capacity
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.numerics.orthants import lattice
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

MAX_SITES = 7
# The sites that compiled code is made for, and the points of its lattice.
_LATTICES = {3: 619, MAX_SITES: 1021}
_CHECKED_REPLICATES = 16
# The typical error of a replicate's log density above which a result is doubted.
TOLERANCE = 1e-2


def full_loglik(model: Source, u: Any = None, sites: Sites | None = None, *, censor: Censor = None) -> Array:
    """The full log-likelihood of up to 7 sites: equation (19) of the paper, on the uniform scale.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`. Traced values cannot be checked, and give NaN where others
    would raise an error. Normal probabilities come from Genz's (1992) separation of variables, on a lattice.

    Args:
        model: A model; or any source of one, such as a fit, for its heaviest model.
        u: Uniform data, replicates by sites. A replicate with missing values (NaN) counts at its other sites.
            By default the source's, with its censoring.
        sites: Matched to the columns by name where both have names. By default the source's.
        censor: Take values at or below this level as known only to be so. A dict gives a level for each site.

    Returns:
        The sum over replicates of the log density of the copula at all sites.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.5])
        >>> round(float(mx.full_loglik(mx.make_model("padoan"), [[0.3, 0.4]], sites)), 3)
        0.41
    """
    _require_few(np.shape(u)[1] if np.ndim(u) == 2 else 0)
    model, data, x, valid = checked_arguments(model, u, sites, censor)
    replicates = _replicates(model, data, x)
    value = _total(model, replicates, valid)
    if not is_traced(value):
        _check_result(model, data, replicates, float(value))
    return value


class FullLikelihood(Likelihood):
    name, tolerance, composite = "full", TOLERANCE, False
    censors = True

    def __init__(self, model: Model, data: Observations, devices: Devices = None) -> None:
        super().__init__(model, data, devices)
        self.replicates = _replicates(model, data, -np.log(data.u))

    def loglik(self, theta: Array) -> Array:
        return _total(self.model.with_vector(theta), self.replicates)

    def sums(self, theta: Floats, order: int) -> Sums:
        parts = log_densities(self.model.structure.tree, theta, self.replicates, order)
        values, scores, *hessians = (np.asarray(part)[: len(self.data.u)] for part in parts)
        with np.errstate(all="ignore"):
            return Sums(float(values.sum()), scores, scores.T @ scores, hessians[0].sum(axis=0) if hessians else None)

    def value_slopes(self, theta: Floats, moving: Sequence[int] | None = None) -> Floats:
        sites = np.eye(self.replicates.layout.size)[: len(self.data.sites)]
        slopes = [score_slopes(self.model.structure.tree, theta, self.replicates, site) for site in sites]
        return np.stack(slopes, axis=1)[: len(self.data.u)]

    def independent_loglik(self) -> float:
        u, levels = self.data.u, self.data.levels
        return float(np.log(np.where(u <= levels, levels, 1.0)).sum())

    def error(self, theta: Floats) -> float:
        return _lattice_error(self.model, theta, self.replicates, 1)


def _require_few(count: int) -> None:
    if count > MAX_SITES:
        raise InputError(
            f"The full likelihood is limited to {MAX_SITES} sites; got {count}. Its cost more than doubles with each "
            "site. Use the pairwise likelihood, or choose fewer sites."
        )


def _replicates(model: Model, data: Observations, x: Array | Floats) -> FullData:
    """The data, ready for `log_densities`, after refusing what the full likelihood cannot honour."""
    count = len(data.sites)
    _require_few(count)
    if len(data.pairs) < count * (count - 1) // 2 or (data.pairs.weight != 1).any():
        raise InputError(
            "The full likelihood uses all sites at once. Leave out cutoff, weights, neighbours and random_pairs."
        )
    if model.changes_in_time:
        raise InputError("The full likelihood takes a range that is the same in every row. Use the pairwise one.")
    require_apart(data.sites, data.pairs, model.dependence)
    size = min(size for size in _LATTICES if size >= count)
    layout = Layout.of(model.dependence, data.sites, size=size)
    if count > 2 and jax.eval_shape(type(model.family).intensity, model.family, layout) is None:
        raise InputError(f"Model {model.name!r} has a full likelihood for 2 sites only. Use the pairwise likelihood.")
    padding = ((0, capacity(len(x), 2048) - len(x)), (0, size - count))
    padded = (jnp if is_traced(x) else np).pad(x, padding, constant_values=np.nan)
    # The parameters come with each call.
    layout = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, layout)
    largest_x = -np.log(np.maximum(np.pad(data.levels, padding[1]), 1e-300))
    return FullData(padded, np.array(len(x)), largest_x, layout, lattice(_LATTICES[size], size))


def _total(model: Model, data: FullData, valid: Array | np.bool_ = np.True_) -> Array:
    value = _summed(model.structure.tree, checked_vector(model, np.True_), data)
    return value * jnp.where(valid, 1.0, jnp.nan) if is_traced(valid) else value


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(structure: PyTreeDef, theta: Array, data: FullData) -> Array:
    return log_densities(structure, theta, data, 0)[0].sum()


@partial(_summed.defjvp, symbolic_zeros=True)
def _in_forward_mode(structure: PyTreeDef, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The loops have no reverse mode, so the whole gradient is taken forwards and handed over."""
    (theta, data), (theta_dot, data_dot) = primals, tangents
    values, scores = log_densities(structure, theta, data, 1)
    change = jnp.zeros(()) if isinstance(theta_dot, SymbolicZero) else scores.sum(axis=0) @ theta_dot
    if not isinstance(data_dot.x, SymbolicZero):

        def shifted(steps: Array) -> Array:
            return log_densities(structure, theta, data._replace(x=data.x + steps[None, :]), 0)[0]

        change += (jax.jacfwd(shifted)(jnp.zeros(data.x.shape[1])) * data_dot.x).sum()
    return values.sum(), change


def _lattice_error(model: Model, theta: Floats, data: FullData, order: int) -> float:
    """The mean error of a log density, from a shifted lattice, at replicates from the lowest to the highest."""
    ranked = np.argsort(np.nansum(np.minimum(data.x[: data.count], data.largest_x), axis=1))
    chosen = np.unique(ranked[np.linspace(0, len(ranked) - 1, _CHECKED_REPLICATES).astype(int)])
    few = data._replace(x=np.resize(data.x[chosen], data.x.shape), count=np.array(len(chosen)))
    shifted = few._replace(points=lattice(len(data.points.offsets), data.layout.size, 0.3))
    first, second = (np.asarray(log_densities(model.structure.tree, theta, part, order)[0]) for part in (few, shifted))
    return float(np.mean((np.abs(first - second) / np.maximum(1, np.abs(first) / 30))[: len(chosen)]))


def _check_result(model: Model, data: Observations, replicates: FullData, value: float) -> None:
    if not np.isfinite(value):
        require_above_floors(model, data)
        raise InputError(
            f"The full likelihood of {model!r} is not finite: a parameter lies outside its range, or the correlation "
            "matrix of these sites is singular."
        )
    error = _lattice_error(model, model.vector(), replicates, 0)
    if not error <= TOLERANCE:
        message = f"Under {model!r} the log density of these replicates is good only to about {error:.0e} each."
        warnings.warn(message, MaxidWarning, stacklevel=3)
