"""From a source and a user's choices to the plan of an event set, with what must be said of it."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from maxid_jax.data.steps import UNDATED, step_of
from maxid_jax.errors import InputError
from maxid_jax.events.chunks import EventPlan
from maxid_jax.events.contents import Footprints
from maxid_jax.events.observed import default_chance, first_month
from maxid_jax.events.seasons import Blocks, Climate
from maxid_jax.events.trigger import Trigger
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.result import Margins, TimeCovariates, reduced_levels
from maxid_jax.notes import Note, kind_of
from maxid_jax.progress import Progress
from maxid_jax.risk.levels import Given, Levels, checked_count
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import DAY
from maxid_jax.temporal.events import SEPARATION_DAYS
from maxid_jax.temporal.fitting import space_time_of
from maxid_jax.temporal.memory import spread_out
from maxid_jax.temporal.records import Setting
from maxid_jax.temporal.result import SpaceTime

Length: TypeAlias = int | str | pd.Timedelta
MAX_SITES = 300
# Blocks of a week or longer are all kept as events. Shorter rows are kept only if they exceed the levels.
_MOST_BLOCKS = 54
# Runs of this many days are no single storm, flood or heat wave.
_LONG_DAYS = 60


class Planner:
    """The source's rows, which are either consecutive in time or independent blocks, and its climate."""

    def __init__(
        self,
        source: Source,
        sites: Sites | None,
        margins: Margins | None,
        time: float | None,
        time_covariates: TimeCovariates,
        blocks_per_year: float | None,
        progress: Progress,
    ) -> None:
        if time is not None and not (isinstance(time, int | float | np.number) and np.isfinite(time)):
            raise InputError(f"time must be one year, such as 2020; got {time!r}.")
        self.notes: list[Any] = []
        self.timing: SpaceTime | Blocks
        self.year: float | None
        if self._lasts(source, progress):
            if blocks_per_year is not None:
                raise InputError("These data have dates, which give the rows in a year. Leave out blocks_per_year.")
            setting = Setting(source, sites, margins, time, time_covariates, progress)
            self.models, self.timing, self.year = setting.models, setting.space_time, setting.year
            dates, in_season, _ = setting.clock.years(setting.year)
            times, self.rows_per_year = setting.clock.in_year(dates[in_season], setting.year), float(in_season.sum())
            self.notes += [*setting.doubts, *(note for note in self.timing.notes if kind_of(note) == "season")]
        else:
            self.models = ModelSet.of(source, sites, margins)
            self.notes[:0] = self.models.failed_checks
            self.timing = self._blocks(blocks_per_year)
            self.year, self.rows_per_year = self._year(time), self.timing.per_year
            times = self._block_times(self.timing)
        # A fit that took dependent rows as independent has too small errors, and so have its losses.
        self.notes += [note for note in getattr(self.models.fit, "notes", ()) if kind_of(note) == "serial_dependence"]
        law = self.models.margins
        changes = self.models.changes_in_time or (law is not None and law.has_trend)
        if changes:
            other = " For another year, give {time}." * (time is None)
            text = f"The climate changes with time, and every year has that of {self.year:g}.{other}"
            self.notes.append(Note("changing_climate" if time is None else "season", text, time=("time=", "--time")))
        elif time_covariates is not None:
            raise InputError("Neither the margins nor the dependence change with time, so leave out time_covariates.")
        if law is None:
            self.notes.append(
                Note("uniform_scale", "There are no margins, so the footprints are on the uniform scale.")
            )
        timed = law is not None and (law.has_trend or law.seasonal)
        self.climate = Climate(law, self.models.sites, times if timed else None, time_covariates)

    def _lasts(self, source: Source, progress: Progress) -> bool:
        """Whether the source has dependence in time. If its rows are close together and it has none, a note says so."""
        if isinstance(source, SpaceTime) or getattr(source, "space_time", None) is not None:
            return True
        if (record := ModelSet.of(source).record) is None or not step_of(record.index).close:
            return False
        try:
            space_time_of(source, progress)
        except InputError as error:
            text = "Each row counts as an event of its own, so an event that lasts counts several times."
            self.notes.append(Note("independent_rows", f"{error} {text}"))
            return False
        return True

    def _blocks(self, given: float | None) -> Blocks:
        record = self.models.record
        step = UNDATED if record is None else step_of(record.index)
        known = self.models.known_blocks_per_year or getattr(self.models.margins, "blocks_per_year", None)
        if (per_year := given if given is not None else known or step.per_year) is None:
            text = "The data have no dates, so each block counts as a year. If that is wrong, give {blocks_per_year}."
            self.notes.append(Note("undated", text, blocks_per_year=("blocks_per_year=", "--blocks-per-year")))
            per_year = 1.0
        reduced_levels(2.0, per_year)
        count, timeline = int(np.ceil(per_year)), None if record is None else Timeline.of(record.index)
        if timeline is None or per_year <= 1:
            return Blocks(per_year, np.floor(np.arange(count) * 365 / count), max(365 // count, 1))
        # The blocks start on the days on which those of the record do.
        days = timeline.day - timeline.first_day(timeline.month - timeline.month % 12)
        days = days + 365 * (timeline.month % 12 < first_month(timeline.month))
        starts = np.quantile(days, (np.arange(count) + 0.5) / count, method="lower").astype(float)
        return Blocks(per_year, starts, max(np.floor(np.median(np.diff(starts))), 1))

    def _year(self, time: float | None) -> float | None:
        law, record = self.models.margins, self.models.record
        if time is not None or not (self.models.changes_in_time or (law is not None and law.has_trend)):
            return time
        if record is None or np.isnan(record.times).all():
            raise InputError(
                Note("time", "The climate changes with time. Say when, with {time}.", time=("time=", "--time"))
            )
        return float(np.floor(np.nanmax(record.times)))

    def _block_times(self, blocks: Blocks) -> pd.Index:
        law, year = self.models.margins, None if self.year is None else int(self.year)
        if law is not None and law.seasonal and (dates := law.reference_year(year)) is not None:
            return dates
        return pd.Index((self.year or 0.0) + blocks.days % 365 / 365)

    def trigger(self, at_least: int | str, separation: Length | None, longest: Length | None) -> Trigger:
        count = checked_count(at_least, len(self.models.sites))
        if isinstance(self.timing, Blocks):
            if separation is not None or longest is not None:
                raise InputError(
                    "These rows are independent blocks, and an event is one of them. A separation or a longest "
                    "duration needs an analysis of daily or hourly values."
                )
            return Trigger(count, 1, 1)
        clock = self.timing.clock
        gap = clock.steps_in(SEPARATION_DAYS) if separation is None else clock.steps("separation", separation)
        if longest is not None:
            return Trigger(count, gap, clock.steps("max_duration", longest))
        # Weekly rows are maxima of weeks, which are longer than a storm.
        return Trigger(count, gap, 1 if clock.step >= 7 * DAY and separation is None else None)

    def in_blocks(self, trigger: Trigger) -> bool:
        return isinstance(self.timing, Blocks) or (trigger.longest == 1 and self.timing.clock.step > DAY)

    def levels(self, trigger: Trigger, **asked: Given) -> Levels | None:
        """None if every row is an event."""
        sites, law = self.models.sites, self.models.margins
        if all(one is None for one in asked.values()):
            if self.in_blocks(trigger) and self.rows_per_year <= _MOST_BLOCKS and trigger.at_least == 1:
                return None
            chance = default_chance(self.models, trigger.at_least)
            asked = {"u": 1 - chance} if law is None else {"level": self.climate.quantile(chance)[None]}
        time = self.year if law is not None and law.has_trend else None
        when: dict[str, Any] = {"time": time, "time_covariates": self.climate.time_covariates}
        levels = Levels.parse(sites, law, **asked, **when, blocks_per_year=self.rows_per_year)
        if len(levels.table) > 1:
            raise InputError("An event set has one definition. Give one level for all sites, or a dict by site name.")
        return levels

    def plan(self, trigger: Trigger, levels: Levels | None, max_sites: int) -> EventPlan:
        sites, nearest = self.models.sites, None
        own = np.zeros(len(sites)) if levels is None else levels.table.to_numpy()[0]
        if levels is not None and levels.on_data_scale:
            uniform = self.climate.uniform_levels(own, as_recorded=levels.absolute)
        else:
            uniform = np.tile(own, (self.climate.rows, 1))
        if not isinstance(self.timing, Blocks) and len(sites) > max_sites:
            drawn = sites.select(spread_out(sites, max_sites))
            distances, nearest = KDTree(drawn.coords).query(sites.coords)
            text = (
                f"The events were drawn at {len(drawn):,} of the {len(sites):,} sites. Each other site has its own "
                f"margins, and values as rare as the nearest of those has, up to {distances.max():.3g} "
                f"{sites.distance_unit} away. The average loss of each site is right, but neighbours are too much "
                "alike. For finer footprints, raise {max_sites}."
            )
            self.notes.append(Note("coarse", text, max_sites=("max_sites", "--max-sites")))
            sites = drawn
        return EventPlan(self.timing, self.year, self.climate, trigger, uniform, sites, nearest)

    def definition(self, trigger: Trigger, levels: Levels | None) -> str:
        """What an event is, in words."""
        if levels is None:
            return f"An event is a block, of which a year has {self.rows_per_year:.4g}."
        low, high = (f"{one:.4g}" for one in np.quantile(levels.table.to_numpy(), [0, 1], method="nearest"))
        unit = f" {self.models.unit}" if self.models.unit else ""
        level = low if low == high else f"{low} to {high}"
        level = f"a level of {level}{unit}" if levels.on_data_scale else f"the {level} quantile"
        passes = "below" if self.climate.minima and levels.on_data_scale else "beyond"
        sites = "any site is" if trigger.at_least == 1 else f"at least {trigger.at_least} sites are"
        if self.in_blocks(trigger):
            return f"An event is a block in which {sites} {passes} {level}. A year has {self.rows_per_year:.4g} blocks."
        assert isinstance(self.timing, SpaceTime)

        def length(steps: int, unit: str = self.timing.clock.unit) -> str:
            return f"{steps} {unit}{'s' * (steps > 1)}"

        clause = "" if trigger.longest is None else f", and lasts at most {length(trigger.longest)}"
        end = f"It ends after {length(trigger.separation)} without{clause}."
        return f"An event starts when {sites} {passes} {level}. {end}"

    def notes_on(self, plan: EventPlan, found: Footprints) -> Iterator[Note]:
        if not len(found.year):
            yield Note("no_events", "No event occurred. Lower the level that starts one, or simulate more years.")
        elif self.in_blocks(plan.trigger):
            if self.rows_per_year <= _MOST_BLOCKS:
                yield Note(
                    "blocks",
                    "These are block maxima, so an event is a block. Its footprint may join the peaks of several "
                    "storms, which overstates the largest loss; and a site counts once in a block, which understates "
                    "the year's total.",
                )
        elif np.mean(found.end - found.start >= _LONG_DAYS) > 0.05:
            text = f"Many events last over {_LONG_DAYS} days, and each counts once. Raise the level, or give {{most}}."
            yield Note("long_events", text, most=("max_duration=", "--max-duration"))
