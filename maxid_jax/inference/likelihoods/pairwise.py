"""The weighted pairwise likelihood."""

import copy
import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.inference.likelihoods import kernel
from maxid_jax.inference.likelihoods.base import Devices, Likelihood, Sums
from maxid_jax.inference.likelihoods.blocks import HARMLESS_X, Block, PaddedData, TracedTerms, pair_capacity
from maxid_jax.inference.likelihoods.distinct import DistinctTerms, TermBatch
from maxid_jax.inference.likelihoods.kernel import PairKernel, Wanted
from maxid_jax.inference.likelihoods.placement import device_mesh
from maxid_jax.inference.likelihoods.precompile import precompile
from maxid_jax.inference.likelihoods.reducer import sum_terms
from maxid_jax.inference.likelihoods.thinning import ThinnedTerms
from maxid_jax.inference.observations import Censor, Observations, Provenance, checked_censor, pairs_for, require_apart
from maxid_jax.models.family import PairLaw
from maxid_jax.models.model import Model, Structure
from maxid_jax.numerics.batching import pad_rows
from maxid_jax.numerics.compiling import is_traced, quick_jit
from maxid_jax.numerics.taylor import derivatives
from maxid_jax.parameters import declared
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.changing_range import with_row_covariates
from maxid_jax.spatial.deformation import Deformed
from maxid_jax.spatial.dependence import Separations
from maxid_jax.spatial.matching import require_one_column_a_site
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Tables may differ from plain quadrature by this much before a result is doubted.
TABLE_TOLERANCE = 1e-5
# A sketch has one term in 16 and at least so many, unless that is over a quarter of them.
_SKETCH_TERMS = 16_000


class DataDerivatives(NamedTuple):
    """Derivatives of a log-likelihood in each value's y = -log(-log u); for a censored value, in its level's."""

    gradient: Floats  # by replicate and site
    slopes: Floats  # ∂²/∂y∂θ, by replicate, site and parameter
    curvature: "csr_array"  # ∂²/∂y∂y, between the values of `u.ravel()`


def separations_and_covariates(model: Model, data: Observations) -> tuple[Separations, Floats | None]:
    """The pairs' separations, padded; and each replicate's covariates, if the dependence changes with some."""
    dependence, sites, pairs = model.dependence, data.sites, data.pairs
    require_apart(sites, pairs, dependence)
    if (groups := data.row_groups(dependence)) is None:
        return pad_rows(dependence.lags(sites, pairs.first, pairs.second), pair_capacity(pairs)), None
    # The two parts are joined again for each term, so neither needs the other's length.
    of_pairs, of_groups = cast(
        tuple[Separations, Floats], dependence.row_lags(sites, pairs.first, pairs.second, groups.values)
    )
    return pad_rows(of_pairs, pair_capacity(pairs)), np.asarray(of_groups)[groups.of_row]


def simplest(model: Model, theta: Floats, moving: Container[int]) -> tuple[PyTreeDef, list[int]]:
    """The structure of the simplest model that is this one while only `moving` move, and its part of θ.

    A deformed map is no part of it: the separations hold the map, which so needs no compiling.
    """
    held = tuple((name, float(theta[i])) for i, name in enumerate(model.structure.names) if i not in moving)
    structure, places = _simplest(model.structure, held)
    return structure, list(places)


@lru_cache(maxsize=64)
def _simplest(whole: Structure, held: tuple[tuple[str, float], ...]) -> tuple[PyTreeDef, tuple[int, ...]]:
    family, dependence = jax.tree.unflatten(whole.tree, [np.float64(dict(held).get(name, 1.0)) for name in whole.names])
    parts = family.special_case(dict(held)), dependence.base if isinstance(dependence, Deformed) else dependence
    return jax.tree.structure(parts), tuple(whole.names.index(name) for part in parts for name, _ in declared(part))


def unpinned(model: Model) -> tuple[PyTreeDef, list[int]]:
    """`simplest` while all the model's own parameters move. Their values may be traced."""
    names, pinned = model.structure.names, dict(model.pinned)
    return simplest(model, np.array([pinned.get(name, 1.0) for name in names]), [*map(names.index, model.names)])


def tables_for(family: PyTreeDef, own: tuple[float, ...], wanted: Wanted) -> PairLaw:
    """`kernel.tables_at`, with arguments that can key a cache."""
    return kernel.tables_at(family, np.array(own), wanted)


class PairwiseLikelihood(Likelihood):
    """The weighted sum of the log copula density over pairs of sites and replicates.

    No result depends on an earlier call, so threads may share one.
    """

    name, tolerance = "pairwise", TABLE_TOLERANCE
    censors = uses_devices = has_pair_terms = True

    def __init__(self, model: Model, data: Observations, devices: Devices = None) -> None:
        super().__init__(model, data, devices)
        separations, covariates = separations_and_covariates(model, data)
        self.separations, self.terms = (
            jax.device_put(separations),
            DistinctTerms(data, covariates, device_mesh(devices)),
        )
        self.searched: Sequence[int] = [model.structure.names.index(name) for name in model.names]
        # While only the dependence's parameters move, the tables stay.
        self.tables = lru_cache(maxsize=2)(tables_for)

    def changed(self, **attributes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    @property
    def repeats(self) -> float:
        return self.data.repeats

    @property
    def unit(self) -> float:
        return float(self.data.pairs.weight.mean())

    def searched_in(self, places: Sequence[int]) -> Self:
        if self.terms.mesh is None and self.terms.covariates is None:
            structure, kept = simplest(self.model, theta := self.model.vector(), places)
            precompile(structure, theta[kept], self.separations, self.data.censor is not None)
        return self.changed(searched=places)

    def sketch(self) -> Likelihood | None:
        if not self.has_pair_terms or (count := self.terms.count) < 4 * _SKETCH_TERMS:
            return None
        family = simplest(self.model, self.model.vector(), self.searched)[0].children()[0]
        share = max(_SKETCH_TERMS / count, 1 / 16)
        return self.changed(terms=ThinnedTerms(self.terms, share, cheap=kernel.has_closed_form(family)))

    def _kernel(self, theta: Floats, wanted: Wanted, moving: Sequence[int] | None) -> tuple[PairKernel, list[int]]:
        """The kernel of the simplest family that will do, and the places of its parameters in θ."""
        structure, places = simplest(self.model, theta, range(len(theta)) if moving is None else moving)

        def tables(family: PyTreeDef, own: Any, wanted: Wanted) -> PairLaw:
            return self.tables(family, tuple(own), wanted)

        grouped = self.terms.covariates is not None
        return PairKernel.at(structure, theta[places], self.separations, wanted, grouped, tables), places

    def sums(self, theta: Floats, order: int) -> Sums:
        return self.sums_in(theta, order, None, by_replicate=True)

    def totals(self, theta: Floats, order: int, moving: Sequence[int] | None = None) -> Sums:
        return self.sums_in(theta, order, moving, by_replicate=order > 1 and not isinstance(self.terms, ThinnedTerms))

    def sums_in(self, theta: Floats, order: int, moving: Sequence[int] | None, by_replicate: bool) -> Sums:
        """What `sums` and `totals` both call. Derivatives in a parameter that is not `moving` may be given as 0."""

        def scores(batch: TermBatch, terms: list[Floats]) -> list[Floats]:
            return [self.terms.by_replicate(batch, terms[1].T)]

        at, places = self._kernel(theta, Wanted(order), moving)
        sums, spread = sum_terms(at, self.terms, scores if by_replicate and order else None)
        rows = spread[0] if spread else sums.scores
        matrices = (None if part is None else _widened(part, places, len(theta), 0, 1) for part in sums[2:])
        return Sums(float(sums.value), None if rows is None else _widened(rows, places, len(theta), 1), *matrices)

    def by_replicate(self, theta: Floats, moving: Sequence[int] | None = None) -> Floats:
        """Each replicate's share of the log-likelihood. It is taken at order 1, which a fit has compiled."""

        def values(batch: TermBatch, terms: list[Floats]) -> list[Floats]:
            return [self.terms.by_replicate(batch, terms[0][:, None])]

        return sum_terms(self._kernel(theta, Wanted(1), moving)[0], self.terms, values)[1][0][:, 0]

    def value_slopes(self, theta: Floats, moving: Sequence[int] | None = None) -> Floats:
        """The `slopes` of `data_derivatives` alone, which take far less memory."""

        def slopes(batch: TermBatch, terms: list[Floats]) -> list[Floats]:
            return [self.terms.by_cell(batch, terms[2][:, :-2].swapaxes(1, 2))]

        at, places = self._kernel(theta, Wanted(1, in_data=True), moving)
        return _widened(sum_terms(at, self.terms, slopes)[1][0], places, len(theta), 2)

    def data_derivatives(self, theta: Floats, moving: Sequence[int] | None = None) -> DataDerivatives:
        from scipy import sparse

        def spread(batch: TermBatch, terms: list[Floats]) -> list[Any]:
            _, gradient, second = terms
            by_end = np.concatenate([second[:, :-2], gradient[-2:, None], second[[0, 1], [-2, -1], None]], axis=1)
            return [self.terms.by_cell(batch, by_end.swapaxes(1, 2)), self.terms.between_cells(batch, second[0, -1])]

        at, places = self._kernel(theta, Wanted(1, in_data=True), moving)
        by_cell, cross = sum_terms(at, self.terms, spread)[1]
        curvature = cross + cross.T + sparse.diags_array(by_cell[..., -1].ravel())
        return DataDerivatives(by_cell[..., -2], _widened(by_cell[..., :-2], places, len(theta), 2), curvature.tocsr())

    def loglik(self, theta: Array) -> Array:
        return _loglik(self.model.with_vector(theta), np.True_, self.data, self.separations, self.terms)

    def value_and_score(self) -> "_ValueAndScore":
        structure, places = unpinned(self.model)
        return _ValueAndScore(self.separations, self.terms.traceable, structure, tuple(places))

    def independent_loglik(self) -> float:
        u, levels, pairs = self.data.u, self.data.levels, self.data.pairs
        logs = np.log(np.where(u <= levels, levels, u / u))
        return float(sum(np.nan_to_num(row[pairs.first] + row[pairs.second]) @ pairs.weight for row in logs))

    def error(self, theta: Floats) -> float:
        """The search's tables against plain quadrature, on a sample with the most extreme terms."""
        if kernel.has_closed_form(simplest(self.model, theta, self.searched)[0].children()[0]):
            return 0.0
        rng, u, pairs, half = np.random.default_rng(0), self.data.u, self.data.pairs, kernel.CHECKED_TERMS // 2
        rows, chosen = rng.integers(len(u), size=2 * half), rng.integers(len(pairs), size=2 * half)
        ends, levels = np.stack([pairs.first[chosen], pairs.second[chosen]]), self.data.levels
        extremeness = np.nan_to_num(np.abs(np.log(-np.log(np.maximum(u, levels)))), nan=-1.0)
        rows[:half] = extremeness.argmax(axis=0)[ends[np.arange(half) % 2, np.arange(half)]]
        x = np.nan_to_num(-np.log(np.maximum(u[rows, ends], levels[ends])), nan=HARMLESS_X)
        low = None if self.data.censor is None else u[rows, ends] <= levels[ends]
        covariates = None if self.terms.covariates is None else self.terms.covariates[rows].T
        at = self._kernel(theta, Wanted(1), self.searched)[0]
        tabulated, plain = tabulated_and_plain(at, Block.padded(x, low, chosen, covariates))
        # Below -30 a term is promised only to 1e-3.
        return float(np.max(np.abs(tabulated - plain) / np.maximum(1, np.abs(plain)) / np.where(plain < -30, 100, 1)))


def tabulated_and_plain(at: PairKernel, block: Block) -> tuple[Floats, Floats]:
    """A few terms from the tables, and from plain quadrature."""
    used, family = slice(int(block.used)), at.structure.children()[0]
    tabulated = np.asarray(at(block)[1][0])[used]
    links, place = at.links_of(block)
    x, own_links = block.x[:, used], np.asarray(links)[np.asarray(place)[used], ..., 0]
    low = x < 0 if block.low is None else block.low[:, used]
    return tabulated, np.asarray(kernel.plain_terms(family, at.theta[: family.num_leaves], own_links, x, low))


def _widened(part: Floats, places: list[int], count: int, *axes: int) -> Floats:
    """Derivatives in the parameters at `places`, on these axes, with zeros for the others of all `count`."""
    if len(places) == count:
        return part
    whole = np.zeros([count if axis in axes else size for axis, size in enumerate(part.shape)])
    whole[np.ix_(*(places if axis in axes else range(size) for axis, size in enumerate(part.shape)))] = part
    return whole


def _sums(
    structure: PyTreeDef, theta: Array, separations: Separations, terms: DistinctTerms | TracedTerms, order: int
) -> Sums:
    grouped = (terms.cells if isinstance(terms, TracedTerms) else terms).covariates is not None
    return sum_terms(PairKernel.at(structure, theta, separations, Wanted(order), grouped), terms)[0]


class _ValueAndScore(eqx.Module):
    separations: Separations
    terms: TracedTerms
    structure: PyTreeDef = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        places = np.array(self.places, dtype=int)
        sums = _sums(self.structure, theta[places], self.separations, self.terms, 1)
        return sums.value, jnp.zeros_like(theta).at[places].set(sums.scores[0])


def pairwise_loglik(
    model: Source,
    u: object = None,
    sites: Sites | None = None,
    *,
    cutoff: float | None = None,
    weights: object = None,
    neighbours: int | None = None,
    random_pairs: int | None = None,
    seed: int = 0,
    censor: Censor = None,
    time_covariates: TimeCovariates = None,
) -> Array:
    """The pairwise log-likelihood: equation (20) of the paper, on the uniform scale.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`. Traced values cannot be checked, and give NaN where others
    would raise an error.

    Args:
        model: A model; or any source of one, such as a fit, for its heaviest model.
        u: Uniform data, replicates by sites. A missing value (NaN) drops only its own terms. By default the source's,
            with its pairs and censoring unless others are given.
        sites: Matched to the columns by name where both have names. By default the source's.
        cutoff: Use the pairs closer than this.
        weights: A weight for each pair: a matrix in the order of `sites`, or a function of distance.
        neighbours: Use each site's pairs with this many nearest sites.
        random_pairs: Use this many pairs, drawn at random.
        seed: The seed of that draw.
        censor: Take values at or below this level as known only to be so. A dict gives a level for each site.
        time_covariates: The covariates of the rows, other than their dates, with which the model's range changes.

    Returns:
        The weighted sum of the log copula density over pairs of sites and replicates.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.5, 2.0])
        >>> round(float(mx.pairwise_loglik(mx.make_model("padoan"), [[0.3, 0.4, 0.9]], sites, cutoff=1)), 3)
        0.41
    """
    selection = {"cutoff": cutoff, "weights": weights, "neighbours": neighbours, "random_pairs": random_pairs}
    model, data, x, valid = checked_arguments(model, u, sites, censor, time_covariates, seed=seed, **selection)
    if time_covariates is not None:
        model = model._with_dependence(with_row_covariates(model.dependence, data.record))
    separations, covariates = separations_and_covariates(model, data)
    if is_traced(x):
        terms: DistinctTerms | TracedTerms = TracedTerms.every(
            PaddedData.of(x, data.pairs, data.censor, covariates), data.pairs
        )
    else:
        terms = DistinctTerms(data, covariates)
    value = _loglik(model, valid, data, separations, terms)
    if not is_traced(value):
        _check_result(model, model.vector(), data, float(value))
    return value


def checked_arguments(
    source: Source,
    u: object,
    sites: Sites | None,
    censor: Censor,
    time_covariates: TimeCovariates = None,
    seed: int = 0,
    **selection: Any,
) -> tuple[Model, Observations, Any, Array | np.bool_]:
    """The model, the data, x = -log u, and whether traced values, which cannot be refused, are uniform."""
    found = ModelSet.of(source, sites)
    model, selection = found.model, {name: value for name, value in selection.items() if value is not None}
    if u is None:
        if found.fit is None or sites is not None:
            raise InputError("Give u with its sites, or a fit alone, which has both.")
        data = found.fit.data.with_covariates(time_covariates)
        data = data if censor is None else data.with_censor(censor)
        data = replace(data, pairs=pairs_for(data.sites, data.sites, seed=seed, **selection)) if selection else data
        return model, data, -np.log(data.u), np.True_
    sites = found.sites
    if not is_traced(u):
        data = Observations.of(u, sites, censor=censor, time_covariates=time_covariates, seed=seed, **selection)
        return model, data, -np.log(data.u), np.True_
    values: Any = jnp.asarray(u, dtype=float)
    require_one_column_a_site(values.shape, sites)
    # Traced values have no dates, so their record is blank but for the covariates.
    blank = Provenance(Record.of(np.zeros(values.shape), sites, time_covariates))
    data = Observations(
        values, sites, pairs_for(sites, sites, seed=seed, **selection), checked_censor(censor, sites, sites), blank
    )
    x = jnp.where(jnp.isnan(values), jnp.nan, -jnp.log(jnp.where(jnp.isnan(values), 0.5, values)))
    return model, data, x, ~((values <= 0) | (values >= 1)).any()


@partial(jax.jit, static_argnums=2)
def checked_vector(model: Model, valid: Array | np.bool_, places: tuple[int, ...] | None = None) -> Array:
    """θ, or its part at `places`; NaN unless the data are `valid` and every parameter is in its domain."""
    for name, domain in model.domains.items():
        valid = valid & domain.contains(model.all_params[name])
    theta = jnp.stack(list(model.all_params.values())) * jnp.where(valid, 1.0, jnp.nan)
    return theta if places is None else theta[np.array(places, dtype=int)]


def _loglik(
    model: Model,
    valid: Array | np.bool_,
    data: Observations,
    separations: Separations,
    terms: DistinctTerms | TracedTerms,
) -> Array:
    structure, places = unpinned(model)
    theta = checked_vector(model, valid, tuple(places))
    return _up_to(0, structure, len(data.u) * len(data.pairs), theta, separations, terms)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _up_to(
    order: int,
    structure: PyTreeDef,
    count: int,
    theta: Array,
    separations: Separations,
    terms: DistinctTerms | TracedTerms,
) -> list[Array]:
    """The log-likelihood of `count` terms and its derivatives in θ."""
    sums = _sums(structure, theta, separations, terms, order)
    return list(map(jnp.asarray, [sums.value, sums.scores[0], sums.hessian][: order + 1] if order else [sums.value]))


@partial(_up_to.defjvp, symbolic_zeros=True)
def _next_order(order: int, structure: PyTreeDef, count: int, primals: tuple, tangents: tuple) -> tuple:
    (theta, separations, terms), theta_dot = primals, tangents[0]
    x_moves = isinstance(terms, TracedTerms) and not isinstance(tangents[2].cells.x, SymbolicZero)
    if order < 2 and not x_moves:
        results = _up_to(order + 1, structure, count, theta, separations, terms)
        return results[:-1], [result @ theta_dot for result in results[1:]]
    listed = terms if isinstance(terms, TracedTerms) else terms.traceable

    # Derivatives in the data, and beyond the second, are rare: they take the slower way through the tables.
    def traced(moved: Array, *x: Array) -> list[Array]:
        data = eqx.tree_at(lambda old: old.cells.x, listed, x[0]) if x else listed
        return derivatives(lambda at: _open_sum(structure, at, separations, data, count), moved, order)

    theta_dot = jnp.zeros(theta_dot.shape) if isinstance(theta_dot, SymbolicZero) else theta_dot
    return (
        jax.jvp(traced, (theta, terms.cells.x), (theta_dot, tangents[2].cells.x))
        if x_moves
        else jax.jvp(traced, (theta,), (theta_dot,))
    )


@quick_jit("structure", "count")
def _open_sum(structure: PyTreeDef, theta: Array, separations: Separations, terms: TracedTerms, count: int) -> Array:
    """The log-likelihood of at most `count` terms, open to every derivative."""
    blocks = -(-count // terms.size) if terms.listings is None else len(terms.listings.used)
    return sum_terms(kernel.open_kernel(structure, theta, separations), terms, most_blocks=blocks)[0].value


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
