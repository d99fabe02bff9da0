"""The section that leads the report and the terminal: the answer, and whether its models passed their check."""

import pandas as pd

from maxid_jax.analysis.answers import Answer
from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.parts import Parts, last_time
from maxid_jax.analysis.question import LEVEL_KINDS, Question
from maxid_jax.analysis.report.context import Context
from maxid_jax.analysis.report.wording import Events, Period, with_interval
from maxid_jax.notes import Note, kind_of


def answer_section(context: Context, parts: Parts, question: Question, answer: Answer, title: str) -> ReportSection:
    time = last_time(parts.record, parts.margins)
    events = Events(parts.record, parts.margins, parts.step, question, answer.sites, time)
    caption = (
        f"How often at least so many of {events.among} {events.verb} a level {events.when}. Return periods are in "
        f"{parts.step.periods_in}, with 95% intervals"
    )
    tables = context.table("risk", caption, answer.table, _readable(parts, events, answer.table))
    listed = {}
    if len(answer.sites) < len(parts.sites):
        listed = context.table("risk-sites", "The chosen sites", pd.DataFrame({"site": answer.sites.labels}))
    boxes = [Box("answer", _headline(parts, events, answer.headline)), check_box(parts)]
    return ReportSection(title, tables=tables, boxes=boxes, details=listed, remarks=_remarks(parts, events, answer))


def check_box(parts: Parts) -> Box:
    if parts.passed:
        return Box("passed", "The chosen model passed its check against the record.")
    return Box(
        "failed",
        "The chosen model FAILED its check, so these figures may be wrong by more than their intervals. "
        + parts.choice.check.verdict,
    )


def _level_of(event: pd.Series) -> tuple[str, float]:
    return next((kind, event[kind]) for kind in LEVEL_KINDS if pd.notna(event.get(kind)))


def _period(parts: Parts, event: pd.Series) -> Period:
    return Period(*event[["return_period", "period_lower", "period_upper"]], parts.step, False)


def _headline(parts: Parts, events: Events, event: pd.Series) -> str:
    sentence = f"{events.sentence(int(event['at_least']), *_level_of(event))} {_period(parts, event).phrase()}."
    sentence = sentence[0].upper() + sentence[1:]
    return sentence + " That is an extrapolation." * bool(event.get("extrapolated"))


def _readable(parts: Parts, events: Events, table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, event in table.iterrows():
        row = {"sites": int(event["at_least"]), "level": events.level(*_level_of(event))}
        row["return period"] = _period(parts, event).cell()
        row[f"chance in one {parts.step.noun}"] = with_interval(*event[["probability", "lower", "upper"]])
        rows.append(row | {name: event[name] for name in ("observed", "extrapolated") if name in event})
    return pd.DataFrame(rows)


def _remarks(parts: Parts, events: Events, answer: Answer) -> list[str]:
    remarks = [doubt for doubt in answer.doubts if kind_of(doubt) not in ("extrapolation", "failed_check")]
    if answer.table["extrapolated"].any():
        remarks.append(
            Note(
                "extrapolation",
                "An extrapolated event is one that the record cannot check. Its interval spans the models that fit "
                "the record, but another model could lie outside it.",
            )
        )
    if parts.blocks_per_year is None:
        text = "The rows have no dates, so return periods count rows. If these are yearly maxima, they are years."
        remarks.append(Note("undated", text))
    if events.time is not None:
        text = f"The margins change with time. These figures hold for {int(events.time)}, the end of the record."
        remarks.append(Note("trend", text))
    return list(dict.fromkeys(remarks))
