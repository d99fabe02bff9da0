"""The events of some consecutive years, from one draw of the dependence. It is the task of one worker."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.events.contents import VALUES_AT_ONCE, Footprints
from maxid_jax.events.seasons import Blocks, Climate, Steps
from maxid_jax.events.trigger import Trigger, peaks, rows_within
from maxid_jax.models.model import Model
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.risk.catalogue import Chunk
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.paths import processes_of, uniform_parts
from maxid_jax.temporal.result import InTime, SpaceTime


class EventPlan(NamedTuple):
    """What all the chunks of an event set share."""

    timing: SpaceTime | Blocks
    year: float | None  # whose dependence is meant
    climate: Climate
    trigger: Trigger
    levels: Floats  # uniform, by the climate's laws and sites; 0 if every row is an event
    drawn_sites: Sites
    nearest: Indices | None  # each site's among `drawn_sites`, if those are fewer


class EventChunk(NamedTuple):
    plan: EventPlan
    identity: str
    draw: int
    law: InTime | Model
    years: range
    seed: list[int]

    def replicates(self, steps: Steps) -> Chunk:
        """Independent blocks are those of a catalogue."""
        assert isinstance(self.law, Model)
        rows = range(steps.positions[0], steps.positions[-1] + 1)
        chosen = np.full(len(rows), self.draw)
        return Chunk(self.identity, {self.draw: self.law}, chosen, self.plan.drawn_sites, TOLERANCE, self.seed, rows)


def simulate_chunk(chunk: EventChunk) -> tuple[int, Footprints]:
    """The chunk's first year, and its events."""
    plan, timing = chunk.plan, chunk.plan.timing
    steps = timing.steps(chunk.years) if isinstance(timing, Blocks) else Steps.of_clock(timing.clock, chunk.years)
    laws = plan.climate.law_of(steps.in_year)
    lowest = _lowest_levels(plan)[laws]
    if isinstance(timing, Blocks):
        u = chunk.replicates(steps).uniform() if len(laws) else lowest
    else:
        assert isinstance(chunk.law, InTime)
        one, u = replace(timing, members=(chunk.law,)), np.zeros(lowest.shape)
        reach = min(plan.trigger.separation, plan.trigger.longest or plan.trigger.separation) - 1
        with one_blas_thread():
            processes = processes_of(one, plan.drawn_sites, plan.year, plan.climate.time_covariates)
            # The quiet steps within an event follow an exceedance by less than the separation.
            seed, above = [*chunk.seed, chunk.years.start], (lowest, reach)
            for rows, part in uniform_parts(one, processes, steps.positions, seed, above=above):
                u[rows] = part

    def at_sites(rows: Indices) -> Floats:
        return u[rows] if plan.nearest is None else u[rows][:, plan.nearest]

    size = max(VALUES_AT_ONCE // len(plan.climate.sites), 1)
    candidates, strengths = np.flatnonzero((u > lowest).any(axis=1)), np.full(len(u), -np.inf)
    for rows in np.split(candidates, range(size, len(candidates), size)):
        with np.errstate(divide="ignore"):
            ratios = (1 - plan.levels[laws[rows]]) / (1 - at_sites(rows))
            strengths[rows] = np.log(np.partition(ratios, -plan.trigger.at_least)[:, -plan.trigger.at_least])
    first, last = plan.trigger.spans(strengths > 0, steps.positions)

    # Single precision would round the highest uniform values to 1.
    values = np.empty((len(first), len(plan.climate.sites)), np.float64 if plan.climate.margins is None else np.float32)
    batch = np.cumsum(last - first + 1) // size
    for events in np.split(np.arange(len(first)), np.flatnonzero(np.diff(batch)) + 1):
        rows, begins = rows_within(first[events], last[events])
        if plan.climate.rows == 1:
            values[events] = plan.climate.values(peaks(at_sites(rows), begins, False), laws[first[events]])
        else:
            values[events] = peaks(plan.climate.values(at_sites(rows), laws[rows]), begins, plan.climate.minima)
    if (unknown := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(
            f"The margins give no value at site {list_some(np.array(plan.climate.sites.labels)[unknown])} during some "
            "events, as for a gauge that is closed for a part of the year. Leave it out with sites=, or analyse only "
            "the months that all sites cover."
        )
    rows, begins = rows_within(first, last)
    strength = peaks(strengths[rows], begins, False).astype(np.float32)
    return chunk.years.start, Footprints(steps.year[first], steps.start[first], steps.end[last], strength, values)


def _lowest_levels(plan: EventPlan) -> Floats:
    """At each drawn site, the lowest level of the sites that take its values."""
    if plan.nearest is None:
        return plan.levels
    lowest = np.ones((len(plan.drawn_sites), len(plan.levels)))
    np.minimum.at(lowest, plan.nearest, plan.levels.T)
    return lowest.T
