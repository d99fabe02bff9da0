"""The section that leads the report and the terminal: the chosen model, its joint risk, and its check."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from maxid_jax.analysis.output.notes import describe
from maxid_jax.analysis.output.sections import ReportSection, cell_text
from maxid_jax.errors import MaxidWarning
from maxid_jax.notes import for_command_line, kind_of
from maxid_jax.plots.validation import joint_exceedances
from maxid_jax.risk.table import joint_risk
from maxid_jax.selection.result import Selection
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.report.dependence import described, joint_sites, observed_shares
from maxid_jax.workflows.selection import Choosing

_MOST_SITES, _DRAWS = 100, 80


def risk_sections(context: Context, choosing: Choosing) -> tuple[ReportSection, ReportSection]:
    """For the terminal, and for the page."""
    block, choice = choosing.block, choosing.choice
    title = f"Joint risk: {block.title[0].lower()}{block.title[1:]}"
    if choice is None:
        reason = describe(choosing.failure) if choosing.failure else ""
        text = f"No model was chosen, so no joint probability here has been checked against the data. {reason}"
        return ReportSection(title, [text]), ReportSection(title, [text])
    names = risk_sites(context, block)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MaxidWarning)
        table = _risk_table(context, block, choice, names)
    doubts = [one.message for one in caught if one.category is MaxidWarning]
    context.table(f"{block.name}-risk", "", table)
    caption = _caption(context, block, names)
    paragraphs = [*_findings(context, block, choice, table, len(names)), *_limits(block, choice, table, doubts)]
    short = ReportSection(title, paragraphs, {caption: _readable(table)}, leads=True)

    tables = {f"{caption} (tables/{block.name}-risk.csv)": _readable(table)}
    if len(names) < block.u.shape[1]:
        tables |= context.table(f"{block.name}-risk-sites", "The sites of these events", pd.DataFrame({"site": names}))
    scores = "The candidates, by their score on held-out rows; lower is better"
    tables |= context.table(f"{block.name}-candidates", scores, choice.table.reset_index())
    tables |= context.table(f"{block.name}-check", "The check, event by event", choice.check.table)
    shown = "Observed joint exceedances, and the band in which they lie if the chosen model is right"
    figures = context.figure(f"{block.name}-check", shown, lambda: joint_exceedances(choice.check))
    return short, replace(short, tables=tables, figures=figures)


def risk_sites(context: Context, block: BlockData) -> list[str]:
    """Those that the user named; or all; or, of very many, some that span the region."""
    if context.config.report.sites is not None:
        return joint_sites(context, block)
    coords, chosen = block.data.sites.coords, [0]
    if len(coords) <= _MOST_SITES:
        return list(block.u.columns)
    gaps = np.full(len(coords), np.inf)
    while len(chosen) < _MOST_SITES:
        gaps = np.minimum(gaps, np.linalg.norm(coords - coords[chosen[-1]], axis=1))
        gaps[chosen[-1]] = -1
        chosen.append(int(gaps.argmax()))
    return list(block.u.columns[np.sort(chosen)])


def _risk_table(context: Context, block: BlockData, choice: Selection, names: list[str]) -> pd.DataFrame:
    settings, sites = context.config.report, block.data.sites.select(names)
    wanted = settings.at_least or [1, math.ceil(len(names) / 2) + (len(names) == 2)]
    risk_of = partial(
        joint_risk, choice, sites, blocks_per_year=block.per_year or 1.0, draws=_DRAWS, seed=context.config.seed
    )
    parts = []
    for count in dict.fromkeys(len(names) if one == "all" else one for one in wanted):
        risk = risk_of(u=settings.levels, at_least=count).reset_index()
        parts.append(risk.assign(at_least=count, observed=observed_shares(block.u[names], settings.levels, count)))
        if settings.values is not None:
            risk = risk_of(level=settings.values, at_least=count, time=block.last_time, margins=block.margins)
            parts.append(risk.reset_index().assign(at_least=count))
    table = pd.concat(parts, ignore_index=True)
    first = [name for name in ("at_least", "u", "level") if name in table]
    return table[[*first, *table.columns.drop(first)]]


def _caption(context: Context, block: BlockData, names: list[str]) -> str:
    verb = "fall below their own lower" if context.config.blocks.minima else "exceed their own"
    unit, where = "blocks" if block.per_year is None else "years", described(names, block)
    values = ", or the value `level`" * (context.config.report.values is not None)
    return (
        f"The chance that in one {block.unit} at least so many of {where} {verb} quantiles u{values}, and the return "
        f"period in {unit}, with 95% intervals"
    )


def _findings(context: Context, block: BlockData, choice: Selection, table: pd.DataFrame, size: int) -> list[str]:
    """The verdict, and one event in words: that of most sites, at the highest level that the data could check."""
    events = table[table["u"].notna() & (table["at_least"] == table["at_least"].max())]
    checked = events[~events["extrapolated"]]
    event = checked.loc[checked["u"].idxmax()] if len(checked) else events.loc[events["u"].idxmin()]
    count, share = int(event["at_least"]), f"{100 * (1 - event['u']):.3g}%"
    who = (
        f"any of the {size} sites has one of its"
        if count == 1
        else f"at least {count} of the {size} sites have one of their"
    )
    ends = "lowest" if context.config.blocks.minima else "highest"
    period = "" if block.per_year is None else f", a return period of {event['return_period']:.3g} years"
    headline = (
        "The chosen model passed its check."
        if choice.check.passed
        else (
            "The chosen model FAILED its check, so its joint probabilities may be wrong by more than their intervals."
        )
    )
    return [
        f"{headline} The chance that {who} {ends} {share} of values in the same {block.unit} is "
        f"{event['probability']:.2g} ({event['lower']:.2g} to {event['upper']:.2g}){period}."
        + " That is an extrapolation."
        * bool(event["extrapolated"]),
        choice.summary(),
    ]


def _limits(block: BlockData, choice: Selection, table: pd.DataFrame, doubts: list[Warning | str]) -> list[str]:
    notes = [for_command_line(note) for note in choice.notes]
    kinds = [kind_of(doubt) for doubt in doubts]
    if table["extrapolated"].any():
        notes.append(
            f"An extrapolated event is one that the data could not check: its level is above {choice.reach:g} or below "
            "that at which the fit was censored, or it is rarer than the record is long. Its interval spans the "
            "candidates that fit alike, but another model could lie outside it."
        )
    if choice.best.lags and block.per_year is not None and "clusters" not in kinds:
        notes.append(
            "Return periods take the blocks as independent. These come in runs, so a year with such an event is rarer."
        )
    if "level" in table and block.last_time is not None:
        notes.append("Values on the data's scale hold under the margins of the last time that was fitted.")
    notes += [for_command_line(doubt) for doubt, kind in zip(doubts, kinds, strict=True) if kind != "extrapolation"]
    return list(dict.fromkeys(notes))


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    def with_interval(*columns: str) -> list[str]:
        rounded = table[list(columns)].map(lambda value: cell_text(float(f"{value:.3g}")))
        return [f"{value} ({low} to {high})" for value, low, high in rounded.itertuples(index=False)]

    shown = table[[name for name in ("at_least", "u", "level") if name in table]].rename(columns={"at_least": "sites"})
    shown["chance"] = with_interval("probability", "lower", "upper")
    shown["observed"] = table["observed"]
    shown["return period"] = with_interval("return_period", "period_lower", "period_upper")
    return shown.assign(extrapolated=table["extrapolated"])
