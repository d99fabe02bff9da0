"""The sections on the models behind the answer."""

from collections.abc import Mapping
from typing import Any

from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.parts import Parts
from maxid_jax.analysis.report.context import Context
from maxid_jax.notes import kind_of
from maxid_jax.plots.durations import durations
from maxid_jax.plots.validation import joint_exceedances


def models_section(context: Context, parts: Parts, title: str) -> ReportSection:
    choice = parts.choice
    caption = "The candidates and their weights. For the criterion and the held-out score, lower is better"
    tables = context.table("candidates", caption, choice.table.reset_index())
    tables |= context.table("check", "The check of the heaviest model, event by event", choice.check.table)
    if (counts := choice.check.on_data_scale) is not None and len(counts):
        tables |= context.table("check-counts", "Its counts of joint events above levels in the data's unit", counts)
    caption = "Observed joint exceedances, and the band in which they lie if the heaviest model is right"
    figures = context.figure("check", caption, lambda: joint_exceedances(choice.check))
    return ReportSection(
        title,
        [choice.summary()],
        tables,
        figures,
        remarks=[note for note in choice.notes if kind_of(note) != "failed_check"],
    )


def time_section(context: Context, parts: Parts) -> ReportSection:
    assert parts.space_time is not None
    space_time, noun = parts.space_time, parts.step.noun
    caption = "Separate events and spells above each site's quantile: in the record, and on average in simulated ones"
    tables = context.table("check-in-time", caption, space_time.check)
    estimates = space_time.params.join(space_time.stderr.add_suffix("_se")).dropna(axis=1, how="all").reset_index()
    details = context.table("memory", f"Each model's parameters in time, in {noun}s, with standard errors", estimates)
    caption = "How long events last, in the record and in simulated records"
    figures = context.figure("durations", caption, lambda: durations(parts))
    remarks = [note for note in space_time.notes if kind_of(note) not in ("failed_check", "season")]
    return ReportSection(
        "Dependence in time", [space_time.summary()], tables, figures, details=details, remarks=remarks
    )


def stability_section(noun: str, verdicts: Mapping[str, Any]) -> ReportSection:
    """The verdict on each kind of block, by its title."""
    text = (
        "Max-stable models keep the same dependence at every level. Where it weakens as events grow more extreme, they "
        "tend to overstate how often sites are extreme together, and to understate the chance that any one of them "
        "is. The test is at the 5% level."
    )
    boxes = [
        Box("plain", " ".join([f"{title}.", one.headline, *(part.sentence for part in one.evidence), *one.caveats]))
        for title, one in verdicts.items()
    ]
    return ReportSection(f"Are the {noun} max-stable?", [text], boxes=boxes, link="Max-stability")
