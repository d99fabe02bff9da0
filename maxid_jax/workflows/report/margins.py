"""The report's parts on the margins."""

import warnings

from maxid_jax import plots
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.errors import MaxidWarning
from maxid_jax.margins.multiscale.result import MultiscaleMargins
from maxid_jax.margins.result import Margins
from maxid_jax.notes import for_command_line
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.plots.thresholds import threshold_choice
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.verdict import ranked

_HISTOGRAMS = "The parameters over the sites"
_FEWEST_MAPPED = 100
_WITHOUT_A_LAW = {
    "ranks": "Each site's values were replaced by their ranks over n + 1, with ties averaged.",
    "uniform": "The data were taken as uniform already.",
}


def multiscale_part(context: Context, margins: MultiscaleMargins) -> ReportSection:
    context.folder.save("margins/multiscale.json", margins)
    unit, sizes = context.config.data.unit, ", ".join(map(str, margins.blocks))
    text = f"Each site has one GEV law and an extremal index, fitted to these blocks together: {sizes}."
    caption = f"The law of the block {margins.blocks[0]}, and the extremal index"
    tables = context.table("multiscale-margins", caption, margins.summary().reset_index())
    figures = context.figure("multiscale-margins", _HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
    return ReportSection("Multi-scale margins", [text, *_notes(margins)], tables, figures)


def margins_part(context: Context, block: BlockData, jobs: list[Job]) -> ReportSection:
    settings, margins = context.config.margins, block.margins
    if margins is None:
        return ReportSection("Margins", [_WITHOUT_A_LAW[settings.kind]])
    paragraphs = [repr(margins).splitlines()[0] + "."]
    if settings.one_step and (fits := ranked(jobs)):
        margins = fits[0].margins or margins
        paragraphs.append(f"The estimates here are those of the joint fit with {fits[0].label}, the best model.")
    context.folder.save(f"margins/{block.name}.json", margins)
    paragraphs += _notes(margins)
    with warnings.catch_warnings():
        # Return levels repeat the margins' problems, which have been said.
        warnings.simplefilter("ignore", MaxidWarning)
        return _fitted_margins(context, block, margins, paragraphs)


def _notes(margins: Margins | MultiscaleMargins) -> list[str]:
    return [f"{'Note' if note.kind == 'pile' else 'Warning'}: {for_command_line(note)}" for note in margins.notes]


def _fitted_margins(context: Context, block: BlockData, margins: Margins, paragraphs: list[str]) -> ReportSection:
    config, name, unit = context.config, block.name, context.config.data.unit
    values = block.maxima.where(block.u.notna())
    summary, fullest = margins.summary(), values.count().idxmax()
    summary = summary.reset_index(names=summary.index.name or ("site" if margins.by_site else "coefficient"))
    tables = context.table(f"{name}-margins", "The estimates", summary)
    caption = f"The {config.noun} against their fitted laws"
    figures = context.figure(f"{name}-qq", caption, lambda: plots.qq(margins, values))
    if margins.by_site and config.margins.kind != "multiscale":
        figures |= context.figure(f"{name}-margins", _HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
    if margins.law.from_floor:
        figures |= context.figure(
            f"{name}-threshold",
            "The choice of threshold at the site with most values: above a good one, the estimates stay level",
            lambda: threshold_choice(values, fullest, minima=margins.minima, unit=unit),
        )
    elif config.is_clustered(name):
        paragraphs.append(
            f"Return levels need independent {config.noun}. Take them from longer blocks, or with --margins threshold."
        )
        return ReportSection("Margins", paragraphs, tables, figures)

    # Threshold margins count in years by themselves.
    per_year, periods = None if margins.blocks_per_year else block.per_year, config.report.periods
    counted = "blocks" if block.per_year is None else "years"
    counted += "" if per_year in (None, 1) else f" of {per_year:.3g} independent blocks"
    levels = return_level_table(margins, periods, blocks_per_year=per_year, maxima=values)
    passed = "undercut" if margins.minima else "exceeded"
    caption = (
        f"Return levels{f' in {unit}' if unit else ''}: the values that are {passed} once in a period on average, "
        f"with {levels.attrs['interval']} 95% intervals. Periods are in {counted}"
    )
    tables |= context.table(f"{name}-return-levels", caption, levels)
    figures |= context.figure(
        f"{name}-return-levels",
        "Return levels at the site with most values",
        lambda: plots.return_levels(margins, values, fullest, blocks_per_year=per_year, unit=unit),
    )
    if not margins.by_site or values.shape[1] >= _FEWEST_MAPPED:
        sites = block.data.sites if values.shape[1] >= _FEWEST_MAPPED else None
        figures |= context.figure(
            f"{name}-return-level-map",
            "Return levels over the region",
            lambda: plots.return_level_map(margins, max(periods), sites, blocks_per_year=per_year, unit=unit),
        )
    return ReportSection("Margins", paragraphs, tables, figures)
