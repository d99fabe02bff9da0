"""Sites, pairs and values on a map."""

import warnings
from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection
from matplotlib.colors import Normalize

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.frames import as_frame
from maxid_jax.frames.calendars import show_date
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.margins.surface.result import FormulaMargins
from maxid_jax.margins.tables import Table
from maxid_jax.plots import style
from maxid_jax.plots.marginal import return_level_table
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.matching import match_sites, require_sites
from maxid_jax.spatial.pairs import Pairs, select_pairs
from maxid_jax.spatial.sites import Sites

_MOST_NAMES = 60
# More lines than this on one map run together.
_MOST_LINES, _NEAREST_DRAWN = 200, 3
_MOST_PANELS = 16
_GRID_SIDE = 60
_LONGEST_SIDE = 5_000
# The most cells of a grid for each that holds a site.
_SPARSEST = 30


def site_map(
    sites: Sites | object,
    *,
    cutoff: float | None = None,
    neighbours: int | None = None,
    names: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sites, joined where `cutoff` or `neighbours` would pair them; or a fit's sites and pairs.

    Args:
        sites: Sites, or a fit.
        cutoff: Join the sites that are closer than this.
        neighbours: Join each site to this many nearest.
        names: Whether to write the names; by default, for up to 60 sites.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> ax = mx.plots.site_map(mx.Sites.from_xy([[0, 0], [1, 0], [0, 2]], ["A", "B", "C"]), cutoff=1.5)
    """
    source = getattr(sites, "data", sites)
    sites, pairs = cast(Sites, getattr(source, "sites", source)), getattr(source, "pairs", None)
    require_sites(sites)
    if cutoff is not None or neighbours is not None:
        pairs = select_pairs(sites, cutoff=cutoff, neighbours=neighbours)
    ax, places = style.axes(ax, (5.2, 4.6)), _places(sites)
    title = f"{len(sites):,} sites"
    if pairs is not None:
        drawn = _legible(pairs, len(sites))
        title += f", {len(pairs):,} pairs" + f"\n(only each site's {_NEAREST_DRAWN} shortest are drawn)" * (
            not drawn.all()
        )
        segments = np.stack([places[pairs.first[drawn]], places[pairs.second[drawn]]], axis=1)
        lines = LineCollection(list(segments), color=style.COLOURS[5], linewidth=0.6, alpha=0.7)
        ax.add_collection(lines).set_rasterized(len(segments) > 2000)
    ax.scatter(places[:, 0], places[:, 1], s=min(24, 4000 / len(sites)), color=style.COLOURS[0], zorder=3)
    if sites.names is not None and (len(sites) <= _MOST_NAMES if names is None else names):
        for name, place in zip(sites.labels, places, strict=True):
            ax.annotate(style.literal(name), tuple(place), (3, 3), textcoords="offset points", fontsize="x-small")
    ax.set_title(title, fontsize="medium")
    return _as_map(ax, sites)


def _legible(pairs: Pairs, sites: int) -> Flags:
    """Which pairs to draw: all if they are few, and else each site's shortest."""
    if len(pairs) <= max(_MOST_LINES, _NEAREST_DRAWN * sites):
        return np.ones(len(pairs), dtype=bool)
    lengths = pd.Series(np.tile(pairs.distance, 2))
    ranks = lengths.groupby(np.concatenate([pairs.first, pairs.second])).rank(method="first")
    return (ranks.to_numpy().reshape(2, -1) <= _NEAREST_DRAWN).any(axis=0)


def field(
    values: Table, sites: Sites | None = None, *, label: str = "Value", ax: style.Panels = None
) -> Axes | np.ndarray:
    """A value for each site, such as a row of `simulate`: as an image on a grid, masked or not, and else as dots.

    Args:
        values: A value for each site, or a table of up to 16 rows, or an xarray grid with up to 16 layers. Each row
            or layer gets a panel, on one colour scale.
        sites: Where the values are. An xarray object knows that itself.
        label: The name of the colour scale. That of an xarray object is its name and units.
        ax: The axes to draw on, one for each panel.

    Returns:
        The axes, or an array of them for a table.

    Examples:
        >>> sites = mx.Sites.from_xy([[0, 0], [1, 0], [0, 1]])
        >>> ax = mx.plots.field([3.0, 5.0, 4.0], sites, label="Gust (m/s)")
    """
    single, shape, titles = np.ndim(values) == 1, None, []
    if (grid := Grid.of(values)) is not None:
        frame, shape = as_frame(values).reindex(columns=grid.cells.ravel()), grid.cells.shape
        table, sites, single = frame.to_numpy(), grid.sites(), np.ndim(values) == 2
        label = style.with_unit(grid.name or label, grid.units) if label == "Value" else label
        titles = [] if single else [_title(frame.index.names, row) for row in frame.index[:_MOST_PANELS]]
    elif sites is None:
        raise InputError("Give the sites of these values; only an xarray grid knows its own.")
    else:
        rows = values.to_frame().T if isinstance(values, pd.Series) else np.asarray(values)[None] if single else values
        table, sites = match_sites(rows, sites)
    if not 1 <= len(table) <= _MOST_PANELS or not np.isfinite(table).any():
        raise InputError(f"Give 1 to {_MOST_PANELS} rows of values, not all missing; got {len(table)} rows.")
    axes = np.array([style.axes(ax, (5.6, 4.4))]) if single else style.panels(ax, len(table), size=(3.2, 2.8))
    scale = Normalize(*np.quantile(table[np.isfinite(table)], [0, 1]))
    for row, one in zip(table, axes, strict=True):
        drawn = _draw_values(one, sites, row, scale, shape)
        _as_map(one, sites)
    for title, one in zip(titles, axes, strict=False):
        one.set_title(title, fontsize="medium")
    axes[0].figure.colorbar(drawn, ax=list(axes), label=style.literal(label), shrink=0.85)
    return axes[0] if single else axes


def return_level_map(
    margins: Margins,
    period: float,
    sites: Sites | None = None,
    *,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of return levels.

    Args:
        margins: Fitted margins.
        period: One return period, in blocks, or in years with `blocks_per_year`.
        sites: Where to draw. By default a grid's own cells; or, for margins that are pooled over space or depend on
            the coordinates alone, the box around the fitted sites.
        time: With a trend, when the map holds; by default the last time that was fitted.
        time_covariates: The covariates at that time.
        blocks_per_year: How many independent blocks make a year.
        unit: The data's unit, for the colour scale.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(12, 2)))
        >>> maxima = np.random.default_rng(1).gumbel(20 + 10 * sites.coords[:, 0], 3, (30, 12))
        >>> ax = mx.plots.return_level_map(mx.fit_margins(maxima, sites, loc="~ x + y"), 50, unit="mm")
    """
    if np.ndim(period):
        raise InputError(f"A map shows one return period; got {period!r}.")
    grid, fitted = getattr(margins, "grid", None) if sites is None else None, None
    if sites is None and grid is None:
        if not isinstance(margins, FormulaMargins):
            raise InputError("Margins that were fitted site by site have no coordinates. Give sites.")
        sites, coordinates = margins.sites, {"x", "y"} if margins.sites.lonlat is None else {"lon", "lat"}
        everywhere = margins.model.variables <= coordinates | set(margins.model.times)
        if everywhere and _spans_a_plane(sites) and _lattice(_places(sites)) is None:
            sites, fitted = _grid_around(sites), _places(sites)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if fitted is not None else "default", ".* is far from all fitted sites")
        table = return_level_table(
            margins, period, sites, time=time, time_covariates=time_covariates, blocks_per_year=blocks_per_year
        )
    name = f"{period:g}-{'year' if blocks_per_year or margins.blocks_per_year else 'block'} return level"
    name += f" at time {table['time'].iloc[0]:.6g}" if "time" in table else ""
    unit, ax = unit or (grid and grid.units), style.axes(ax, (5.6, 4.4))
    levels = table["level"].to_numpy() if grid is None else grid.array(table.set_index("site")["level"])
    field(levels, sites, label=f"{name} ({unit})" if unit else name, ax=ax)
    if fitted is not None:
        ax.scatter(fitted[:, 0], fitted[:, 1], min(18, 2000 / len(fitted)), "white", edgecolors="black", linewidths=0.6)
    return ax


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else show_date(value)


def _title(names: Sequence[Hashable], row: object) -> str:
    parts = zip(names, row if isinstance(row, tuple) else (row,), strict=False)
    return style.literal(
        ", ".join(value if isinstance(value, str) else f"{name or 'layer'} {_shown(value)}" for name, value in parts)
    )


def _places(sites: Sites) -> Floats:
    """East and north on the page. Sites on both sides of the date line stay together."""
    if sites.lonlat is None:
        return np.pad(sites.coords, ((0, 0), (0, 1)))[:, :2]
    east, north = sites.lonlat.T
    return np.column_stack([east % 360 if np.ptp(east % 360) < np.ptp(east) - 1e-6 else east, north])


def _spans_a_plane(sites: Sites) -> bool:
    return bool(np.ptp(_places(sites), axis=0).all()) and (sites.lonlat is not None or sites.coords.shape[1] == 2)


def _grid_around(sites: Sites) -> Sites:
    places = _places(sites)
    grid = np.stack(np.meshgrid(*np.linspace(places.min(axis=0), places.max(axis=0), _GRID_SIDE).T), axis=-1)
    return Sites.from_xy(grid.reshape(-1, 2)) if sites.lonlat is None else Sites.from_lonlat(*grid.reshape(-1, 2).T)


def _lattice(places: Floats, *, known: bool = False) -> list[tuple[Floats, Indices]] | None:
    """Each axis's values and each site's position along it, if the sites are cells of a grid, masked or not."""
    axes = [np.unique(axis.round(9), return_inverse=True) for axis in places.T]
    counts = [len(values) for values, _ in axes]
    # Scattered sites have a coordinate each, and cells share theirs.
    if known:
        return axes if min(counts) > 1 and counts[0] * counts[1] <= len(places) else None
    if min(counts) <= 3 or 2 * max(counts) > len(places) or len(np.unique(places, axis=0)) < len(places):
        return None
    for which, (values, positions) in enumerate(axes):
        # A mask may take out whole rows and columns, which their neighbours must not cover.
        steps = np.round(np.diff(values) / np.diff(values).min(), 2)
        if (steps == steps.round()).all() and steps.sum() < _LONGEST_SIDE:
            ranks = np.append(0, steps.cumsum()).astype(np.intp)
            axes[which] = np.linspace(values[0], values[-1], ranks[-1] + 1), ranks[positions]
        elif counts[0] * counts[1] > 3 * len(places):
            return None
    return axes if len(axes[0][0]) * len(axes[1][0]) <= _SPARSEST * len(places) else None


def _draw_values(ax: Axes, sites: Sites, values: Floats, scale: Normalize, shape: tuple[int, ...] | None) -> Collection:
    places = _places(sites)
    if (axes := _lattice(places, known=shape is not None)) is not None:
        (east, column), (north, row) = axes
        image: Floats = np.full((len(north), len(east)), np.nan)
        image[row, column] = values
    elif shape is not None and min(shape) > 1:
        east, north, image = (one.reshape(shape) for one in (*places.T, values))
    else:
        size = np.clip(6000 / len(sites), 4, 90)
        return ax.scatter(
            places[:, 0], places[:, 1], size, values, norm=scale, cmap=style.COLOUR_MAP, lw=0, rasterized=size < 5
        )
    with warnings.catch_warnings():
        # The rows of a rotated grid bend, and matplotlib doubts cell edges that are right all the same.
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
        return ax.pcolormesh(east, north, image, norm=scale, cmap=style.COLOUR_MAP, shading="nearest", rasterized=True)


def _as_map(ax: Axes, sites: Sites) -> Axes:
    ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    if sites.lonlat is None:
        ax.set(xlabel="x (coordinate units)", ylabel="y (coordinate units)")
    aspect = 1.0 if sites.lonlat is None else 1 / max(np.cos(np.radians(sites.lonlat[:, 1].mean())), 0.1)
    width, height = np.ptp(_places(sites), axis=0) * [1, aspect]
    # Sites along a line would shrink the box to a sliver.
    ax.set_aspect(aspect, adjustable="box" if width < 4 * height < 16 * width else "datalim")
    return ax
