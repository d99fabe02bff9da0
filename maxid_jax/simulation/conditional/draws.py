"""Draws at any sites, given values at some: the extremal storms carried there, and the other storms below them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.linalg.lapack import dpotrf

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.models.joint.storms import OneStorm, StormCount
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.simulation.conditional.background import Background
from maxid_jax.simulation.conditional.extremal import GROUPS, extremal_storms
from maxid_jax.simulation.conditional.given import Given
from maxid_jax.simulation.conditional.mixtures import Mixture, mixture_of
from maxid_jax.simulation.conditional.population import Conditions, Population
from maxid_jax.simulation.exact import MAX_STORMS
from maxid_jax.simulation.fields.covariance import GaussianFields
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.fields.sampler import require_tolerance, uniform_of
from maxid_jax.spatial.sites import Sites

MOST_WEIGHTS = 50_000_000
LARGEST_R_HAT = 1.05
# A site with less variance than this, given the sites before it, is to float64 a function of them.
_LEAST_VARIANCE = 1e-11
_PROBES, _CHUNK_VALUES = 64, 2_000_000


class ConditionalDraws(NamedTuple):
    """`u` is draws by sites. `r_hat` is None where the partitions were enumerated."""

    u: Floats
    r_hat: float | None
    notes: tuple[Note, ...]


def draw_given(
    key: Array,
    model: Model,
    sites: Sites,
    n: int,
    given: Given,
    max_storms: int = MAX_STORMS,
    tolerance: float = TOLERANCE,
) -> ConditionalDraws:
    """`n` draws with uniform margins, from checked arguments."""
    if is_traced((key, model)):
        raise InputError("given= cannot be used under jit or vmap. Ask for all the draws in one call, with n=.")
    require_tolerance(tolerance)
    mixture, count, law = mixture_of(model), len(given.u), jax.tree.map(np.float64, model.family.count)
    others = np.setdiff1d(np.arange(len(sites)), [] if given.places is None else given.places)
    if count * len(others) > MOST_WEIGHTS:
        raise InputError(
            f"With {count} given sites one call is limited to {MOST_WEIGHTS // count:,} sites; got {len(others):,}."
        )
    everywhere = _joined(given.sites, sites, others)
    background = Background(model, everywhere, count, max_storms, tolerance)
    fields, limits = background.fields, background.scale.height(_exponents(model, law, given))

    links = np.array(fields.links_from(np.arange(count)))
    np.fill_diagonal(links, 0.0)
    order = _spread_out(links[:, :count], given)
    conditions = _conditions(model, mixture, given, order, mixture.values(limits[order]), links[np.ix_(order, order)])
    carrier = _Carrier.of(mixture, conditions, order, links, fields)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    u, r_hats, done = np.empty((n, len(sites))), [], 0
    if given.places is not None:
        u[:, given.places] = given.as_given
    while done < n and len(others):
        storms, r_hat = extremal_storms(rng, conditions, n - done, lambda storms: carrier.probe(rng, storms))
        r_hats += [] if r_hat is None else [r_hat]
        for highest in carrier.maxima(rng, storms):
            floor = np.hstack([np.tile(limits, (len(highest), 1)), mixture.heights(highest)])
            x = background.exponents(rng, floor)[:, count:]
            u[done : done + len(x), others] = uniform_of(law, x)
            done += len(x)
    return ConditionalDraws(u, max(r_hats, default=None), (*_mixing_notes(max(r_hats, default=1.0)), *background.notes))


def _joined(first: Sites, sites: Sites, others: Indices) -> Sites:
    if (first.lonlat is None) != (sites.lonlat is None) or first.coords.shape[1] != sites.coords.shape[1]:
        raise InputError("given_sites and sites must have the same kind of coordinates: lon/lat, or x and y.")
    lonlat = None if first.lonlat is None or sites.lonlat is None else np.vstack([first.lonlat, sites.lonlat[others]])
    shared = first.covariates.keys() & sites.covariates.keys()
    covariates = {name: np.concatenate([first.covariates[name], sites.covariates[name][others]]) for name in shared}
    return Sites(np.vstack([first.coords, sites.coords[others]]), None, lonlat, covariates)


def _exponents(model: Model, law: StormCount, given: Given) -> Floats:
    """The mean number of storms above each given value."""
    x, rest = law.measures_at(-np.log(given.u))
    for site in np.flatnonzero(rest <= 0)[:1]:
        raise InputError(
            f"Under {model!r} a value as low as u = {given.u[site]:.3g} at site {given.sites.labels[site]!r} means "
            "that there was no storm anywhere. Censor low values with censor=, or fit with conditioned=True."
        )
    return x


def _spread_out(links: Floats, given: Given) -> Indices:
    """The observed sites from the highest, then the censored ones; each as far as can be from those before it.

    The large storms are then settled first, while moves are cheap and the storms can still change much.
    """
    order = [int(np.where(given.censored, 0.0, given.u).argmax())]
    gaps = links[order[0]]
    for censored in np.sort(given.censored)[1:]:
        gaps = np.minimum(gaps, links[order[-1]])
        gaps[order[-1]] = -1.0
        order.append(int(np.where(given.censored == censored, gaps, -1.0).argmax()))
    return np.array(order)


def _conditions(
    model: Model, mixture: Mixture, given: Given, order: Indices, values: Floats, links: Floats
) -> Conditions:
    labels = [given.sites.labels[site] for site in order]
    for site in np.flatnonzero(~mixture.within_reach(values))[:1]:
        raise InputError(f"Under {model!r} the value given at site {labels[site]!r} is beyond the reach of float64.")
    correlation = mixture.correlation(links)
    root, failed_at = dpotrf(correlation, lower=True)
    solved = np.diag(root)[: failed_at - 1 if failed_at else None] ** 2 > _LEAST_VARIANCE
    if (site := int(np.append(solved, False).argmin())) < len(order):
        raise InputError(
            f"Under {model!r} a storm's value at site {labels[site]!r} follows from those at the other given sites: "
            "it lies at the place of one, or the field is too smooth. Leave it out, or use a model with a nugget."
        )
    exact, one_storm = int((~given.censored).sum()), isinstance(model.family.count, OneStorm)
    return Conditions(values, exact, correlation, mixture.nodes(values, links), one_storm)


@dataclass(frozen=True)
class _Carrier:
    """Carries storms from the given sites to the targets: kriging, plus the kriging error of a fresh field."""

    fields: GaussianFields
    order: Indices
    scales: Floats  # of the field, by node
    weights: Floats
    offset: Floats
    probes: Indices
    probe_spread: Floats

    @classmethod
    def of(
        cls, mixture: Mixture, given: Conditions, order: Indices, links: Floats, fields: GaussianFields
    ) -> "_Carrier":
        within, onward = links[np.ix_(order, order)], links[order, len(order) :]
        weights, offset = mixture.kriging(within, onward)
        probes = np.linspace(0, len(offset) - 1, min(_PROBES, len(offset))).astype(int)
        used = weights[:, probes]
        variance = (1 - used.sum(axis=0)) ** 2 + (used * (2 * onward[:, probes] - within @ used)).sum(axis=0)
        scales = mixture.field_scale(given.nodes.scale)
        spread = np.sqrt(np.maximum(variance, 0.0) * fields.covariance.scale)
        return cls(fields, order, scales, weights, offset, probes[variance > 1e-9], spread[variance > 1e-9])

    def probe(self, rng: Generator, storms: Population) -> Floats:
        """Each storm's value at a few targets, each drawn on its own."""
        noise = self.probe_spread * rng.standard_normal((len(storms.node), len(self.probes)))
        mean = storms.values @ self.weights[:, self.probes] + self.offset[self.probes]
        return mean + self.scales[storms.node, None] * noise

    def maxima(self, rng: Generator, storms: Population) -> Iterator[Floats]:
        """The highest extremal storm at each target, for a few draws at a time."""
        count, ends = len(self.order), np.searchsorted(storms.draw, np.arange(storms.size + 1))
        step = max(1, _CHUNK_VALUES * storms.size // (len(storms.draw) * (count + len(self.offset))))
        for first in range(0, storms.size, step):
            bounds = ends[first : first + step + 1]
            rows = slice(bounds[0], bounds[-1])
            free = self.scales[storms.node[rows], None] * self.fields.draw(rng, bounds[-1] - bounds[0])
            values = free[:, count:] + (storms.values[rows] - free[:, self.order]) @ self.weights + self.offset
            yield np.maximum.reduceat(values, bounds[:-1] - bounds[0])


def _mixing_notes(r_hat: float) -> list[Note]:
    if r_hat < LARGEST_R_HAT:
        return []
    text = (
        f"The conditional draws have not mixed (R-hat {r_hat:.2f}): in some respects they say no more than about "
        f"{GROUPS / (1 - r_hat**-2):.0f} independent draws would, and may be biased. This happens if the field is very "
        "smooth, or the given values are unlikely under the model. Check them, give fewer, or fit a nugget."
    )
    return [Note("poor_mixing", text)]
