"""Events and their return periods in plain words."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from maxid_jax.analysis.output.notes import recorded
from maxid_jax.analysis.question import Question
from maxid_jax.data.record import Record
from maxid_jax.data.steps import Step
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins
from maxid_jax.risk.levels import Levels
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.spatial.sites import Sites

# A return period that is the reciprocal of a yearly chance is never below 1, and close to 1 it says nothing.
_EVERY_YEAR = 1.05
_LONGEST = 1e7


def number(value: float, digits: int = 3) -> str:
    """Rounded to so many significant digits, with a comma between thousands."""
    if not math.isfinite(value):
        return "infinity" if value > 0 else "unknown"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 1e3 <= abs(rounded) < _LONGEST else f"{rounded:g}"


def percent(chance: float) -> str:
    return "over 99%" if chance > 0.99 else f"{number(100 * chance, 2)}%"


def with_interval(value: float, lower: float, upper: float) -> str:
    ends = (
        "" if math.isnan(lower + upper) or number(lower) == number(upper) else f" ({number(lower)} to {number(upper)})"
    )
    return number(value) + ends


class Period(NamedTuple):
    """A return period with its interval. That `of_events` is the mean time between them, and may be under a year."""

    value: float
    lower: float
    upper: float
    step: Step
    of_events: bool

    @property
    def _always(self) -> str:
        unit = self.step.periods_in.removesuffix("s")
        return f"nearly every {unit}" if not self.of_events and self.value < _EVERY_YEAR else ""

    def cell(self) -> str:
        if math.isinf(self.lower):
            return "never"
        return self._always or with_interval(self.value, self.lower, self.upper)

    def phrase(self) -> str:
        """It follows an event, as in "... about once in 12 years (95% interval: 6 to 25)"."""
        unit = self.step.periods_in
        if math.isinf(self.value):
            bound = f" (95% interval: at most once in {number(self.lower)} {unit})" * math.isfinite(self.lower)
            return f"too seldom for the fitted laws to give it a chance{bound}"
        if self._always:
            return self._always
        words, ends = f"once in {number(self.value)} {unit}", (self.lower, self.upper)
        if self.value < 1:
            words, ends = f"{number(1 / self.value)} times a year", (1 / self.upper, 1 / self.lower)
        return f"about {words}" + f" (95% interval: {number(ends[0])} to {number(ends[1])})" * (not np.isnan(sum(ends)))


class EventWording(NamedTuple):
    """Describes the events of a question at these sites."""

    record: Record
    margins: Margins | None
    step: Step
    question: Question
    sites: Sites
    time: float | None

    @property
    def verb(self) -> str:
        return "fall below" if self.record.minima else "exceed"

    @property
    def among(self) -> str:
        named = f"{len(self.sites):,} {'chosen ' * (len(self.sites) < len(self.record.sites))}sites"
        return f"the {named}"

    def who(self, count: int) -> str:
        if count == len(self.sites):
            return f"all of {self.among}" if count > 2 else f"both of {self.among}"
        return f"{'one or more' if count == 1 else f'at least {count:,}'} of {self.among}"

    @property
    def when(self) -> str:
        noun, duration, window = self.step.noun, self.question.duration, self.question.window
        preposition = "on" if noun == "day" else "in"
        within = f"within {self.step.counted(window)}" if window > 1 else ""
        running = f"{preposition} {self.step.counted(duration)} running" if duration > 1 else ""
        return ", ".join(filter(None, (within, running))) or f"{preposition} the same {noun}"

    def level(self, kind: str, value: float) -> str:
        """For a table's cell."""
        if kind == "level":
            return self.amount(value)
        if kind == "period":
            return f"{value:g}-{self.step.periods_in.removesuffix('s')} level"
        return f"lowest {100 * (1 - value):.3g}%" if self.record.minima else f"{value:g} quantile"

    def amount(self, *values: float) -> str:
        return " to ".join(f"{value:g}" for value in values) + f" {self.record.unit}" * bool(self.record.unit)

    def sentence(self, count: int, kind: str, value: float) -> str:
        """As in "at least 10 of the 30 sites exceed their own 10-year levels (27 to 38 m/s) on the same day"."""
        what = f"{self.verb} {self.level(kind, value)}"
        if kind == "u" and self.record.minima:
            what = f"have one of their {self.level(kind, value)} of values{self._span(kind, value)}"
        elif kind != "level":
            what = f"{self.verb} their own {self.level(kind, value)}s{self._span(kind, value)}"
        return f"{self.who(count)} {what} {self.when}"

    def _span(self, kind: str, value: float) -> str:
        """The sites' own levels in the data's unit. A quantile that follows the season has no one value."""
        if self.margins is not None:
            with suppress(InputError), recorded():
                asked: dict[str, Any] = {kind: value, "time": self.time}
                levels = Levels.parse(self.sites, self.margins, blocks_per_year=self.step.per_year or 1.0, **asked)
                values = levels.table
                if not levels.on_data_scale:
                    values = self.margins.unrounded.from_uniform(values, sites_for(self.margins, self.sites))
                ends = (float(f"{end:.3g}") for end in (values.min(axis=None), values.max(axis=None)))
                return f" ({self.amount(*dict.fromkeys(ends))})"
        return ""
