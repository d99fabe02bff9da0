"""Maximum likelihood at every site at once, and what to say when a site has no maximum."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.margins.gev.law import quartiles
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.newton import NewtonResult, maximise
from maxid_jax.notes import Note

# The mean and standard deviation of a normal prior on the shape.
Penalty: TypeAlias = tuple[float, float] | None

LOWEST_SHAPE = -0.999
HIGHEST_SHAPE = 8.0
IRREGULAR_SHAPE = -0.5
LOWEST_LOG_SCALE = -15.0
# Samples this small can have several local maxima, so every start is tried.
_SMALL_SAMPLE = 20
_VALUES_AT_ONCE = 50_000
_HUNDRED_BLOCKS = -np.log(-np.log(0.99))
_WILD_ERROR = 0.6

IRREGULAR = Note("irregular_shape", "the shape is below -0.5, where standard errors and intervals are unreliable")
WILD = Note(
    "wild_estimate",
    "the record is too short for its tail: rare levels may be wrong by a large factor, and their delta-method "
    "intervals mislead (try {penalty}, {shape} or {smooth})",
    penalty=True,
    shape=("a fixed shape", "a fixed --shape"),
    smooth=True,
)


class Standardised(NamedTuple):
    """Samples in units of their own spread, so that the search does not depend on the data's unit."""

    likelihoods: "SiteLikelihoods"
    centre: Floats
    spread: Floats

    @classmethod
    def of(
        cls,
        samples: Floats,
        law: Law,
        floors: Floats | float = -np.inf,
        penalty: Penalty = None,
        widths: Floats | float = 0.0,
    ) -> "Standardised":
        floor = np.broadcast_to(floors, len(samples))[:, None]
        low, centre, high = quartiles(samples := np.maximum(samples, floor)).T[..., None]
        spread = np.where(high > low, high - low, np.abs(high - np.maximum(floor, 0)))
        spread = spread if "log_scale" in law.parameters else np.ones_like(low)
        centre = centre * ("loc" in law.parameters)
        standard = np.ascontiguousarray((samples - centre) / spread)
        widths = widths / spread if np.any(widths) else 0.0
        return cls(SiteLikelihoods(standard, law, (floor - centre) / spread, penalty, widths), centre, spread)

    @property
    def unit(self) -> Floats:
        return np.where(self.likelihoods.law.position("loc"), self.spread, 1.0)

    def restore(self, params: Floats | float) -> Floats:
        """Parameters in the data's unit."""
        position = self.likelihoods.law.position
        return params * self.unit + self.centre * position("loc") + np.log(self.spread) * position("log_scale")

    def restore_covariances(self, covariances: Floats) -> Floats:
        return covariances * self.unit[:, :, None] * self.unit[:, None, :]


@dataclass(frozen=True)
class SiteLikelihoods:
    """A likelihood for each row of `samples`, censored at that row of `floors`. `widths` are 0 or by value."""

    samples: Floats
    law: Law
    floors: Floats
    penalty: Penalty = None
    widths: Floats | float = 0.0

    def law_of(self, which: Indices | slice) -> CensoredLaw:
        widths = self.widths[which] if isinstance(self.widths, np.ndarray) else self.widths
        return CensoredLaw(self.law, self.floors[which], width=widths)

    def rows(self, which: Indices) -> "SiteLikelihoods":
        law = self.law_of(which)
        return replace(self, samples=self.samples[which], floors=self.floors[which], widths=law.width)

    def penalised(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """What the penalty adds to the value, the gradient and the information."""
        mean, spread = self.penalty or (0.0, np.inf)
        weight = self.law.position("shape")[: params.shape[1]] / spread**2
        return -((params - mean) ** 2 @ weight) / 2, (mean - params) * weight, np.diag(weight)

    def value(self, params: Floats, which: Indices) -> Floats:
        terms = self.law_of(which).log_density(self.samples[which], params[:, None])
        return np.where(self.law.tail_index(params) > -1, terms.sum(axis=1) + self.penalised(params)[0], -np.inf)

    def terms(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        """Each value's scores (P, sites, values) and second derivatives (P, P, sites, values)."""
        return self.law_of(which).derivatives(self.samples[which], params[:, None])

    def slopes(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        gradients, informations = [], []
        for part in self.parts(len(which)):
            scores, second = self.terms(params[part], which[part])
            gradients.append(scores.sum(axis=-1).T)
            informations.append(-second.sum(axis=-1).T)
        _, pull, stiffness = self.penalised(params)
        return np.concatenate(gradients) + pull, np.concatenate(informations) + stiffness

    def is_lost(self, params: Floats) -> Flags:
        # A short sample's likelihood has a ridge that climbs for ever as the shape grows.
        highest, shape = np.clip(self.samples.shape[1] / 4, 2.5, HIGHEST_SHAPE), self.law.tail_index(params)
        log_scale = params @ self.law.position("log_scale")[: params.shape[1]]
        return (shape < LOWEST_SHAPE) | (shape > highest) | (log_scale < LOWEST_LOG_SCALE)

    def parts(self, count: int) -> list[slice]:
        """Runs of sites short enough to stay in the processor's cache."""
        size = max(1, _VALUES_AT_ONCE // self.samples.shape[1])
        return [slice(first, first + size) for first in range(0, max(count, 1), size)]


def search(likelihoods: SiteLikelihoods) -> NewtonResult:
    """Each row's highest local maximum with shape above -1; or, with none, where the first search ended."""
    samples, law = likelihoods.samples, likelihoods.law
    best = maximise(likelihoods, law.start(samples), np.arange(len(samples)))
    again = np.flatnonzero(~best.converged | ((samples > likelihoods.floors).sum(axis=1) <= _SMALL_SAMPLE))
    if again.size and (others := law.other_starts(samples[again])):
        found = maximise(likelihoods, np.concatenate(others), np.tile(again, len(others)))
        for rows in np.arange(len(found.params)).reshape(len(others), -1):
            wins = found.converged[rows] & (~best.converged[again] | (found.loglik[rows] > best.loglik[again] + 1e-8))
            for kept, new in zip(best, found, strict=True):
                kept[again[wins]] = new[rows[wins]]
    return best


def is_wild(law: Law, params: Floats, covariances: Floats, y: Floats | float = _HUNDRED_BLOCKS) -> Flags:
    """Whether the level at the reduced value y is too uncertain to use, beside its distance from the median."""
    far = np.broadcast_to(y, len(params))
    with np.errstate(all="ignore"):
        base = 0.0 if law.from_floor else law.unreduced(np.full(len(params), -np.log(np.log(2))), params)
        gradient = law.unreduced_gradient(far, params) / (law.unreduced(far, params) - base)[:, None]
        return np.einsum("si,sij,sj->s", gradient, covariances, gradient) > _WILD_ERROR**2


def verdict(shape: float, converged: bool, sequel: str = "") -> str:
    """What the user must know about a search that ended at this shape, or nothing. `sequel` follows a failure."""
    if converged:
        return IRREGULAR if shape < IRREGULAR_SHAPE else ""
    cause = "rises as the law piles up on the lowest values" if shape > 1 else "is flat, or the search stalled"
    cause = "rises as the shape falls to -1" if shape < -0.9 else cause
    return Note("not_converged", f"no maximum was found: the likelihood {cause}{sequel}")
