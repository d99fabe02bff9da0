"""One GEV law for several block sizes: maxima of b base blocks follow G^(b * extremal index)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.arrays import Floats, Indices
from maxid_jax.data.blocks.maxima import block_days, block_maxima, parse_block
from maxid_jax.data.blocks.seasons import Months, parse_months
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.floors import Floors, levels_of
from maxid_jax.margins.gev import likelihood as gev
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.multiscale.search import FEWEST_GROUPS, Powers, floor_levels, jackknife_sandwich, search
from maxid_jax.margins.reporting import Reported, natural_tables, notes_by_site, side_by_side, warn_of
from maxid_jax.margins.rounding.result import Resolution, Rounding, floors_between_steps, widths_of
from maxid_jax.margins.sitewise.result import SiteMargins, site_fields
from maxid_jax.margins.sitewise.search import Standardised, verdict
from maxid_jax.margins.tables import Names, Table, labels_of, match_columns, require_samples
from maxid_jax.notes import Note
from maxid_jax.saving import Fields
from maxid_jax.spatial.matching import column_names

Block: TypeAlias = str | int
Series: TypeAlias = "Table | Mapping[str, Table] | Mapping[int, Table]"

_MOST_GROUPS = 50
_ON_BOUND = Note("at_boundary", "the extremal index is held at its bound 1, and has no standard error")
_TOO_SHORT = f"there are no standard errors: they need data in at least {FEWEST_GROUPS} of the longest blocks"


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleMargins(Reported):
    """The multi-scale model, from `fit_multiscale_margins`. `for_block` gives ordinary margins.

    `estimates` has, for each site, the shortest block's location, log scale and shape, and the log extremal index.
    `floors` has an entry for each block, where the data have a pile.
    """

    names: Names
    blocks: tuple[Block, ...]
    months: tuple[int, ...] | None
    coverage: float
    estimates: Floats
    covariances: Floats
    counts: NDArray[np.int64]
    logliks: Floats
    at_optimum: NDArray[np.bool_]
    remarks: tuple[str, ...]
    degrees_of_freedom: Floats
    floors: tuple[Floors, ...] | None = None
    minima: bool = False
    rounding: Rounding | None = None

    @property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.names, len(self.estimates))

    @property
    def params(self) -> pd.DataFrame:
        """`loc`, `scale` and `shape` of the shortest block, and `extremal_index`, by site."""
        return natural_tables(pd.Index(self.labels, name="site"), self.estimates, self.covariances, Powers(np.ones(1)))[
            0
        ]

    @property
    def stderr(self) -> pd.DataFrame:
        """Sandwich standard errors of `params`."""
        errors = natural_tables(
            pd.Index(self.labels, name="site"), self.estimates, self.covariances, Powers(np.ones(1))
        )[1]
        return errors.where(errors > 0)

    @property
    def converged(self) -> bool:
        """Whether every site's estimate is a checked optimum."""
        return bool(self.at_optimum.all())

    @property
    def status(self) -> pd.DataFrame:
        """For each site: its number of the shortest blocks, composite `loglik`, `converged` and a `note`."""
        return self.for_block(self.blocks[0]).status.assign(loglik=self.logliks)

    @property
    def notes(self) -> tuple[Note, ...]:
        return notes_by_site(self.labels, self.remarks) + self.for_block(self.blocks[0]).pile_notes

    def summary(self) -> pd.DataFrame:
        return side_by_side(self.params, self.stderr).assign(converged=self.at_optimum)

    def for_block(self, block: Block) -> SiteMargins:
        """The margins of maxima over `block`: a name or a length in days, fitted or not."""
        size = block_days(block, months=self.months) / block_days(self.blocks[0], months=self.months)
        if size < 1:
            raise InputError(f"The block {block!r} is shorter than the shortest that was fitted, {self.blocks[0]!r}.")
        signs = np.array([-1.0 if self.minima else 1.0, 1.0, 1.0, 1.0])
        base, shape = (self.estimates * signs)[:, :3], self.estimates[:, 2]
        log_power = (np.log(size) + self.estimates[:, 3]) * (size > 1)
        estimates = np.column_stack([gev.unreduced(log_power, base), base[:, 1] + shape * log_power, shape])
        jacobian = np.tile(np.eye(3, 4), (len(base), 1, 1))
        if size > 1:
            jacobian[:, 0] = np.column_stack([gev.unreduced_gradient(log_power, base), np.exp(estimates[:, 1])])
            jacobian[:, 1, 2], jacobian[:, 1, 3] = log_power, shape
        kind, jacobian = parse_block(block), jacobian * signs * signs[:3, None]
        days = [block_days(one, months=self.months) for one in (block, *self.blocks)]
        nearest = np.abs(np.log(days[1:]) - np.log(days[0])).argmin()
        return SiteMargins(
            self.names,
            estimates * signs[:3],
            jacobian @ self.covariances @ jacobian.mT,
            self.counts[:, self.blocks.index(kind)] if kind in self.blocks else np.zeros(len(base), dtype=np.int64),
            np.full(len(base), np.nan),
            self.at_optimum,
            self.remarks,
            f"multi-scale model, block {kind}",
            self.degrees_of_freedom,
            floors=self.floors[nearest] if self.floors else None,
            minima=self.minima,
            rounding=self.rounding,
        )

    def refit(self, data: Series, *, warn: bool = True) -> "MultiscaleMargins":
        """The same model fitted to other data."""
        given = self.rounding is not None and self.rounding.given
        margins = _fit(data, self.blocks, self.months, self.coverage, self.minima, self.rounding if given else "auto")
        warn_of(margins.notes if warn else ())
        return margins

    def _title(self) -> str:
        blocks = list_some(self.blocks)
        sites = f"{'of minima ' * self.minima}at {len(self.estimates)} sites"
        return f"Multi-scale GEV margins {sites} ({blocks}); {self.at_optimum.sum()} converged"

    def _fields(self) -> Fields:
        return {"kind": "multiscale", **site_fields(vars(self))}


def fit_multiscale_margins(
    data: Series,
    *,
    months: Months = None,
    blocks: Sequence[Block] = ("daily", "weekly", "monthly", "yearly"),
    coverage: float = 0.8,
    minima: bool = False,
    resolution: Resolution = "auto",
) -> MultiscaleMargins:
    """Fit each site's maxima at several block sizes together, as Huser, Opitz and Thibaud do.

    Maxima of the shortest block follow a GEV law G, and those of b times its length G^(b * extremal index), with an
    index in (0, 1]. All sizes cover the same days, so the sandwich sums the scores within each of the longest blocks.
    At a site with a pile, such as dry days, only the highest 30% of the other values are left uncensored.

    Args:
        data: A dated table, which goes through `block_maxima`; or a mapping from block to its maxima.
        months: The season that the maxima are taken over.
        blocks: The block sizes, for a table.
        coverage: The share of a block that must be observed, for a table.
        minima: Whether low values are the extremes.
        resolution: The step to which the values were rounded, as for `fit_margins`.

    Returns:
        The model, whose `for_block` gives ordinary margins.

    Examples:
        >>> days = pd.date_range("2001-01-01", "2020-12-31")
        >>> daily = pd.DataFrame({"a": np.random.default_rng(1).gumbel(10, 2, len(days))}, index=days)
        >>> yearly = mx.fit_multiscale_margins(daily).for_block("yearly")
        >>> round(yearly.params.loc["a", "loc"])
        22
    """
    margins = _fit(data, blocks, months, coverage, bool(minima), resolution)
    warn_of(margins.notes)
    return margins


def _fit(
    data: Series,
    blocks: Sequence[Block],
    months: Months,
    coverage: float,
    minima: bool,
    resolution: Resolution | Rounding,
) -> MultiscaleMargins:
    season = None if months is None else tuple(parse_months(months))
    tables = _maxima_by_block(data, blocks, season, coverage, minima)
    frames = list(tables.values())
    names, count = column_names(frames[0]), frames[0].shape[1]
    labels = labels_of(names, count)
    parts = []
    for block, frame in tables.items():
        if frame.shape[1] != count:
            raise InputError(f"The maxima of block {block!r} have {frame.shape[1]} sites, and the shortest {count}.")
        parts.append(frame.to_numpy()[:, np.argsort(match_columns(frame, names, count))])
    require_samples(parts[0], labels)
    counts = np.column_stack([np.isfinite(part).sum(axis=0) for part in parts])
    if lacking := [repr(labels[site]) for site in np.flatnonzero(counts[:, 1:].sum(axis=1) == 0)]:
        raise InputError(f"Site {list_some(lacking)} has no maximum of a longer block, and so no extremal index.")

    values = np.concatenate(parts)
    days = np.repeat([block_days(block, months=season) for block in tables], [len(part) for part in parts])
    levels, sign = floor_levels(parts), -1.0 if minima else 1.0
    rounding = resolution if isinstance(resolution, Rounding) else Rounding.of(sign * parts[0], labels, resolution)
    floors = [Floors.of_bulk(levels, part) if np.isfinite(levels).any() else None for part in parts]
    floors = [
        floors_between_steps(one, sign * part, rounding, minima, found=False)
        for one, part in zip(floors, parts, strict=True)
    ]
    levels = levels_of(floors[0], count)
    widths = np.concatenate([widths_of(rounding, sign * part) + np.zeros(part.shape) for part in parts]).T
    scaled = Standardised.of(values.T, Powers(days / days[0]), levels, widths=widths)
    likelihoods = scaled.likelihoods
    params, _, converged = search(likelihoods, len(parts[0]))
    on_bound = params[:, 3] == 0
    groups = _groups(tables, season)
    covariances, groups_seen = jackknife_sandwich(likelihoods, params, on_bound, groups, np.flatnonzero(converged))

    estimates, seen = scaled.restore(params), CensoredLaw(likelihoods.law, levels[:, None], width=widths)
    signs = replace(seen, minima=minima).signs
    notes = tuple(
        _clauses(verdict(shape, found), _ON_BOUND if bound else "", _TOO_SHORT * int(found and short))
        for shape, found, bound, short in zip(
            params[:, 2], converged, on_bound, groups_seen < FEWEST_GROUPS, strict=True
        )
    )
    return MultiscaleMargins(
        names,
        tuple(tables),
        season,
        float(coverage),
        estimates * signs,
        scaled.restore_covariances(covariances) * signs * signs[:, None],
        counts,
        seen.log_density(values.T, estimates[:, None]).sum(axis=1),
        converged,
        notes,
        groups_seen.astype(np.float64) - 1,
        tuple(filter(None, floors)) or None,
        minima,
        rounding,
    )


def _clauses(*remarks: str) -> str:
    kept = [remark for remark in remarks if remark]
    return Note(getattr(kept[0], "kind", "short_record"), "; ".join(kept)) if kept else ""


def _maxima_by_block(
    data: Series, blocks: Sequence[Block], months: Months, coverage: float, minima: bool
) -> dict[Block, pd.DataFrame]:
    """Shortest block first, and negated for minima."""
    sign = -1 if minima else 1
    if isinstance(data, Mapping):
        tables = {parse_block(str(block)): sign * as_frame(table) for block, table in data.items()}
    else:
        kinds = [parse_block(block) for block in ([blocks] if isinstance(blocks, str | int) else blocks)]
        frame = sign * as_frame(data)
        tables = {kind: block_maxima(frame, kind, months=months, coverage=coverage) for kind in kinds}
    lengths = {block: block_days(block, months=months) for block in tables}
    if len(tables) < 2 or len(set(lengths.values())) < len(tables):
        raise InputError(f"The multi-scale model needs two or more blocks of different lengths; got {list(tables)}.")
    tables = {block: tables[block] for block in sorted(tables, key=lengths.__getitem__)}
    shortest = next(iter(tables))
    if months is None and "yearly" in tables and (timeline := Timeline.of(tables[shortest].index)) is not None:
        seen = np.unique(timeline.month % 12) + 1
        if len(seen) < 12 and lengths[shortest] <= 30:
            raise InputError(f"The maxima cover only the months {seen.tolist()}. Give months, for a year's length.")
    return tables


def _groups(tables: Mapping[Block, pd.DataFrame], months: Months) -> Indices:
    """For every maximum, the stretch of time that it starts in: one or a few of the longest blocks."""
    timelines = [Timeline.of(frame.index) for frame in tables.values()]
    if all(timelines):
        first_days = [timeline.day for timeline in timelines if timeline]
    else:
        # Without dates the blocks can only be lined up if none was dropped.
        lengths = [block_days(block, months=months) for block in tables]
        spans = [length * len(frame) for length, frame in zip(lengths, tables.values(), strict=True)]
        if np.ptp(spans) > lengths[-1] + 0.02 * spans[0]:
            raise InputError(f"Without dates the blocks must cover the same days, but they span {spans}. Give dates.")
        first_days = [length * np.arange(len(frame)) for length, frame in zip(lengths, tables.values(), strict=True)]
    edges = np.unique(first_days[-1])
    every_day = np.concatenate(first_days)
    # Data in a longest block that was dropped for its gaps still form a group of their own.
    block = np.searchsorted(edges, every_day, side="right") - 1
    longest = list(tables)[-1]
    cycle = {"yearly": 366, "monthly": 31}.get(str(longest), block_days(longest))
    beyond = (every_day - edges[np.maximum(block, 0)]) // cycle
    groups = np.unique(np.column_stack([block, beyond]), axis=0, return_inverse=True)[1].ravel()
    return groups // -(-(groups.max() + 1) // _MOST_GROUPS)
