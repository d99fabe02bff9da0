"""The weighted pairwise likelihood."""

import copy
import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.inference.likelihoods import pairwise_terms as kernel
from maxid_jax.inference.likelihoods.base import Devices, Likelihood, Sums
from maxid_jax.inference.likelihoods.blocks import HARMLESS_X, ListedTerms, Terms, pair_capacity
from maxid_jax.inference.likelihoods.distinct import DistinctTerms
from maxid_jax.inference.likelihoods.evaluator import Evaluator, tables_at
from maxid_jax.inference.likelihoods.precompile import precompile
from maxid_jax.inference.likelihoods.sharding import Sharded, device_mesh
from maxid_jax.inference.likelihoods.thinning import ThinnedTerms
from maxid_jax.inference.observations import Censor, Observations, checked_censor, pairs_for, require_apart
from maxid_jax.models.model import Model, Structure, require_model
from maxid_jax.numerics.batching import pad_rows
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.numerics.taylor import derivatives
from maxid_jax.parameters import declared
from maxid_jax.precision import require_float64
from maxid_jax.spatial.deformation import Deformed
from maxid_jax.spatial.dependence import Separations
from maxid_jax.spatial.matching import require_one_column_a_site, require_sites
from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites

# Tables may differ from plain quadrature by this much before a result is doubted.
TABLE_TOLERANCE = 1e-5
# A sketch has one term in 16 and at least so many, unless that is over a quarter of them.
_SKETCH_TERMS = 16_000


def padded_separations(model: Model, sites: Sites, pairs: Pairs) -> Separations:
    require_apart(sites, pairs, model.dependence)
    return pad_rows(model.dependence.lags(sites, pairs.first, pairs.second), pair_capacity(pairs))


def linking(model: Model) -> Structure:
    """The structure that turns separations into terms. A deformed map is no part of it, and needs no compiling."""
    if isinstance(dependence := model.dependence, Deformed):
        return model.structure._replace(tree=jax.tree.structure((model.family, dependence.base)))
    return model.structure


def simplest(structure: Structure, theta: Floats, moving: Sequence[int]) -> tuple[PyTreeDef, list[int]]:
    """The structure of the simplest family that is this model while only `moving` move, and its part of θ."""
    tree, names = structure
    if len(moving) < len(names):
        family, dependence = jax.tree.unflatten(tree, list(theta))
        simpler = family.special_case({name: theta[i] for i, name in enumerate(names) if i not in moving})
        if simpler is not family:
            kept = [name for part in (simpler, dependence) for name, _ in declared(part)]
            return jax.tree.structure((simpler, dependence)), [names.index(name) for name in kept]
    return tree, list(range(len(names)))


class PairwiseLikelihood(Likelihood):
    """The weighted sum of the log copula density over pairs of sites and replicates."""

    name, tolerance = "pairwise", TABLE_TOLERANCE
    censors = uses_devices = has_pair_terms = True
    # A subclass may keep the tables that it has made.
    tables = staticmethod(tables_at)

    def __init__(self, model: Model, data: Observations, devices: Devices = None) -> None:
        super().__init__(model, data, devices)
        self.separations, self.terms = padded_separations(model, data.sites, data.pairs), DistinctTerms(data)
        self._mesh, self._structure = device_mesh(devices), linking(model)
        self._evaluators: dict[PyTreeDef, Evaluator] = {}
        self._moving: Sequence[int] = range(len(model.structure.names))

    @property
    def repeats(self) -> float:
        return self.data.repeats

    @property
    def unit(self) -> float:
        return float(self.data.pairs.weight.mean())

    def sketch(self) -> Likelihood | None:
        if not self.has_pair_terms or (count := self.terms.count) < 4 * _SKETCH_TERMS:
            return None
        part, share = copy.copy(self), max(_SKETCH_TERMS / count, 1 / 16)
        part.terms, part._mesh, part._evaluators = ThinnedTerms(self.terms, share), None, {}
        return part

    def _evaluator(self, theta: Floats, moving: Sequence[int]) -> tuple[Evaluator, list[int]]:
        structure, places = simplest(self._structure, theta, moving)
        if structure not in self._evaluators:
            domains = list(self.model.domains.values())
            parts = structure, [domains[i] for i in places], self.separations, self.terms, self.tables
            if self._mesh is None:
                precompile(structure, theta[places], self.separations, self.data.censor is not None)
            self._evaluators[structure] = Evaluator(*parts) if self._mesh is None else Sharded(self._mesh, *parts)
        return self._evaluators[structure], places

    def sums(self, theta: Floats, order: int) -> Sums:
        return self.sums_in(theta, order, range(len(theta)), by_replicate=True)

    def totals(self, theta: Floats, order: int, moving: Sequence[int] | None = None) -> Sums:
        by_replicate = order > 1 and not isinstance(self.terms, ThinnedTerms)
        return self.sums_in(theta, order, range(len(theta)) if moving is None else moving, by_replicate)

    def sums_in(self, theta: Floats, order: int, moving: Sequence[int], by_replicate: bool) -> Sums:
        """What `sums` and `totals` both call."""
        self._moving, (evaluator, places) = moving, self._evaluator(theta, moving)
        inner = [place for place, i in enumerate(places) if i in moving]
        value, *parts = evaluator.sums(theta[places], order, inner, by_replicate)
        for n, part in enumerate(parts):
            if part is not None and len(places) < len(theta):
                parts[n] = np.zeros((len(theta) if n else len(part), len(theta)))
                parts[n][np.ix_(places if n else range(len(part)), places)] = part
        return Sums(float(value), *parts)

    def value_slopes(self, theta: Floats, moving: Sequence[int] | None = None) -> Floats:
        """∂²loglik/∂y∂θ by replicate, site and parameter, for y = -log(-log u); for a censored value, of its level."""
        evaluator, places = self._evaluator(theta, range(len(theta)) if moving is None else moving)
        slopes = np.zeros((*self.data.u.shape, len(theta)))
        slopes[..., places] = evaluator.value_slopes(theta[places])
        return slopes

    @cached_property
    def _traceable(self) -> Terms | ListedTerms:
        return self.terms.traceable()

    def loglik(self, theta: Array) -> Array:
        theta, count = checked_vector(self.model.with_vector(theta), np.True_), len(self.data.u) * len(self.data.pairs)
        return _up_to(0, self._structure.tree, count, theta, self.separations, self._traceable)[0]

    def value_and_score(self) -> "_ValueAndScore":
        names = self.model.structure.names
        structure, places = simplest(
            self._structure, self.model.vector(), [names.index(name) for name in self.model.names]
        )
        return _ValueAndScore(self.separations, self._traceable, structure, tuple(places))

    def independent_loglik(self) -> float:
        u, levels, pairs = self.data.u, self.data.levels, self.data.pairs
        logs = np.log(np.where(u <= levels, levels, u / u))
        return float(sum(np.nan_to_num(row[pairs.first] + row[pairs.second]) @ pairs.weight for row in logs))

    def error(self, theta: Floats) -> float:
        """The tables that were last in use against plain quadrature, on a sample with the most extreme terms."""
        rng, u, pairs, half = np.random.default_rng(0), self.data.u, self.data.pairs, kernel.CHECKED_TERMS // 2
        rows, chosen = rng.integers(len(u), size=2 * half), rng.integers(len(pairs), size=2 * half)
        ends, levels = np.stack([pairs.first[chosen], pairs.second[chosen]]), self.data.levels
        extremeness = np.nan_to_num(np.abs(np.log(-np.log(np.maximum(u, levels)))), nan=-1.0)
        rows[:half] = extremeness.argmax(axis=0)[ends[np.arange(half) % 2, np.arange(half)]]
        x = np.nan_to_num(-np.log(np.maximum(u[rows, ends], levels[ends])), nan=HARMLESS_X)
        low = None if self.data.censor is None else u[rows, ends] <= levels[ends]
        evaluator, places = self._evaluator(theta, self._moving)
        tabulated, plain = evaluator.tabulated_and_plain(theta[places], x, low, chosen)
        # Below -30 a term is promised only to 1e-3.
        return float(np.max(np.abs(tabulated - plain) / np.maximum(1, np.abs(plain)) / np.where(plain < -30, 100, 1)))


class _ValueAndScore(eqx.Module):
    separations: Separations
    terms: Terms | ListedTerms
    structure: PyTreeDef = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        places = np.array(self.places, dtype=int)
        sums = kernel.evaluate(self.structure, theta[places], self.separations, self.terms, 1)
        return sums.value, jnp.zeros_like(theta).at[places].set(sums.scores[0])


def pairwise_loglik(
    model: Model,
    u: object,
    sites: Sites,
    *,
    cutoff: float | None = None,
    weights: object = None,
    neighbours: int | None = None,
    random_pairs: int | None = None,
    seed: int = 0,
    censor: Censor = None,
) -> Array:
    """The pairwise log-likelihood: equation (20) of the paper, on the uniform scale.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`. Traced values cannot be checked, and give NaN where others
    would raise an error.

    Args:
        model: A model from `make_model` or a fit.
        u: Uniform data, replicates by sites. A missing value (NaN) drops only its own terms.
        sites: Matched to the columns by name where both have names.
        cutoff: Use the pairs closer than this.
        weights: A weight for each pair: a matrix in the order of `sites`, or a function of distance.
        neighbours: Use each site's pairs with this many nearest sites.
        random_pairs: Use this many pairs, drawn at random.
        seed: The seed of that draw.
        censor: Take values at or below this level as known only to be so. A dict gives a level for each site.

    Returns:
        The weighted sum of the log copula density over pairs of sites and replicates.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.5, 2.0])
        >>> round(float(mx.pairwise_loglik(mx.make_model("padoan"), [[0.3, 0.4, 0.9]], sites, cutoff=1)), 3)
        0.41
    """
    selection = {"cutoff": cutoff, "weights": weights, "neighbours": neighbours, "random_pairs": random_pairs}
    data, x, valid = checked_arguments(model, u, sites, censor, seed=seed, **selection)
    separations = padded_separations(model, data.sites, data.pairs)
    theta = checked_vector(model, valid)
    terms = Terms.of(x, data.pairs, data.censor) if is_traced(x) else DistinctTerms(data).traceable()
    value = _up_to(0, linking(model).tree, len(x) * len(data.pairs), theta, separations, terms)[0]
    if not is_traced(value):
        _check_result(model, np.asarray(theta), data, float(value))
    return value


def checked_arguments(
    model: Model, u: object, sites: Sites, censor: Censor, **selection: object
) -> tuple[Observations, Any, Array | np.bool_]:
    """The data, x = -log u, and whether traced values, which cannot be refused, are uniform."""
    require_float64()
    require_model(model)
    if not is_traced(u):
        data = Observations.of(u, sites, censor=censor, **selection)
        return data, -np.log(data.u), np.True_
    require_sites(sites)
    values: Any = jnp.asarray(u, dtype=float)
    require_one_column_a_site(values.shape, sites)
    data = Observations(values, sites, pairs_for(sites, sites, **selection), checked_censor(censor, sites, sites))
    x = jnp.where(jnp.isnan(values), jnp.nan, -jnp.log(jnp.where(jnp.isnan(values), 0.5, values)))
    return data, x, ~((values <= 0) | (values >= 1)).any()


@jax.jit
def checked_vector(model: Model, valid: Array | np.bool_) -> Array:
    for name, domain in model.domains.items():
        valid = valid & domain.contains(model.all_params[name])
    return jnp.stack(list(model.all_params.values())) * jnp.where(valid, 1.0, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _up_to(
    order: int, structure: PyTreeDef, count: int, theta: Array, separations: Separations, terms: Terms | ListedTerms
) -> list[Array]:
    """The log-likelihood of `count` terms and its derivatives in θ."""
    sums = kernel.evaluate(structure, theta, separations, terms, order)
    return [sums.value, sums.scores[0], sums.hessian][: order + 1] if order else [sums.value]


@partial(_up_to.defjvp, symbolic_zeros=True)
def _next_order(order: int, structure: PyTreeDef, count: int, primals: tuple, tangents: tuple) -> tuple:
    (theta, separations, terms), theta_dot = primals, tangents[0]
    x_moves = isinstance(terms, Terms) and not isinstance(tangents[2].x, SymbolicZero)
    if order < 2 and not x_moves:
        results = _up_to(order + 1, structure, count, theta, separations, terms)
        return results[:-1], [result @ theta_dot for result in results[1:]]

    # Derivatives in the data, and beyond the second, are rare: they take the slower way through the tables.
    def traced(moved: Array, *x: Array) -> list[Array]:
        data = replace(terms, x=x[0]) if x else terms
        return derivatives(lambda at: kernel.traced_sum(structure, at, separations, data, count), moved, order)

    theta_dot = jnp.zeros(theta_dot.shape) if isinstance(theta_dot, SymbolicZero) else theta_dot
    return (
        jax.jvp(traced, (theta, terms.x), (theta_dot, tangents[2].x))
        if x_moves
        else jax.jvp(traced, (theta,), (theta_dot,))
    )


def _check_result(model: Model, theta: Floats, data: Observations, value: float) -> None:
    if not np.isfinite(value):
        require_above_floors(model, data)
        raise InputError(
            f"The likelihood of {model!r} is not finite: a parameter lies outside its range, or makes two sites "
            "perfectly dependent."
        )
    limits = [None if domain.distance else domain.search for domain in model.domains.values()]
    if any(limit and not limit[0] <= at <= limit[1] for limit, at in zip(limits, theta, strict=True)):
        error = PairwiseLikelihood(model, data).error(theta)
        if not error <= TABLE_TOLERANCE:
            message = f"{model!r} is far outside the usual range, and its terms are good only to {error:.0e}."
            warnings.warn(message, MaxidWarning, stacklevel=3)


def require_above_floors(model: Model, data: Observations, names: Container[str] | None = None) -> None:
    """Refuse values, of all parameters or of those named, at which the data have no density."""
    for name, floor in model.family.floors(data.largest_x).items():
        if (names is None or name in names) and model.all_params[name] <= floor:
            raise InputError(
                f"With {name} = {float(model.all_params[name]):g} the lowest values lie in the model's point mass: "
                f"{name} must exceed -log(min u) = {floor:.6g}. Or censor low values, or use conditioned=True."
            )
