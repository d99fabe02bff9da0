"""From the table to uniform maxima, for each block size."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.analysis.reading import usable
from maxid_jax.data.blocks.maxima import block_days, block_maxima
from maxid_jax.data.blocks.seasons import parse_months
from maxid_jax.data.record import Record
from maxid_jax.data.steps import YEAR, Step, step_of
from maxid_jax.errors import InputError
from maxid_jax.frames.calendars import Timeline
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.sandwich import checked_lags
from maxid_jax.margins.fit import fit_margins
from maxid_jax.margins.multiscale.result import MultiscaleMargins, fit_multiscale_margins
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.margins.result import Margins
from maxid_jax.margins.threshold.fit import fit_threshold_margins
from maxid_jax.notes import joined
from maxid_jax.selection.pairs import near_and_far_pairs
from maxid_jax.spatial.pairs import select_pairs
from maxid_jax.spatial.sites import Sites
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.inputs import Inputs

FEW_REPLICATES = 20
MOST_JOINT_SITES = 40
# With more sites than this, all pairs would take hours and add nothing.
_MOST_FULLY_PAIRED = 500
_UNITS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year"}


@dataclass(frozen=True)
class BlockData:
    """The maxima, or minima, of one block size.

    Attributes:
        record: The maxima, with their sites and unit.
        margins: None for ranks and uniform data.
        data: The uniform values with their sites and pairs.
        pairs: The keywords of `fit` that give those pairs.
        carried: The `margins=` of a fit to `maxima`; None for a fit to `u`, which takes the margins as known.
        step: What a row stands for.
        dropped: Which blocks were left out for their gaps, in words.
    """

    name: str
    title: str
    record: Record
    margins: Margins | None
    u: pd.DataFrame
    data: Observations
    pairs: dict[str, Any]
    carried: Margins | Literal["ranks"] | None
    step: Step
    dropped: str

    @cached_property
    def maxima(self) -> pd.DataFrame:
        return self.record.frame

    @property
    def contents(self) -> tuple[list[np.ndarray], Sites]:
        """All of the data that a result depends on, for its fingerprint."""
        return [self.maxima.to_numpy(), self.u.to_numpy(), self.record.times], self.data.sites


def block_title(name: str, noun: str) -> str:
    if name == "none":
        return f"{noun.title()} as given"
    return f"{name}-day {noun}" if name.isdecimal() else f"{name.title()} {noun}"


def multiscale_margins(config: Config, inputs: Inputs) -> MultiscaleMargins | None:
    if config.margins.kind != "multiscale":
        return None
    sizes: dict[str, Any] = {} if config.margins.blocks is None else {"blocks": config.margins.blocks}
    with _naming("Multi-scale margins"):
        return fit_multiscale_margins(inputs.table, **config.blocks.model_dump(exclude={"sizes"}), **sizes)


def prepare_block(
    name: str, config: Config, inputs: Inputs, multiscale: MultiscaleMargins | None, notes: Notes
) -> BlockData:
    """Also refuses, before any long work, what would make every model's fit fail."""
    title, settings = block_title(name, config.noun), config.margins
    with _naming(title):
        maxima = inputs.uniform.get(name)
        if maxima is None:
            maxima = block_maxima(inputs.table, name, **config.blocks.model_dump(exclude={"sizes"}))
        maxima, left_out = usable(maxima, config.noun)
        for note in left_out:
            notes.note(f"{title}: {note[0].lower()}{note[1:]}")
        sites = inputs.sites.select(list(maxima.columns))
        pairs = pair_options(config) | _own_pairs(config, sites, len(maxima), title, notes)
        # Too many pairs are refused at once, not after the margins.
        select_pairs(sites, **{key: value for key, value in pairs.items() if key != "censor"})
        margins: Margins | None = None if multiscale is None else multiscale.for_block(name)
        if settings.kind in ("gev", "threshold"):
            fit = fit_margins if settings.kind == "gev" else fit_threshold_margins
            options: dict[str, Any] = settings.fit_options() | {"time_covariates": inputs.time_covariates}
            margins = fit(maxima, sites, minima=config.blocks.minima, **options)
        if margins is not None:
            u = margins.to_uniform(maxima, outside=settings.outside)
        else:
            u = rank_transform(maxima, minima=config.blocks.minima) if settings.kind == "ranks" else maxima
        data = Observations.of(u, sites, **pairs)
        data.require_fittable(0)
        checked_lags(config.lags_for(name), len(u))
    carried = _carried(config, maxima, margins, title, notes)
    record = Record.of(maxima, sites, inputs.time_covariates, inputs.unit, config.blocks.minima)
    step = step_of(maxima.index)
    if name != "none" or step != YEAR:
        noun = step.noun if name == "none" else _UNITS.get(name, f"{name}-day block")
        step = Step(noun, _per_year(name, config, inputs, margins), step.close)
    return BlockData(name, title, record, margins, u, data, pairs, carried, step, maxima.attrs.get("dropped", ""))


def _own_pairs(config: Config, sites: Sites, rows: int, title: str, notes: Notes) -> dict[str, sparse.csr_array]:
    """For many sites, and no word from the user: near pairs for the smoothness, and far ones for the range."""
    if len(sites) <= _MOST_FULLY_PAIRED or config.fit.cutoff or config.fit.neighbours or config.fit.random_pairs:
        return {}
    pairs = near_and_far_pairs(sites, rows, config.seed)
    notes.note(
        f"{title}: of the pairs of {len(sites):,} sites the fits use {len(pairs):,}, near and far, weighted so that "
        "each scale of distance counts alike. For others, give cutoff, neighbours or random_pairs."
    )
    upper = sparse.csr_array((pairs.weight, (pairs.first, pairs.second)), shape=(len(sites),) * 2)
    return {"weights": upper + upper.T}


def _carried(
    config: Config, maxima: pd.DataFrame, margins: Margins | None, title: str, notes: Notes
) -> Margins | Literal["ranks"] | None:
    settings = config.margins
    if settings.one_step or settings.carry_uncertainty:
        return margins or "ranks"
    if settings.carry_uncertainty is False or settings.kind == "uniform":
        return None
    try:
        if margins is not None and settings.outside != "raise":
            margins.to_uniform(maxima)
    except InputError as reason:
        cause = str(reason).partition(". ")[0].removesuffix(".")
        notes.warn(f"{title}: The standard errors take the margins as known, and may be too small. {cause}.")
        return None
    return margins or "ranks"


def _per_year(name: str, config: Config, inputs: Inputs, margins: Margins | None) -> float | None:
    """A year has only the months that the records have."""
    if margins is not None and margins.blocks_per_year:
        return margins.blocks_per_year
    if name == "none" or (timeline := Timeline.of(inputs.table.index)) is None:
        return None
    if name == "yearly":
        return 1.0
    months = set(parse_months(config.blocks.months))
    seen = set((timeline.month[inputs.table.notna().any(axis=1).to_numpy()] % 12 + 1).tolist())
    share = len(months & seen) / len(months) if np.ptp(timeline.month) >= 12 else 1.0
    year = share * block_days("yearly", months=config.blocks.months) / block_days(name, months=config.blocks.months)
    return round(year) if name == "monthly" else year


def central_sites(block: BlockData) -> list[str]:
    """All the sites, or if they are many, those nearest to the middle."""
    coords = block.data.sites.coords
    nearest = np.argsort(np.linalg.norm(coords - coords.mean(axis=0), axis=1), kind="stable")
    return list(block.u.columns[np.sort(nearest[:MOST_JOINT_SITES])])


def with_complete_rows(u: pd.DataFrame) -> pd.DataFrame | None:
    """Without the sites that have most gaps, until enough rows are complete; None if no two sites have that many."""
    wanted = max(FEW_REPLICATES, min(len(u) // 2, 100))
    fullest = u.count().sort_values(ascending=False, kind="stable").index
    kept = fullest[u[fullest].notna().cummin(axis=1).sum().to_numpy() >= wanted]
    return u.loc[:, u.columns.isin(kept)] if len(kept) >= 2 else None


def pair_options(config: Config) -> dict[str, Any]:
    """The keywords that choose a likelihood's terms."""
    return {"seed": config.seed, **config.fit.model_dump(include={"cutoff", "neighbours", "random_pairs", "censor"})}


@contextmanager
def _naming(subject: str) -> Iterator[None]:
    try:
        with about(subject):
            yield
    except InputError as error:
        raise InputError(joined("error", f"{subject}:", *error.args)) from None
