"""The section on the margins."""

from collections.abc import Sequence

import pandas as pd

from maxid_jax import plots
from maxid_jax.analysis.output.notes import recorded
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.report.context import Context
from maxid_jax.data.record import Record
from maxid_jax.data.steps import Step
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.plots.thresholds import threshold_choice

HISTOGRAMS = "The parameters over the sites"
_FEWEST_MAPPED = 100
_CLUSTERED = Note(
    "clusters",
    "Return levels need independent maxima. Take them from longer blocks, or with {margins}.",
    margins="threshold",
)


def margins_section(
    context: Context,
    record: Record,
    margins: Margins,
    step: Step,
    reasons: Sequence[str],
    *,
    periods: Sequence[float] = (10.0, 50.0, 100.0),
    clustered: bool = False,
    histograms: bool = True,
) -> ReportSection:
    """Block maxima that are `clustered` in time give no return levels."""
    values, unit = record.frame, record.unit
    paragraphs = [repr(margins).splitlines()[0] + ".", *reasons]
    summary, fullest = margins.summary(), values.count().idxmax()
    summary = summary.reset_index(names=summary.index.name or ("site" if margins.by_site else "coefficient"))
    # Return levels repeat the margins' problems, which are said below.
    with recorded():
        tables = context.table("margins", "The estimates", summary)
        figures = context.figure("qq", "The values against their fitted laws", lambda: plots.qq(margins, values))
        if margins.by_site and histograms:
            figures |= context.figure("margins", HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
        if margins.law.from_floor:
            figures |= context.figure(
                "threshold",
                "The choice of threshold at the site with most values: above a good one, the estimates stay level",
                lambda: threshold_choice(values, fullest, minima=margins.minima, unit=unit),
            )
        if clustered and not margins.law.from_floor:
            paragraphs.append(_CLUSTERED)
        else:
            more_tables, more_figures = _return_levels(context, record, margins, step, periods)
            tables, figures = tables | more_tables, figures | more_figures
    return ReportSection("Margins", paragraphs, tables, figures, remarks=margins.notes)


def _return_levels(
    context: Context, record: Record, margins: Margins, step: Step, periods: Sequence[float]
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    values, unit = record.frame, record.unit
    # Threshold margins count in years by themselves.
    per_year = None if margins.blocks_per_year else step.per_year
    counted = step.periods_in + ("" if per_year in (None, 1) else f" of {per_year:.3g} independent {step.noun}s")
    levels = return_level_table(margins, periods, blocks_per_year=per_year, maxima=values)
    caption = (
        f"Return levels{f' in {unit}' if unit else ''}: the values that are "
        f"{'undercut' if margins.minima else 'exceeded'} once in a period on average, with "
        f"{levels.attrs['interval']} 95% intervals. Periods are in {counted}"
    )
    figures = context.figure(
        "return-levels",
        "Return levels at the site with most values",
        lambda: plots.return_levels(margins, values, values.count().idxmax(), blocks_per_year=per_year, unit=unit),
    )
    if not margins.by_site or len(record.sites) >= _FEWEST_MAPPED:
        sites = record.sites if len(record.sites) >= _FEWEST_MAPPED else None
        figures |= context.figure(
            "return-level-map",
            "Return levels over the region",
            lambda: plots.return_level_map(margins, max(periods), sites, blocks_per_year=per_year, unit=unit),
        )
    return context.table("return-levels", caption, levels), figures
