"""The risks of a question's events, as one table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.analysis.output.notes import recorded
from maxid_jax.analysis.parts import Parts
from maxid_jax.analysis.question import LEVEL_KINDS, Question
from maxid_jax.errors import InputError
from maxid_jax.notes import Note
from maxid_jax.progress import Report
from maxid_jax.risk.table import joint_risk
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.periods import return_period

# The headline takes the commonest event that is at least this rare, in years.
_RARE = 20


class Answer(NamedTuple):
    """`table` has a row for each count and level, and `doubts` are the warnings that came with it."""

    sites: Sites
    table: pd.DataFrame
    doubts: tuple[Note, ...]

    @property
    def headline(self) -> pd.Series:
        """The event to put in words: of the most sites, at the user's own level if there is one, and rare."""
        events = self.table[self.table["at_least"] == self.table["at_least"].max()]
        if "level" in events:
            events = events[events["level"].notna()]
        events = events.sort_values("return_period", kind="stable")
        rare = events[events["return_period"].between(_RARE, float("inf"), inclusive="left")]
        possible = events[events["return_period"] < float("inf")]
        return rare.iloc[0] if len(rare) else possible.iloc[-1] if len(possible) else events.iloc[0]

    @property
    def curve(self) -> pd.DataFrame | None:
        """The headline's event at all the levels of its kind, indexed by them; None if they are fewer than three."""
        kind = level_of(event := self.headline)[0]
        events = self.table[(self.table["at_least"] == event["at_least"]) & self.table[kind].notna()]
        return events.set_index(kind) if len(events) >= 3 else None


def level_of(event: pd.Series) -> tuple[str, float]:
    """The kind and the value of an event's level."""
    return next((kind, event[kind]) for kind in LEVEL_KINDS if pd.notna(event.get(kind)))


def answer(parts: Parts, question: Question, report: Report = lambda done, total: None) -> Answer:
    if question not in parts._answers:
        parts._answers[question] = _computed(parts, question, report)
    return parts._answers[question]


def require_answerable(question: Question, sites: Sites, *, with_margins: bool, in_time: bool) -> None:
    """Refuse what can be refused before any fit."""
    question.counts(len(question.sites_among(sites)))
    if not with_margins and (question.level or question.compare_times):
        raise InputError("A level in the data's unit, or a comparison of times, needs fitted margins.")
    if not in_time and (question.duration > 1 or question.window > 1):
        raise InputError(
            "duration and window need dependence in time, which is fitted to hourly, daily or weekly values at a "
            "regular step. This analysis has none."
        )


def _computed(parts: Parts, question: Question, report: Report) -> Answer:
    in_time = parts.space_time is not None
    require_answerable(question, parts.sites, with_margins=parts.margins is not None, in_time=in_time)
    sites, levels = question.sites_among(parts.sites), question.levels(parts.blocks_per_year is not None)
    cases = [(count, kind) for count in question.counts(len(sites)) for kind in levels]
    tables = []
    with recorded() as doubts:
        for done, (count, kind) in enumerate(cases):
            report(done, len(cases))
            event: dict[str, Any] = {kind: list(levels[kind]), "at_least": count, "seed": parts.seed}
            if kind != "u" or parts.choice.model.changes_in_time:
                event["time"] = parts.last_time
            table = _of_events(parts, sites, question, event) if in_time else _of_single_rows(parts, sites, event)
            tables.append(table.reset_index(drop=True).assign(at_least=count, **{kind: levels[kind]}))
    report(len(cases), len(cases))
    table = pd.concat(tables, ignore_index=True)
    first = [name for name in ("at_least", *LEVEL_KINDS) if name in table]
    return Answer(sites, table[[*first, *table.columns.drop(first)]], tuple(dict.fromkeys(doubts)))


def _of_events(parts: Parts, sites: Sites, question: Question, event: dict[str, Any]) -> pd.DataFrame:
    table = return_period(parts, sites=sites, duration=question.duration, window=question.window, **event)
    return table.rename(columns={"lower": "period_lower", "upper": "period_upper"})


def _of_single_rows(parts: Parts, sites: Sites, event: dict[str, Any]) -> pd.DataFrame:
    """Here `observed` is a share, of the rows in which enough sites have a value."""
    table = joint_risk(parts, sites, **event).rename(
        columns={"observed": "observed_count", "expected": "expected_count"}
    )
    rows = (parts.record.frame[list(sites.labels)].count(axis=1) >= event["at_least"]).sum()
    return table.assign(observed=table["observed_count"] / rows if rows else np.nan)
