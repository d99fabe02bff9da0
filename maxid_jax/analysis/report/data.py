"""The section on the data."""

import pandas as pd

from maxid_jax import plots
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.report.context import Context
from maxid_jax.data.blocks.seasons import MONTH_NAMES, Months, parse_months
from maxid_jax.data.quality import site_coverage
from maxid_jax.data.steps import step_of
from maxid_jax.frames import row_members, row_times
from maxid_jax.frames.calendars import show_date
from maxid_jax.inference.observations import Observations


def data_section(
    context: Context,
    table: pd.DataFrame,
    suspects: pd.DataFrame,
    paired: Observations,
    *,
    unit: str | None,
    quantity: str = "value",
    months: Months = None,
) -> ReportSection:
    times, members, step = row_times(table.index), len(set(row_members(table.index))), step_of(table.index)
    ends = (times.min(), times.max())
    first, last = (getattr(end, "year", end) if step.noun == "year" else show_date(end) for end in ends)
    season = ", ".join(MONTH_NAMES[month - 1].title() for month in parse_months(months))
    paragraphs = [
        f"The record has the {quantity}{f' ({unit})' * bool(unit)} at {table.shape[1]:,} sites in "
        f"{step.counted(len(table))}, from {first} to {last}; {table.isna().to_numpy().mean():.1%} of the values are "
        "missing."
        + f" Its {members} ensemble members count as further years." * (members > 1)
        + f" The analysis uses {season}." * (months is not None)
    ]
    caption = "Each site's record. Coverage is the share observed between its first and last value"
    tables = context.table("coverage", caption, site_coverage(table, months=months).reset_index())
    caption = (
        "Suspect values, first those that most change their site's 100-year level (from level_without to level). "
        "A local storm also gives a spike"
    )
    shown = suspects
    if len(suspects) and step.noun == "year":
        shown = suspects.assign(date=[getattr(date, "year", date) for date in suspects["date"]])
    listed = context.table("suspect-values", caption, suspects, shown)
    if len(suspects):
        tables |= listed
    else:
        paragraphs.append("No value was found to be a spike, a drop or stuck.")
    figures = context.figure("sites", "The sites, and the pairs in the likelihood", lambda: plots.site_map(paired))
    figures |= context.figure("gaps", "When each site was observed", lambda: plots.data_gaps(table))
    return ReportSection("Data", paragraphs, tables, figures)
