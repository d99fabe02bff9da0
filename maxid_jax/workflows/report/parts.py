"""The report's section on the data, and that on each block size."""

from maxid_jax import plots
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.data.blocks.calendars import show_date
from maxid_jax.data.blocks.seasons import MONTH_NAMES, parse_months
from maxid_jax.frames import row_members, row_times
from maxid_jax.margins.multiscale.result import MultiscaleMargins
from maxid_jax.selection.result import Selection
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.report.change import change_part
from maxid_jax.workflows.report.comparison import comparison_part
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.report.dependence import diagnostics_part, joint_part
from maxid_jax.workflows.report.margins import margins_part, multiscale_part
from maxid_jax.workflows.verdict import Verdict, ranked


def data_section(context: Context, block: BlockData, multiscale: MultiscaleMargins | None) -> ReportSection:
    config, inputs = context.config, context.inputs
    table, unit = inputs.table, f" ({config.data.unit})" if config.data.unit else ""
    times, members = row_times(table.index), len(set(row_members(table.index)))
    months = ", ".join(MONTH_NAMES[month - 1].title() for month in parse_months(config.blocks.months))
    paragraphs = [
        f"The table holds the {config.data.quantity}{unit} at {table.shape[1]:,} sites in {len(table):,} rows, from "
        f"{show_date(times.min())} to {show_date(times.max())}; {table.isna().to_numpy().mean():.1%} of its "
        "cells are empty."
        + f" Its {members} ensemble members are further replicates." * (members > 1)
        + ("" if config.blocks.months is None else f" The analysis uses {months}.")
    ]
    caption = "Each site's record. Coverage is the share observed between its first and last value"
    tables = context.table("coverage", caption, inputs.coverage.reset_index())
    caption = "Suspect values in the months analysed, which were used as they are. A local storm also gives a spike"
    suspects = context.table("suspect-values", caption, inputs.suspects)
    if len(inputs.suspects):
        tables |= suspects
    else:
        paragraphs.append("No value was found to be a spike, a drop or stuck.")
    figures = context.figure("sites", "The sites, and the pairs in the likelihood", lambda: plots.site_map(block.data))
    figures |= context.figure("gaps", "When each site was observed", lambda: plots.data_gaps(table))
    parts = [] if multiscale is None else [multiscale_part(context, multiscale)]
    return ReportSection("Data", paragraphs, tables, figures, parts)


def block_section(
    context: Context, block: BlockData, jobs: list[Job], verdict: Verdict, choice: Selection | None
) -> ReportSection:
    index = block.maxima.index
    names = [name or "row" for name in index.names]
    for kind, table in (("maxima", block.maxima), ("uniform", block.u)):
        context.table(f"{block.name}-{kind}", "", table.reset_index(names=names, allow_duplicates=True))
    summary = (
        f"There are {len(index):,} rows of {context.config.noun} at {block.u.shape[1]:,} sites, of which "
        f"{block.u.isna().to_numpy().mean():.1%} are missing, and {len(block.data.pairs):,} pairs of sites."
    )
    if block.name != "none":
        summary += f" A block counts where {context.config.blocks.coverage:.0%} of it was observed."
        summary += f" {block.maxima.attrs.get('dropped', '')}".rstrip()
    parts = []
    for name, build in (
        ("comparison", lambda: comparison_part(context, block, jobs, verdict)),
        ("margins", lambda: margins_part(context, block, jobs)),
        ("diagnostics", lambda: diagnostics_part(context, block, jobs)),
        ("joint probabilities", lambda: joint_part(context, block, jobs)),
    ):
        with context.notes.optional(f"The section on the {name}"):
            parts.append(build())
    if context.config.report.compare_times is not None:
        with context.notes.optional("The section on the change in risk"):
            parts.append(change_part(context, block, choice or next(iter(ranked(jobs)), None)))
    return ReportSection(block.title, [summary], parts=parts)
