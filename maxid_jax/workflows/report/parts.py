"""The sections of a configured analysis: those that lead, that on the data, and that on each block size."""

from dataclasses import replace

from maxid_jax import plots
from maxid_jax.analysis.analysing import WITHOUT_A_LAW
from maxid_jax.analysis.answers import answer
from maxid_jax.analysis.output.notes import describe
from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.answer import answer_section
from maxid_jax.analysis.report.change import change_section
from maxid_jax.analysis.report.context import Context
from maxid_jax.analysis.report.data import data_section
from maxid_jax.analysis.report.margins import HISTOGRAMS, margins_section
from maxid_jax.analysis.report.models import models_section
from maxid_jax.margins.multiscale.result import MultiscaleMargins
from maxid_jax.progress import Report
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.inputs import Inputs
from maxid_jax.workflows.report.comparison import comparison_part
from maxid_jax.workflows.report.dependence import diagnostics_part, joint_part
from maxid_jax.workflows.selection import Choosing
from maxid_jax.workflows.verdict import Verdict, ranked


def lead_sections(
    context: Context,
    config: Config,
    question: Question,
    block: BlockData,
    jobs: list[Job],
    choosing: Choosing | None,
    report: Report,
) -> list[ReportSection]:
    """The change in risk, where two times are compared, and the joint risk."""
    sections, analysis = [], None if choosing is None else choosing.analysis
    of_block = f": {block.title[0].lower()}{block.title[1:]}"
    if question.compare_times:
        with context.notes.optional("The section on the change in risk"):
            source, period = analysis or next(iter(ranked(jobs)), None), min(config.report.periods)
            counted = question if question.at_least else question.changed({"at_least": 1})
            data = (block.record, block.margins, block.step)
            change = change_section(context, source, *data, counted, period, config.seed)
            sections.append(replace(change, title=change.title + of_block))
    if analysis is not None:
        with context.notes.optional("The section on the joint risk"):
            found = answer(analysis, question, report)
            sections.append(answer_section(context, analysis, question, found, f"Joint risk{of_block}"))
    elif choosing is not None and choosing.failure is not None:
        text = "No model was chosen, so no joint probability here has been checked against the data."
        boxes = [Box("failed", f"{text} {describe(choosing.failure)}")]
        sections.append(ReportSection(f"Joint risk{of_block}", boxes=boxes))
    return sections


def inputs_section(
    context: Context, config: Config, inputs: Inputs, block: BlockData, multiscale: MultiscaleMargins | None
) -> ReportSection:
    section = data_section(
        context,
        inputs.table,
        inputs.suspects,
        block.data,
        months=config.blocks.months,
        unit=inputs.unit,
        quantity=config.data.quantity,
    )
    return section if multiscale is None else replace(section, parts=[_multiscale(context, multiscale, inputs.unit)])


def block_section(
    context: Context,
    config: Config,
    question: Question,
    block: BlockData,
    jobs: list[Job],
    verdict: Verdict,
    choosing: Choosing | None,
) -> ReportSection:
    index = block.maxima.index
    names = [name or "row" for name in index.names]
    for kind, table in (("maxima", block.maxima), ("uniform", block.u)):
        context.table(kind, "", table.reset_index(names=names, allow_duplicates=True))
    summary = (
        f"There are {config.noun} of {block.step.counted(len(index))} at {block.u.shape[1]:,} sites, of which "
        f"{block.u.isna().to_numpy().mean():.1%} are missing, and {len(block.data.pairs):,} pairs of sites."
    )
    if block.name != "none":
        summary += f" A {block.step.noun} counts where {config.blocks.coverage:.0%} of it was observed."
        summary += f" {block.dropped}".rstrip()
    builders = {
        "comparison": lambda: comparison_part(context, block, jobs, verdict),
        "margins": lambda: _margins(context, config, block, jobs),
        "diagnostics": lambda: diagnostics_part(context, question, block, jobs, config.seed),
        "joint probabilities": lambda: joint_part(context, question, block, jobs),
    }
    if choosing is not None and (analysis := choosing.analysis) is not None:
        builders = {"check": lambda: models_section(context, analysis, "The models behind the joint risk"), **builders}
    parts = []
    for name, build in builders.items():
        with context.notes.optional(f"The section on the {name}"):
            parts.append(build())
    return ReportSection(block.title, [summary], parts=parts)


def _margins(context: Context, config: Config, block: BlockData, jobs: list[Job]) -> ReportSection:
    margins, reasons = block.margins, []
    if margins is None:
        return ReportSection("Margins", [WITHOUT_A_LAW[config.margins.kind]])
    if config.margins.one_step and (fits := ranked(jobs)):
        margins = fits[0].margins or margins
        reasons.append(f"The estimates here are those of the joint fit with {fits[0].label}, the best model.")
    context.save(f"margins/{block.name}.json", margins)
    return margins_section(
        context,
        replace(block.record, values=block.maxima.where(block.u.notna()).to_numpy()),
        margins,
        block.step,
        reasons,
        periods=config.report.periods,
        clustered=config.is_clustered(block.name),
        histograms=config.margins.kind != "multiscale",
    )


def _multiscale(context: Context, margins: MultiscaleMargins, unit: str | None) -> ReportSection:
    context.save("margins/multiscale.json", margins)
    sizes = ", ".join(map(str, margins.blocks))
    text = f"Each site has one GEV law and an extremal index, fitted to these blocks together: {sizes}."
    caption = f"The law of the block {margins.blocks[0]}, and the extremal index"
    tables = context.table("multiscale-margins", caption, margins.summary().reset_index())
    figures = context.figure("multiscale-margins", HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
    return ReportSection("Multi-scale margins", [text], tables, figures, remarks=margins.notes)
