"""From the table to uniform maxima, for each block size."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.data.blocks import block_maxima
from maxid_jax.errors import InputError, list_some
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.sandwich import checked_lags
from maxid_jax.margins.fit import fit_margins
from maxid_jax.margins.multiscale import MultiscaleMargins, fit_multiscale_margins
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.margins.result import Margins
from maxid_jax.margins.tables import FEWEST_MAXIMA
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.inputs import Inputs
from maxid_jax.workflows.notes import Notes, about

FEW_REPLICATES = 20
MOST_JOINT_SITES = 40


@dataclass(frozen=True)
class Block:
    """The maxima of one block size. `data` has their sites and pairs; `margins` is None for ranks and uniform data."""

    name: str
    maxima: pd.DataFrame
    margins: Margins | None
    u: pd.DataFrame
    data: Observations

    @property
    def title(self) -> str:
        return block_title(self.name)


def block_title(name: str) -> str:
    return (
        "Maxima as given" if name == "none" else f"{name}-day maxima" if name.isdecimal() else f"{name.title()} maxima"
    )


def multiscale_margins(config: Config, inputs: Inputs) -> MultiscaleMargins | None:
    if config.margins.kind != "multiscale":
        return None
    sizes: dict[str, Any] = {} if config.margins.blocks is None else {"blocks": config.margins.blocks}
    with _naming("Multi-scale margins"):
        return fit_multiscale_margins(
            inputs.table, months=config.blocks.months, coverage=config.blocks.coverage, **sizes
        )


def prepare_block(
    name: str, config: Config, inputs: Inputs, multiscale: MultiscaleMargins | None, notes: Notes
) -> Block:
    """Also refuses, before any long work, what would make every model's fit fail."""
    with _naming(block_title(name)):
        maxima = block_maxima(inputs.table, name, months=config.blocks.months, coverage=config.blocks.coverage)
        short = maxima.count() < FEWEST_MAXIMA
        if (~short).sum() < 2:
            raise InputError(
                f"Too few replicates: a fit needs 2 sites with {FEWEST_MAXIMA} maxima each, and there are "
                f"{len(maxima)} rows, of which site {maxima.count().idxmin()!r} has {maxima.count().min()}."
            )
        if short.any():
            notes.note(
                f"{block_title(name)}: site {list_some(map(repr, maxima.columns[short]), 50)} is left out, "
                f"having fewer than {FEWEST_MAXIMA} maxima."
            )
            maxima = maxima.loc[:, ~short].dropna(how="all")
        settings, margins = config.margins, None if multiscale is None else multiscale.for_block(name)
        if settings.kind == "gev":
            formulas = settings.model_dump(include={"loc", "scale", "shape"})
            margins = fit_margins(maxima, inputs.sites, time_covariates=inputs.time_covariates, **formulas)
        if margins is not None:
            u = margins.to_uniform(maxima, outside=settings.outside)
        else:
            u = rank_transform(maxima) if settings.kind == "ranks" else maxima
        data = Observations.of(u, inputs.sites, **pair_options(config))
        data.require_fittable(0)
        checked_lags(config.lags_for(name), len(u))
    return Block(name, maxima, margins, u, data)


def central_sites(block: Block) -> list[str]:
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
        raise InputError(f"{subject}: {error}") from None
