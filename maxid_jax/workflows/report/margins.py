"""The report's parts on the margins."""

import warnings

from maxid_jax import plots
from maxid_jax.data.blocks import block_days
from maxid_jax.errors import MaxidWarning
from maxid_jax.margins.multiscale import MultiscaleMargins
from maxid_jax.margins.result import Margins
from maxid_jax.margins.surface import FormulaMargins
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.workflows.blocks import Block
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.sections import ReportSection
from maxid_jax.workflows.verdict import ranked

_HISTOGRAMS = "The GEV parameters over the sites"
_WITHOUT_A_LAW = {
    "ranks": "Each site's maxima were replaced by their ranks over n + 1, with ties averaged.",
    "uniform": "The data were taken as uniform already.",
}


def blocks_per_year(block: str, config: Config) -> float | None:
    """None where the rows' length is not known."""
    if block == "none":
        return None
    year = block_days("yearly", months=config.blocks.months) / block_days(block, months=config.blocks.months)
    return round(year) if block == "monthly" else year


def multiscale_part(context: Context, margins: MultiscaleMargins) -> ReportSection:
    context.folder.save("margins/multiscale.json", margins)
    unit, sizes = context.config.data.unit, ", ".join(map(str, margins.blocks))
    text = f"Each site has one GEV law and an extremal index, fitted to these blocks together: {sizes}."
    caption = f"The law of the block {margins.blocks[0]}, and the extremal index"
    tables = context.table("multiscale-margins", caption, margins.summary().reset_index())
    figures = context.figure("multiscale-margins", _HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
    return ReportSection("Multi-scale margins", [text, *margins.problems], tables, figures)


def margins_part(context: Context, block: Block, jobs: list[Job]) -> ReportSection:
    settings, margins = context.config.margins, block.margins
    if margins is None:
        return ReportSection("Margins", [_WITHOUT_A_LAW[settings.kind]])
    paragraphs = [repr(margins).splitlines()[0] + "."]
    if settings.one_step and (fits := ranked(jobs)):
        margins = fits[0].margins or margins
        paragraphs.append(f"The estimates here are those of the joint fit with {fits[0].label}, the best model.")
    context.folder.save(f"margins/{block.name}.json", margins)
    paragraphs += [f"Warning: {problem}" for problem in margins.problems]
    with warnings.catch_warnings():
        # Return levels repeat the margins' problems, which have been said.
        warnings.simplefilter("ignore", MaxidWarning)
        return _fitted_margins(context, block, margins, paragraphs)


def _fitted_margins(context: Context, block: Block, margins: Margins, paragraphs: list[str]) -> ReportSection:
    config, name = context.config, block.name
    unit, periods, per_year = config.data.unit, config.report.periods, blocks_per_year(name, config)
    by_formula, maxima = isinstance(margins, FormulaMargins), block.maxima.where(block.u.notna())
    summary = margins.summary().reset_index(names="coefficient" if by_formula else "site")
    tables = context.table(f"{name}-margins", "The estimates", summary)
    caption = "The maxima against their fitted laws"
    figures = context.figure(f"{name}-qq", caption, lambda: plots.qq(margins, maxima))
    if config.margins.kind == "gev" and not by_formula:
        figures |= context.figure(f"{name}-margins", _HISTOGRAMS, lambda: plots.margin_histograms(margins, unit=unit))
    if config.lags_for(name) != 0:
        paragraphs.append("Return levels need independent maxima, so take them from longer blocks.")
        return ReportSection("Margins", paragraphs, tables, figures)

    counted = (
        "blocks" if per_year is None else "years" if per_year == 1 else f"years of {per_year:.3g} independent blocks"
    )
    levels = return_level_table(margins, periods, blocks_per_year=per_year)
    caption = f"Return levels{f' in {unit}' if unit else ''}, with delta-method 95% intervals. Periods are in {counted}"
    tables |= context.table(f"{name}-return-levels", caption, levels)
    site = maxima.count().idxmax()
    figures |= context.figure(
        f"{name}-return-levels",
        "Return levels at the site with most maxima",
        lambda: plots.return_levels(margins, maxima, site, blocks_per_year=per_year, unit=unit),
    )
    if by_formula:
        figures |= context.figure(
            f"{name}-return-level-map",
            "Return levels over the region",
            lambda: plots.return_level_map(margins, max(periods), blocks_per_year=per_year, unit=unit),
        )
    return ReportSection("Margins", paragraphs, tables, figures)
