"""The section that leads the report and the terminal: the answer, and whether its models passed their check."""

import pandas as pd
from matplotlib.axes import Axes

from maxid_jax.analysis.answers import Answer, level_of
from maxid_jax.analysis.answers import answer as answer_to
from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.parts import Parts
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.context import Context
from maxid_jax.analysis.report.wording import EventWording, Period, number, percent, with_interval
from maxid_jax.notes import Note, joined, kind_of
from maxid_jax.plots.risk import return_periods
from maxid_jax.plots.style import with_unit
from maxid_jax.risk.table import FAMILY_PREFIX

# The section says these in its own words.
_RESTATED = ("extrapolation", "failed_check")
_DRAWN_PERIODS = (2, 10, 50, 200)
_SOURCES = {
    "margins": "each site's own distribution",
    "model": "the choice of model",
    "parameters": "the parameters of the dependence",
    "map": "the deformed map",
}


def answer_section(context: Context, parts: Parts, question: Question, answer: Answer, title: str) -> ReportSection:
    events = EventWording(parts.record, parts.margins, parts.step, question, answer.sites, parts.last_time)
    counted = "" if parts.space_time is None else " between separate events, however long each lasts"
    caption = (
        f"How often at least so many of {events.among} {events.verb} a level {events.when}. Return periods are in "
        f"{parts.step.periods_in}{counted}, with 95% intervals"
    )
    tables = context.table("risk", caption, answer.table, _readable(parts, events, answer.table))
    listed = {}
    if len(answer.sites) < len(parts.sites):
        listed = context.table("risk-sites", "The chosen sites", pd.DataFrame({"site": answer.sites.labels}))
    boxes = [Box("answer", _headline(parts, events, answer.headline)), check_box(parts)]
    caption = f"The return period against the level, for {events.who(int(answer.headline['at_least']))}"
    figures = context.figure("return-periods", caption, lambda: _draw_curve(parts, question, answer))
    paragraphs, remarks = _uncertainty(answer.headline), _remarks(parts, events, answer)
    return ReportSection(title, paragraphs, tables, figures, boxes=boxes, details=listed, remarks=remarks)


def _draw_curve(parts: Parts, question: Question, answer: Answer) -> Axes:
    if (curve := answer.curve) is None:
        rare = question.changed({"period": _DRAWN_PERIODS, "at_least": int(answer.headline["at_least"])})
        curve = answer_to(parts, rare).curve
    assert curve is not None
    if parts.space_time is None:
        curve = curve.assign(observed=curve["observed_count"], expected=curve["expected_count"])
    ax = return_periods(curve)
    ax.set_ylabel(f"Return period, in {parts.step.periods_in}")
    if curve.index.name == "level":
        ax.set_xlabel(with_unit("Level", parts.record.unit))
    return ax


def _uncertainty(event: pd.Series) -> list[str]:
    """For the headline's event: what its interval is due to, and what each plausible family answers."""
    shares = {name: event.get(f"share_{source}", 0) for source, name in _SOURCES.items()}
    causes = [
        f"{name} ({share:.0%})" for name, share in sorted(shares.items(), key=lambda one: -one[1]) if share > 0.01
    ]
    families = event.filter(like=FAMILY_PREFIX).dropna()
    answers = [f"{number(value)} by {name.removeprefix(FAMILY_PREFIX)}" for name, value in families.items()]
    sentences = [f"The width of the headline's interval comes from {', '.join(causes)}."] * bool(causes)
    sentences += [f"Each plausible family alone gives a return period of {', '.join(answers)}."] * (len(answers) > 1)
    return [" ".join(sentences)] * bool(sentences)


def check_box(parts: Parts) -> Box:
    several = len(parts.choice.members) > 1
    subject = "The weighted models {} their" if several else "The chosen model {} its"
    if parts.passed:
        covered = "" if parts.space_time is None else f", for single {parts.step.noun}s and for events and spells"
        return Box("passed", f"{subject.format('passed')} check against the record{covered}.")
    warning = f"{subject.format('FAILED')} check, so these figures may be wrong by more than their intervals."
    return Box("failed", joined("failed_check", warning, *parts.failed_checks))


def _period(parts: Parts, event: pd.Series) -> Period:
    value, lower, upper = event[["return_period", "period_lower", "period_upper"]]
    return Period(value, lower, upper, parts.step, parts.space_time is not None)


def _headline(parts: Parts, events: EventWording, event: pd.Series) -> str:
    sentence = f"{events.sentence(int(event['at_least']), *level_of(event))} {_period(parts, event).phrase()}."
    sentences = [sentence[0].upper() + sentence[1:]]
    if parts.space_time is not None:
        if event["annual_probability"] > 0:
            sentences.append(
                f"The chance of at least one such event in a year is {percent(event['annual_probability'])}."
            )
        if pd.notna(event["observed"]):
            sentences.append(f"The record has {event['observed']:,.0f} in {number(event['record_years'], 2)} years.")
    return " ".join(sentences) + " This is an extrapolation." * bool(event["extrapolated"])


def _readable(parts: Parts, events: EventWording, table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, event in table.iterrows():
        row = {"sites": int(event["at_least"]), "level": events.level(*level_of(event))}
        row["return period"] = _period(parts, event).cell()
        if parts.space_time is None:
            row[f"chance in one {parts.step.noun}"] = with_interval(*event[["probability", "lower", "upper"]])
            row[f"{parts.step.noun}s in the record"] = event["observed_count"]
            row["expected"] = number(event["expected_count"], 2) if pd.notna(event["expected_count"]) else None
        else:
            row["chance in a year"] = percent(event["annual_probability"])
            row["events in the record"] = event["observed"]
        rows.append(row | {"extrapolated": event["extrapolated"]})
    return pd.DataFrame(rows)


def _remarks(parts: Parts, events: EventWording, answer: Answer) -> list[str]:
    remarks = [doubt for doubt in answer.doubts if kind_of(doubt) not in _RESTATED]
    if answer.table["extrapolated"].any():
        remarks.append(
            Note(
                "extrapolation",
                "An extrapolated event is one that the record cannot check. Its interval spans the models that fit "
                "the record, but another model could lie outside it.",
            )
        )
    if parts.space_time is not None:
        remarks += [note for note in parts.space_time.notes if kind_of(note) == "season"]
    if parts.blocks_per_year is None:
        text = "The table has no dates, so return periods count its rows. If these are yearly maxima, they are years."
        remarks.append(Note("undated", text))
    if events.time is not None:
        text = f"The climate changes with time. These figures hold for {int(events.time)}, the end of the record."
        remarks.append(Note("trend", text))
    return list(dict.fromkeys(remarks))
