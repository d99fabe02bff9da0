"""The report's diagnostics and joint probabilities.

Each family of models has to be compiled for these, so they show the best model and the best of the other kind only.
"""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
import pandas as pd
from scipy.stats import binom

import maxid_jax as mx
from maxid_jax import plots
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.errors import list_some
from maxid_jax.inference.result import Fit
from maxid_jax.workflows.blocks import FEW_REPLICATES, BlockData, central_sites, with_complete_rows
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.inputs import site_positions
from maxid_jax.workflows.report.context import Context
from maxid_jax.workflows.verdict import is_max_stable, ranked

_MOST_MADOGRAM_SITES = 100


def featured(jobs: list[Job]) -> list[Fit]:
    """The best fit, and the best that differs from it in being max-stable."""
    fits = ranked(jobs)
    return fits[:1] + [fit for fit in fits if is_max_stable(fit) != is_max_stable(fits[0])][:1]


def joint_sites(context: Context, block: BlockData) -> list[str]:
    if (names := context.config.report.sites) is not None:
        return list(block.u.columns[site_positions(names, block.u.columns, "for the report's sites")])
    return central_sites(block)


def diagnostics_part(context: Context, block: BlockData, jobs: list[Job]) -> ReportSection:
    fits, sites, u = featured(jobs), block.data.sites, block.u
    paragraphs = [
        "An extremal coefficient is the number of independent sites that the sites are worth. Under max-stability it "
        "is the same at every level; where it rises, dependence weakens as events grow more extreme."
    ]
    figures: dict[str, str] = {}
    if (group := with_complete_rows(u[joint_sites(context, block)])) is None:
        paragraphs.append(f"Its plot against the level needs {FEW_REPLICATES} rows without gaps, and there are fewer.")
    else:
        caption = f"The extremal coefficient of {described(list(group.columns), block)} against the level"
        figures |= context.figure(
            f"{block.name}-by-level", caption, lambda: plots.coefficient_by_level(group, sites, fits)
        )
    some = u.sample(min(u.shape[1], _MOST_MADOGRAM_SITES), axis=1, random_state=context.config.seed)
    caption = "The extremal coefficient of pairs against their distance"
    caption += f", among {some.shape[1]} sites drawn at random" * (some.shape[1] < u.shape[1])
    figures |= context.figure(
        f"{block.name}-by-distance", caption, lambda: plots.coefficient_by_distance(some, sites, fits)
    )
    return ReportSection("Diagnostics", paragraphs, figures=figures)


def joint_part(context: Context, block: BlockData, jobs: list[Job]) -> ReportSection:
    title, names, settings = (
        "Joint probabilities under the models compared",
        joint_sites(context, block),
        context.config.report,
    )
    if not (fits := featured(jobs)):
        return ReportSection(title, ["There are none, as no fit converged."])
    sites, complete, levels = block.data.sites.select(names), block.u[names].dropna(), np.array(settings.levels)
    cases: list[tuple[float, ...]] = []
    for count in (len(names) if wanted == "all" else wanted for wanted in settings.at_least or [1]):
        chances = [np.asarray(mx.exceedance_probability(fit.model, sites, u=levels, at_least=count)) for fit in fits]
        independent, observed = (
            binom.sf(count - 1, len(names), 1 - levels),
            observed_shares(block.u[names], settings.levels, count),
        )
        cases += zip(repeat(count), levels, *chances, independent, observed)
    table = pd.DataFrame(cases, columns=["at_least", "level", *(fit.label for fit in fits), "independent", "observed"])
    text = (
        f"The probability that, in one block, at least so many of {described(names, block)} lie beyond their own "
        "quantiles at the level given. The models' figures are at their estimates, without the uncertainty of those, "
        "and were not checked against the data. "
        f"Beside them are those of independent sites, and of the ranks in the {len(complete):,} complete rows."
    )
    tables = context.table(f"{block.name}-exceedance", "By model and level", table)
    if len(names) < block.u.shape[1]:
        tables |= context.table(f"{block.name}-exceedance-sites", "Those sites", pd.DataFrame({"site": names}))
    return ReportSection(title, [text], tables)


def observed_shares(u: pd.DataFrame, levels: Sequence[float], count: int) -> np.ndarray:
    """The share of the complete rows in which so many sites exceed each level.

    Ranks keep a misfit of the margins out of it, so it ends at the highest rank.
    """
    complete = u.dropna()
    ranks = np.array(levels) * (len(complete) + 1)
    exceeding = (complete.rank().to_numpy()[..., None] > ranks).sum(axis=1)
    return (exceeding >= count).sum(axis=0) / np.where(ranks < len(complete), len(complete), np.nan)


def described(names: list[str], block: BlockData) -> str:
    if len(names) == block.u.shape[1]:
        return f"the {len(names)} sites"
    return f"{len(names)} sites ({list_some(names)})"
