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
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.context import Context
from maxid_jax.errors import list_some
from maxid_jax.inference.result import Fit
from maxid_jax.workflows.blocks import FEW_REPLICATES, BlockData, central_sites, with_complete_rows
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.verdict import is_max_stable, ranked

_MOST_MADOGRAM_SITES = 100


def featured(jobs: list[Job]) -> list[Fit]:
    """The best fit, and the best that differs from it in being max-stable."""
    fits = ranked(jobs)
    return fits[:1] + [fit for fit in fits if is_max_stable(fit) != is_max_stable(fits[0])][:1]


def joint_sites(question: Question, block: BlockData) -> list[str]:
    """Those of the event that was asked for; or if none was, the central ones."""
    if question.joint_sites or question.at_least:
        return list(question.sites_among(block.record.sites).labels)
    return central_sites(block)


def diagnostics_part(
    context: Context, question: Question, block: BlockData, jobs: list[Job], seed: int
) -> ReportSection:
    fits, sites, u = featured(jobs), block.data.sites, block.u
    paragraphs = [
        "An extremal coefficient is the number of independent sites that the sites are worth. Under max-stability it "
        "is the same at every level; where it rises, dependence weakens as events grow more extreme."
    ]
    figures: dict[str, str] = {}
    names = joint_sites(question, block) if question.joint_sites else central_sites(block)
    if (group := with_complete_rows(u[names])) is None:
        paragraphs.append(f"Its plot against the level needs {block.step.counted(FEW_REPLICATES)} without gaps.")
    else:
        caption = f"The extremal coefficient of {described(list(group.columns), block)} against the level"
        figures |= context.figure("by-level", caption, lambda: plots.coefficient_by_level(group, sites, fits))
    some = u.sample(min(u.shape[1], _MOST_MADOGRAM_SITES), axis=1, random_state=seed)
    caption = "The extremal coefficient of pairs against their distance"
    caption += f", among {some.shape[1]} sites drawn at random" * (some.shape[1] < u.shape[1])
    figures |= context.figure("by-distance", caption, lambda: plots.coefficient_by_distance(some, sites, fits))
    return ReportSection("Diagnostics", paragraphs, figures=figures)


def joint_part(context: Context, question: Question, block: BlockData, jobs: list[Job]) -> ReportSection:
    title, names = "Joint probabilities under the models compared", joint_sites(question, block)
    if not (fits := featured(jobs)):
        return ReportSection(title, ["There are none, as no fit converged."])
    sites, complete, levels = block.data.sites.select(names), block.u[names].dropna(), np.array(question.u)
    cases: list[tuple[float, ...]] = []
    for count in question.counts(len(names)) if question.at_least else [1]:
        chances = [np.asarray(mx.exceedance_probability(fit.model, sites, u=levels, at_least=count)) for fit in fits]
        independent, observed = (
            binom.sf(count - 1, len(names), 1 - levels),
            _observed_shares(block.u[names], question.u, count),
        )
        cases += zip(repeat(count), levels, *chances, independent, observed)
    table = pd.DataFrame(cases, columns=["at_least", "level", *(fit.label for fit in fits), "independent", "observed"])
    text = (
        f"The probability that, in one {block.step.noun}, at least so many of {described(names, block)} lie beyond "
        "their own quantiles at the level given. The models' figures are at their estimates, without the uncertainty "
        "of those, and were not checked against the data. Beside them are those of independent sites, and of the "
        f"ranks in the {block.step.counted(len(complete))} without gaps."
    )
    tables = context.table("exceedance", "By model and level", table)
    if len(names) < block.u.shape[1]:
        tables |= context.table("exceedance-sites", "Those sites", pd.DataFrame({"site": names}))
    return ReportSection(title, [text], tables)


def described(names: list[str], block: BlockData) -> str:
    if len(names) == block.u.shape[1]:
        return f"the {len(names)} sites"
    return f"{len(names)} sites ({list_some(names)})"


def _observed_shares(u: pd.DataFrame, levels: Sequence[float], count: int) -> np.ndarray:
    """The share of the complete rows in which so many sites exceed each level.

    Ranks keep a misfit of the margins out of it, so it ends at the highest rank.
    """
    complete = u.dropna()
    ranks = np.array(levels) * (len(complete) + 1)
    exceeding = (complete.rank().to_numpy()[..., None] > ranks).sum(axis=1)
    return (exceeding >= count).sum(axis=0) / np.where(ranks < len(complete), len(complete), np.nan)
