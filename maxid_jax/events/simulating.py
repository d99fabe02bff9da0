"""Simulating an event set."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.errors import InputError, positive_integer
from maxid_jax.events.chunks import EventChunk, EventPlan, simulate_chunk
from maxid_jax.events.contents import EventContents, Footprints, Uncertainty
from maxid_jax.events.event_set import EventSet
from maxid_jax.events.formats.netcdf import FinishedYears, read_events
from maxid_jax.events.observed import observed_events
from maxid_jax.events.planning import MAX_SITES, Length, Planner
from maxid_jax.events.seasons import Blocks
from maxid_jax.events.sharing import joint_draws, margin_steps, shares_of
from maxid_jax.files import PathLike
from maxid_jax.inference.parallel import check_placement, run_tasks
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.notes import kind_of, warn
from maxid_jax.progress import Progress, Report, reporting
from maxid_jax.risk.catalogue import forget_samplers
from maxid_jax.risk.catalogue_format import identity_of
from maxid_jax.risk.draws import Draw
from maxid_jax.risk.levels import Given
from maxid_jax.simulation.simulate import checked_key, seed_of
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

MOST_YEARS, MOST_VALUES = 1_000_000, 1_000_000_000
# The draws by default. Beyond so many sites they would take more room than the events, and there are fewer.
_DRAWS, _MANY_SITES, _DRAWS_OF_MANY = 100, 1000, 40
_VALUES_IN_A_CHUNK = 1 << 22
# Notes that describe the event set, and are no warning.
_PLAIN = ("blocks", "season", "exact_dependence")


def simulate_events(
    key: Array,
    source: Source,
    years: int = 10_000,
    *,
    level: Given = None,
    u: Given = None,
    period: Given = None,
    at_least: int | str = 1,
    separation: Length | None = None,
    max_duration: Length | None = None,
    sites: Sites | None = None,
    margins: Margins | None = None,
    time: float | None = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    draws: int | None = None,
    max_sites: int = MAX_SITES,
    path: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = True,
) -> EventSet:
    """Simulate the separate events of many years, each with its year, its dates and its footprint.

    An event starts when `at_least` sites exceed their levels, and its footprint is each site's peak while it lasts.
    Quiet days are not kept, so the levels should lie below those at which damage begins. By default each site has the
    same quantile of its whole year, at which the record has an event on one day in twenty. For block maxima an event is
    a block, and by default all are kept.

    The years are shared among the source's models, and among draws of their dependence in space and time. The values
    do not depend on the workers or on interruptions.

    Args:
        key: A random key, such as `jax.random.key(0)`.
        source: An analysis, a selection, a fit, a bootstrap, a posterior or a model.
        years: How many to simulate. A return period needs some fifty times its own length.
        level: What starts an event, in the data's unit: one level, or a dict by site name. For minima, to exceed is to
            fall below.
        u: In place of `level`, each site's own quantile. With seasonal margins it is that of the time of year.
        period: In place of `level`, each site's own return level of so many years.
        at_least: How many sites must exceed: a number, "any", "half" or "all".
        separation: An event has ended after so long without it: a number of time steps, or a text such as "48h". By
            default three days.
        max_duration: An hours clause, such as "72h". What goes on for longer starts another event.
        sites: In place of the source's own. New sites need margins that cover them.
        margins: In place of the source's own. Without any, the values are uniform.
        time: Where the climate changes, the year whose climate all years get; by default the record's last.
        time_covariates: Their values in that year, if they are not the fitted ones.
        blocks_per_year: The independent rows in a year, where the data have no dates to show it.
        draws: How many draws of the model give the intervals of losses: by default 100, or 40 beyond 1,000 sites. With
            0 all years have the estimates, and losses have no interval.
        max_sites: Events that last are drawn at no more than so many sites, which are spread out. Any other site has
            its own margins, and values as rare as the nearest of those has.
        path: A NetCDF file to save to. Finished years are kept beside it, and the same call again goes on from there.
        overwrite: Replace another file at `path`.
        workers: The number of local processes.
        scheduler: The address of a Dask scheduler, in place of `workers`.
        progress: Whether to show progress on standard error; or a function of the years done and wanted.

    Returns:
        The event set.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(5.0)), mx.make_model("gaussian_copula")
        >>> margins = mx.fit_margins(np.random.default_rng(0).gumbel(20, 3, (50, 5)))
        >>> events = mx.simulate_events(jax.random.key(0), model, 1000, sites=sites, margins=margins, blocks_per_year=1)
        >>> events.footprints.shape
        (1000, 5)
    """
    seed, years = seed_of(checked_key(key)), positive_integer("years", years)
    if years > MOST_YEARS:
        raise InputError(f"An event set is limited to {MOST_YEARS:,} years; got {years:,}.")
    check_placement(workers, scheduler)
    planner = Planner(source, sites, margins, time, time_covariates, blocks_per_year, progress)
    models, climate = planner.models, planner.climate
    usual = _DRAWS if len(models.sites) <= _MANY_SITES else _DRAWS_OF_MANY
    count = usual if draws is None else positive_integer("draws", draws, least=0)
    trigger = planner.trigger(at_least, separation, max_duration)
    levels = planner.levels(trigger, u=u, level=level, period=period)
    plan = planner.plan(trigger, levels, positive_integer("max_sites", max_sites))

    found, notes = joint_draws(models, count, seed[-1])
    vary = bool(count) and not notes
    shares = shares_of(found, years, seed, vary=vary)
    laws = {share.draw: _law(planner, found, share.draw, vary) for share in shares}
    identity = identity_of(
        seed, count, [(one.draw, one.years.start, one.years.stop) for one in shares], _inputs(plan), laws
    )
    journal = None if path is None else FinishedYears(Path(path), identity, overwrite)
    if journal is not None and journal.complete:
        return _announced(read_events(journal.path))

    size = max(int(_VALUES_IN_A_CHUNK / (planner.rows_per_year * len(plan.drawn_sites))), 1)
    chunks = [
        EventChunk(plan, identity, share.draw, laws[share.draw], share.years[at : at + size], seed)
        for share in shares
        for at in range(0, len(share.years), size)
    ]
    with reporting(progress, "Simulating events") as report:
        if isinstance(plan.timing, Blocks):
            notes += chunks[0].replicates(plan.timing.steps(range(1, 2 + int(1 / plan.timing.per_year)))).notes()
        shifts = None
        if count and climate.margins is not None:
            steps = margin_steps(climate.margins, found, seed[-1])
            shifts = climate.shifts(steps, years * planner.rows_per_year, seed[-1])
        footprints = _simulated(chunks, journal, workers, scheduler, report)
    draw_of_year = np.repeat([share.draw for share in shares], [len(share.years) for share in shares])
    timing = plan.timing if isinstance(plan.timing, Blocks) else plan.timing.clock
    uncertain = vary or shifts is not None or (count and len(models.members) > 1)
    events = EventContents(
        found=footprints,
        years=years,
        sites=models.sites,
        definition=planner.definition(trigger, levels),
        blocks=planner.in_blocks(trigger),
        triggered=levels is not None,
        unit=models.unit,
        minima=climate.minima,
        calendar=None if isinstance(timing, Blocks) else timing.calendar,
        notes=tuple(dict.fromkeys([*planner.notes, *notes, *planner.notes_on(plan, footprints)])),
        observed=observed_events(models, timing, trigger, levels),
        uncertainty=Uncertainty(np.array([one.member for one in found]), draw_of_year, shifts) if uncertain else None,
        identity=identity,
    )
    if journal is not None:
        journal.finish(events)
    return _announced(events)


def _law(planner: Planner, draws: list[Draw], place: int, vary: bool) -> Any:
    """This draw's ordinary model; for events that last, with a replicate of its member's fit in time."""
    draw = draws[place]
    if isinstance(planner.timing, Blocks):
        return (
            draw.model.at(planner.year, planner.climate.time_covariates) if draw.model.changes_in_time else draw.model
        )
    member = planner.timing.members[draw.member]
    memory = member.replicates[place % len(member.replicates)] if vary and member.replicates else member.memory
    return member._replace(weight=1.0, model=draw.model, memory=memory, replicates=())


def _inputs(plan: EventPlan) -> dict[str, object]:
    climate = {one.name: getattr(plan.climate, one.name) for one in fields(plan.climate)}
    timing = plan.timing if isinstance(plan.timing, Blocks) else replace(plan.timing, members=()).to_dict()
    # Levels are computed, and may differ in their last digits from one machine to another.
    levels = pd.util.hash_array(plan.levels.astype(np.float32).ravel()).sum()
    return climate | {"timing": timing, "year": plan.year, "event": [*plan.trigger, levels, len(plan.drawn_sites)]}


def _simulated(
    chunks: Sequence[EventChunk],
    journal: FinishedYears | None,
    workers: int | None,
    scheduler: str | None,
    report: Report,
) -> Footprints:
    lengths = {chunk.years.start: len(chunk.years) for chunk in chunks}
    parts = {} if journal is None else journal.finished(lengths)
    waiting, years = [chunk for chunk in chunks if chunk.years.start not in parts], sum(lengths.values())
    with closing(run_tasks(simulate_chunk, waiting, workers=workers, scheduler=scheduler)) as results:
        for first, part in results:
            parts[first] = part
            done = sum(lengths[one] for one in parts)
            if (expected := sum(one.values.size for one in parts.values()) * years / done) > MOST_VALUES:
                raise InputError(
                    f"These events would have about {expected:.2g} values, and the limit is {MOST_VALUES:.0g}. Raise "
                    "the level that starts an event, or simulate fewer years at a time, each with its own key."
                )
            if journal is not None:
                journal.keep(first, part)
            report(done, years)
    forget_samplers()
    return Footprints.joined([parts.pop(first) for first in sorted(parts)])


def _announced(events: EventContents) -> EventSet:
    warn(*(note for note in events.notes if kind_of(note) not in _PLAIN))
    return EventSet.of(events)
