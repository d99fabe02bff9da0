"""The report's section on the data, and that on each block size."""

from maxid_jax import plots
from maxid_jax.data.calendars import show_date
from maxid_jax.data.seasons import MONTH_NAMES, parse_months
from maxid_jax.margins.multiscale import MultiscaleMargins
from maxid_jax.workflows.blocks import Block
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.report.comparison import comparison_part
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.report.dependence import diagnostics_part, joint_part
from maxid_jax.workflows.report.margins import margins_part, multiscale_part
from maxid_jax.workflows.sections import ReportSection
from maxid_jax.workflows.verdict import Verdict


def data_section(context: Context, block: Block, multiscale: MultiscaleMargins | None) -> ReportSection:
    config, inputs = context.config, context.inputs
    table, unit = inputs.table, f" ({config.data.unit})" if config.data.unit else ""
    months = ", ".join(MONTH_NAMES[month - 1].title() for month in parse_months(config.blocks.months))
    paragraphs = [
        f"The table holds the {config.data.quantity}{unit} at {table.shape[1]:,} sites in {len(table):,} rows, from "
        f"{show_date(table.index[0])} to {show_date(table.index[-1])}; {table.isna().to_numpy().mean():.1%} of its "
        "cells are empty." + ("" if config.blocks.months is None else f" The analysis uses {months}.")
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


def block_section(context: Context, block: Block, jobs: list[Job], verdict: Verdict) -> ReportSection:
    index = block.maxima.index
    context.table(
        f"{block.name}-maxima", "", block.maxima.reset_index(names=index.name or "row", allow_duplicates=True)
    )
    context.table(f"{block.name}-uniform", "", block.u.reset_index(names=index.name or "row", allow_duplicates=True))
    summary = (
        f"There are {len(index):,} rows of maxima at {block.u.shape[1]:,} sites, of which "
        f"{block.u.isna().to_numpy().mean():.1%} are missing, and {len(block.data.pairs):,} pairs of sites."
    )
    if block.name != "none":
        summary += f" A site's maximum counts where {context.config.blocks.coverage:.0%} of its block was observed."
    parts = []
    for name, build in (
        ("comparison", lambda: comparison_part(context, block, jobs, verdict)),
        ("margins", lambda: margins_part(context, block, jobs)),
        ("diagnostics", lambda: diagnostics_part(context, block, jobs)),
        ("joint probabilities", lambda: joint_part(context, block, jobs)),
    ):
        with context.notes.optional(f"The section on the {name}"):
            parts.append(build())
    return ReportSection(block.title, [summary], parts=parts)
