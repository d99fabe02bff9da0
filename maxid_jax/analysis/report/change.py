"""The section on how the risk differs between two times."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.context import Context
from maxid_jax.analysis.report.wording import EventWording, number, with_interval
from maxid_jax.data.record import Record
from maxid_jax.data.steps import Step
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins
from maxid_jax.notes import kind_of
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.risk.ratios import probability_ratio
from maxid_jax.simulation.sources import ModelSet


def change_section(
    context: Context,
    source: Any,
    record: Record,
    margins: Margins | None,
    step: Step,
    question: Question,
    period: float,
    seed: int,
) -> ReportSection:
    """For each site's level of this `period` at the first time, and for the user's own levels.

    `source` gives the dependence of the joint events. Without one there are only those of single sites.
    """
    if margins is None or not margins.has_trend:
        raise InputError("A comparison of two times needs margins that change with time, and these do not.")
    (first, second), sites = question.compare_times, question.sites_among(record.sites)
    per_year = None if margins.blocks_per_year else step.per_year
    own = return_level_table(margins, period, time=first, blocks_per_year=per_year).set_index("site")["level"]
    ratio = partial(probability_ratio, times=(first, second), seed=seed)
    events = EventWording(record, margins, step, question.changed({"duration": 1, "window": 1}), sites, first)
    named = f"{events.level('period', period)} of {first:g}"
    caption = f"Each site's chance of passing its {named} in one {step.noun}, then (first) and in {second:g} (second)"
    single = context.table("ratios", caption, ratio(margins.unrounded, level=own).assign(level=own).reset_index())
    if source is None:
        return ReportSection("The change in risk", tables=single)

    models = replace(ModelSet.of(source, sites, margins), known_blocks_per_year=step.per_year)
    counts, joint = question.counts(len(sites)), partial(ratio, models)
    readable = partial(_readable, times=(first, second), split=models.model.changes_in_time)
    at_own = pd.concat([joint(period=period, at_least=count) for count in counts]).reset_index()
    caption = f"The chance that at least so many of {events.among} {events.verb} a level {events.when}"
    tables = context.table("joint-ratios", caption, at_own, readable(at_own, [named] * len(counts)))
    lead = at_own.loc[at_own["at_least"].idxmax()]
    what = f"{events.who(max(counts))} {events.verb} their own {named.replace(' of', 's of')} {events.when}"
    if question.level:
        cases = [(count, level) for level in question.level for count in counts]
        asked = pd.concat([joint(level=level, at_least=count).assign(level=level) for count, level in cases])
        asked = asked.reset_index()
        shown = readable(asked, list(map(events.amount, asked["level"])))
        tables = context.table("level-ratios", f"{caption}, as asked", asked, shown) | tables
        lead = asked.loc[asked["at_least"].idxmax()]
        what = events.sentence(max(counts), "level", lead["level"])
    headline = (
        f"The chance that {what} is {number(lead['ratio'])} times as high in {second:g} as in {first:g} (the "
        f"probability ratio; 95% interval: {number(lead['lower'])} to {number(lead['upper'])})."
    )
    tried = [note for note in getattr(models.choice, "notes", ()) if kind_of(note).startswith("change")]
    remarks = tried or ["The dependence between sites is taken not to change."] * (not models.model.changes_in_time)
    if question.duration > 1 or question.window > 1:
        remarks.append(f"These ratios are for single {step.noun}s, not for the duration or window that was asked.")
    boxes = [Box("answer", headline + _intensity(lead, first, record))]
    return ReportSection("The change in risk", tables=tables, details=single, boxes=boxes, remarks=remarks)


def _intensity(event: pd.Series, first: float, record: Record) -> str:
    value, *ends = event[["intensity", "intensity_lower", "intensity_upper"]]
    if pd.isna(value):
        return ""
    lower, upper = sorted(end if value >= 0 else -end for end in ends)
    return (
        f" In {first:g} an equally rare event was {number(abs(value))}{f' {record.unit}' * bool(record.unit)} "
        f"{'less' if value >= 0 else 'more'} extreme ({number(lower)} to {number(upper)})."
    )


def _readable(table: pd.DataFrame, levels: list[str], times: tuple[float, float], split: bool) -> pd.DataFrame:
    """With `split`, the ratio's parts are shown too."""
    shown = {"sites": table["at_least"], "level": levels}
    shown |= {f"in {time:g}": table[name].map(number) for time, name in zip(times, ("first", "second"), strict=True)}
    parts = {"by the margins": "margins_ratio", "by the dependence": "dependence_ratio"} if split else {}
    for heading, name in {"ratio": "ratio", **parts, "change in intensity": "intensity"}.items():
        prefix = "" if name == "ratio" else f"{name}_"
        shown[heading] = [with_interval(*row) for row in table[[name, f"{prefix}lower", f"{prefix}upper"]].to_numpy()]
    return pd.DataFrame(shown)
