"""Replicates of a model at any number of sites, with a known error."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import jax
import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.models.family import SMALLEST_UNIFORM, Family
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.radii import Radii
from maxid_jax.models.joint.storms import OneStorm, StormCount
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.exact import MAX_SITES, MAX_STORMS, prepare_storms, unusable
from maxid_jax.simulation.fields.by_amplitude import ByAmplitude
from maxid_jax.simulation.fields.by_area import ByArea
from maxid_jax.simulation.fields.gaussian import TOLERANCE, VARIANCE_ALLOWANCE, gaussian_fields
from maxid_jax.simulation.fields.storms import NoSingleFieldError, StormScale, storms_from
from maxid_jax.spatial.sites import Sites

Seed = int | Sequence[int]

SMALLEST_TOLERANCE = 1e-8
# Up to so many storms for a replicate, the trial of the other method would not repay itself.
_CHEAP = 1500
# A storm seen from a site costs about so many plain fields.
_DEARER = 2.5


class FieldSampler:
    """Replicate i has a random stream of its own, so it does not depend on which others are drawn.

    `like` is a sampler of a nearby model at the same sites, whose trial is used again.
    """

    def __init__(
        self,
        model: Model,
        sites: Sites,
        tolerance: float = TOLERANCE,
        max_storms: int = MAX_STORMS,
        like: "FieldSampler | None" = None,
    ) -> None:
        require_tolerance(tolerance)
        self.model, self.sites, self.tolerance, self.family = model, sites, tolerance, model.family
        self.count: StormCount = jax.tree.map(np.float64, self.family.count)
        self.storms = prepare_storms(self.family, Layout.of(model.dependence, sites.select([0])))
        if self.storms.costly:
            raise NoSingleFieldError(
                f"Each storm of {model.name!r} has correlations of its own, so it has only the exact sampler, which is "
                f"limited to {MAX_SITES:,} sites; got {len(sites):,}."
            )
        self.scale, mass = StormScale(self.storms), float(self.count.mass)
        with one_blas_thread():
            self.fields = gaussian_fields(model.dependence, sites, tolerance)
            plan: ByAmplitude | ByArea | None = ByAmplitude.of(_radii(self.family), self.scale, mass, tolerance)
            if like is not None and isinstance(like.plan, ByArea) and like.plan.cost < mass:
                plan = replace(like.plan, family=self.family, scale=self.scale)
            elif plan is None or plan.cost > _CHEAP * (1 if like is None else 10):
                other = ByArea.of(self.family, self.fields, self.scale, mass, tolerance)
                plan = other if plan is None or _DEARER * other.cost < min(plan.cost, _DEARER * mass / 2) else plan
        self.plan: ByAmplitude | ByArea = plan
        if not np.isfinite(plan.error):
            raise unusable(model)
        if plan.cost > max_storms:
            raise InputError(
                f"At tolerance={tolerance:g} a replicate of {model!r} at these sites takes about {plan.cost:.1g} "
                f"storms, and max_storms is {max_storms:,}. Raise either."
            )

    @property
    def rows_at_once(self) -> int:
        return int(np.clip(2**19 // len(self.sites), 4, 256))

    def heights(self, seed: Seed, rows: range, floor: Floats | None = None, limits: Floats | None = None) -> Floats:
        """The replicates' maxima, starting from `floor`, without storms that reach the first sites' `limits`."""
        return self._run(seed, rows, floor, limits)[0]

    def exponents(self, seed: Seed, rows: range) -> Floats:
        """Each site's mean number of higher storms, x. With no storm at all it is one value beyond their mass."""
        heights, first = self._run(seed, rows, None, None)
        x = np.where(heights == -np.inf, min(self.count.mass, -np.log(SMALLEST_UNIFORM)), self.scale.exponent(heights))
        if np.isnan(x).any():
            raise unusable(self.model)
        first = first + (self.count.mass if isinstance(self.plan, ByArea) else 0.0)
        none = (heights == -np.inf).all(axis=1) & np.isfinite(first)
        return np.where(none[:, None], first[:, None], x)

    def uniform(self, seed: Seed, rows: range) -> Floats:
        u = np.empty((len(rows), len(self.sites)))
        for start in range(0, len(rows), self.rows_at_once):
            part = slice(start, start + self.rows_at_once)
            u[part] = uniform_of(self.count, self.exponents(seed, rows[part]))
        return u

    def seen_from(self, stream: Generator, origins: Indices, times: Floats) -> Floats:
        """The heights of at most a block of storms that arrive at these sites at these times."""
        return storms_from(self.family, self.fields, stream, origins, times)

    def notes(self) -> tuple[Note, ...]:
        """What is inexact; nothing if the draws are exact to single precision."""
        kind = "a bound" if isinstance(self.plan, ByAmplitude) else "measured by a trial"
        storms = f"Weak storms are left out, so up to {100 * self.plan.error:.2g}% of the values are too low ({kind})."
        parts = [part for part in (storms if self.plan.error else "", self.fields.note) if part]
        met = max(self.plan.error, self.fields.error / VARIANCE_ALLOWANCE) <= self.tolerance
        advice = "For less, go below {tolerance}." if met else "This misses {tolerance}, which is out of reach here."
        text = " ".join(["The draws are not exact.", *parts, advice])
        return (Note("approximate", text, tolerance=self.tolerance),) if parts else ()

    def _run(self, seed: Seed, rows: range, floor: Floats | None, limits: Floats | None) -> tuple[Floats, Floats]:
        streams = [stream_of(seed, row) for row in rows]
        first = self.count.measure(np.array([stream.random() for stream in streams]) + 2.0**-54)
        floor = np.broadcast_to(-np.inf if floor is None else floor, (len(rows), len(self.sites)))
        limits, heights = np.zeros(0) if limits is None else np.asarray(limits), np.empty(floor.shape)
        with one_blas_thread():
            for start in range(0, len(rows), self.rows_at_once):
                part = slice(start, start + self.rows_at_once)
                if isinstance(self.count, OneStorm) and isinstance(self.plan, ByAmplitude):
                    fields = self.fields.draw_each(streams[part], [1] * len(streams[part]))
                    heights[part] = self.plan.amplitudes(first[part])[:, None] * fields
                else:
                    heights[part] = self.plan.heights(self.fields, streams[part], first[part], floor[part], limits)
        return heights, first


def stream_of(seed: Seed, *place: int) -> Generator:
    return Generator(SFC64(SeedSequence(seed, spawn_key=place)))


def uniform_of(count: StormCount, x: Floats) -> Floats:
    return np.clip(count.uniform(x, count.mass - x), SMALLEST_UNIFORM, np.nextafter(1.0, 0.0))


def require_tolerance(tolerance: object) -> None:
    if not isinstance(tolerance, Real) or not SMALLEST_TOLERANCE <= float(tolerance) <= 0.1:
        raise InputError(f"tolerance must be a number from {SMALLEST_TOLERANCE:g} to 0.1; got {tolerance!r}.")


@quick_jit()
def _radii(family: Family) -> Radii | None:
    return family.radii()
