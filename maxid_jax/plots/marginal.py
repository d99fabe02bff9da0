"""The fit of the margins: QQ plots, return levels and histograms of the parameters."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.margins.multiscale.result import MultiscaleMargins
from maxid_jax.margins.result import Margins, TimeCovariates, Times, Where
from maxid_jax.margins.sitewise.fit import LIKELIHOOD, PENALISED
from maxid_jax.margins.sitewise.result import SiteMargins
from maxid_jax.margins.surface.result import FormulaMargins
from maxid_jax.margins.tables import Table, frame_for
from maxid_jax.margins.threshold.clusters import DAYS_IN_YEAR
from maxid_jax.margins.threshold.result import ThresholdMargins
from maxid_jax.plots import style
from maxid_jax.spatial.matching import column_names, positions_by_name

_MOST_POINTS = 300
_MOST_SITES = 60


def qq(
    margins: Margins, maxima: Table, site: str | int | None = None, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """The maxima against their fitted law, at one `site` (by name) or pooled over all.

    One site is drawn on the data's scale, with a pointwise 95% band for independent maxima. Pooled values, and margins
    with a trend, are drawn on the standard Gumbel scale. Values in a pile or below a threshold are left out.

    Args:
        margins: Fitted margins.
        maxima: Replicates by sites.
        site: A site's name; by default all are pooled.
        unit: The data's unit, for the labels.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel(size=(80, 3))
        >>> mx.plots.qq(mx.fit_margins(maxima), maxima).get_ylabel()
        'Observed (Gumbel scale)'
    """
    frame = _named(margins, maxima)
    if site is not None:
        frame = frame.iloc[:, positions_by_name([str(site)], list(frame.columns))]
    u, ax = margins.to_uniform(frame, outside="clip"), style.axes(ax, (4.4, 4.2))
    values = u.to_numpy()
    floors = margins.censoring_levels(frame)
    expected, observed, band = _order_statistics(values.ravel(), floors.max())
    on_data_scale = site is not None and not margins.has_trend

    def scaled(levels: Floats) -> Floats:
        if on_data_scale:
            return margins.unrounded.from_uniform(pd.DataFrame(levels, columns=frame.columns)).to_numpy()[:, 0]
        return -np.log(-np.log(levels))

    across = scaled(expected)
    if site is None:
        curves = [
            scaled(np.column_stack(_order_statistics(*one, 40)[:2]))
            for one in zip(values.T[:_MOST_SITES], floors, strict=False)
        ]
        ax.add_collection(LineCollection(curves, color=style.COLOURS[5], linewidth=0.6, alpha=0.6, label="each site"))
    else:
        ax.fill_between(across, scaled(band[0]), scaled(band[1]), color=style.GREY, alpha=style.BAND_ALPHA, linewidth=0)
        ax.set_title(style.literal(frame.columns[0]), fontsize="medium")
    ax.plot(across[[0, -1]], across[[0, -1]], color="black", linewidth=0.8)
    ax.plot(across, scaled(observed), ".", color=style.COLOURS[0], markersize=4, label="pooled" if site is None else "")
    scale = unit if on_data_scale else "Gumbel scale"
    ax.set(xlabel=style.with_unit("Fitted quantile", scale), ylabel=style.with_unit("Observed", scale))
    style.legend(ax)
    return ax


def qq_by_site(
    margins: Margins, maxima: Table, *, unit: str | None = None, ax: style.Panels = None
) -> NDArray[np.object_]:
    """A panel of `qq` for each column of the maxima, of which there may be 60.

    Args:
        margins: Fitted margins.
        maxima: Replicates by sites.
        unit: The data's unit, for the labels.
        ax: As many axes as there are sites.

    Returns:
        The axes.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel(size=(80, 2))
        >>> len(mx.plots.qq_by_site(mx.fit_margins(maxima), maxima))
        2
    """
    frame = _named(margins, maxima)
    if frame.shape[1] > _MOST_SITES:
        raise InputError(f"A panel for each site is limited to {_MOST_SITES} sites. Choose some of the columns.")
    axes = style.panels(ax, frame.shape[1], columns=5, size=(2.6, 2.5))
    for site, one in zip(frame.columns, axes, strict=True):
        qq(margins, frame, site, unit=unit, ax=one)
    return axes


def return_levels(
    margins: Margins,
    maxima: Table,
    site: str | int,
    *,
    blocks_per_year: float | None = None,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One site's return levels with their 95% band, and its maxima at their plotting positions.

    The band is the profile likelihood's where the margins were fitted to these maxima site by site. With a trend the
    curve holds at the last fitted time, and the maxima are moved to that time's law.

    Args:
        margins: Fitted margins.
        maxima: Replicates by sites.
        site: A site's name.
        blocks_per_year: Count periods in years of so many independent blocks. Threshold margins count in years anyway.
        unit: The data's unit, for the labels.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel(size=(80, 3))
        >>> mx.plots.return_levels(mx.fit_margins(maxima), maxima, "0").get_xlabel()
        'Return period (blocks)'
    """
    frame = _named(margins, maxima)
    frame = frame.iloc[:, positions_by_name([str(site)], list(frame.columns))]
    name, blocks = frame.columns[0], 1.0 if blocks_per_year is None else blocks_per_year
    if isinstance(margins, ThresholdMargins):
        blocks = blocks_per_year = blocks_per_year or margins.blocks_per_year or DAYS_IN_YEAR
    periods = 1 + np.geomspace(0.05, max(200, 5 * len(frame) / max(blocks, 1)), 80)
    curve = return_level_table(margins, periods, [name], blocks_per_year=blocks_per_year, maxima=frame)
    expected, observed, _ = _order_statistics(margins.to_uniform(frame, outside="clip").to_numpy()[:, 0])
    if isinstance(margins, ThresholdMargins):
        blocks *= margins.extremal_index.iloc[positions_by_name([name], margins.labels)[0]]
    if isinstance(margins, ThresholdMargins) and margins.has_trend:
        own = np.maximum(-1 / np.expm1(blocks * np.log(observed)), 1 + 1e-9)
        with warnings.catch_warnings(action="ignore", category=MaxidWarning):
            levels = return_level_table(margins, own, [name], blocks_per_year=blocks_per_year)["level"].to_numpy()
    else:
        at = frame.index[[-1] * len(observed)] if margins.has_trend else None
        levels = margins.from_uniform(pd.DataFrame(observed, index=at, columns=[name])).to_numpy()[:, 0]
    positions = -1 / np.expm1(blocks * np.log(expected))
    ax, shown = style.axes(ax), positions >= periods[0]
    ax.fill_between(periods, curve["lower"], curve["upper"], color=style.COLOURS[0], alpha=style.BAND_ALPHA, lw=0)
    ax.plot(periods, curve["level"], color=style.COLOURS[0], label="fitted, with 95% band")
    ax.plot(positions[shown], levels[shown], "o", color="black", markersize=3, label="observed")
    ax.set(xscale="log", xlabel=f"Return period ({'blocks' if blocks_per_year is None else 'years'})")
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.set_ylabel(style.with_unit("Return level of the minima" if margins.minima else "Return level", unit))
    when = f" at time {curve['time'].iloc[0]:.6g}" if "time" in curve else ""
    ax.set_title(f"Site {style.literal(name)}{when}", fontsize="medium")
    style.legend(ax)
    return ax


def margin_histograms(
    margins: Margins | MultiscaleMargins, *, unit: str | None = None, ax: style.Panels = None
) -> NDArray[np.object_]:
    """A histogram over the sites of each parameter of the margins, at the last fitted time.

    Args:
        margins: Fitted margins of any kind.
        unit: The data's unit, for the labels.
        ax: As many axes as `margins.params` has columns.

    Returns:
        The axes.

    Examples:
        >>> len(mx.plots.margin_histograms(mx.fit_margins(np.random.default_rng(0).gumbel(size=(80, 20)))))
        3
    """
    if not isinstance(margins, MultiscaleMargins):
        _require_margins(margins)
    labels = {
        "loc": style.with_unit("Location", unit),
        "scale": style.with_unit("Scale", unit),
        "threshold": style.with_unit("Threshold", unit),
    }
    margins = margins if isinstance(margins, MultiscaleMargins) else replace(margins, grid=None)
    params = margins.params.groupby(level="site", sort=False).last()
    axes = style.panels(ax, params.shape[1], columns=5, size=(2.4, 2.4))
    for name, one in zip(params.columns, axes, strict=True):
        # Rounding keeps a parameter that the sites share in one bin.
        values = params[name].map(lambda value: float(f"{value:.8g}"))
        one.hist(values, bins="sturges", color=style.COLOURS[0], edgecolor="white")
        one.set(xlabel=labels.get(name, name.replace("_", " ").capitalize()), ylabel="Sites")
        one.xaxis.set_major_locator(MaxNLocator(4))
        one.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return axes


def return_level_table(
    margins: Margins,
    period: ArrayLike,
    sites: Where = None,
    *,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    maxima: "Table | None" = None,
) -> pd.DataFrame:
    """`margins.return_level` at one time, by default the last that was fitted.

    With the fitted `maxima` the intervals are the profile likelihood's, if it has any. `attrs["interval"]` says which.
    """
    _require_margins(margins)
    margins = replace(margins, grid=None)
    if time is None and time_covariates is None and isinstance(margins, FormulaMargins) and margins.model.has_trend:
        time = margins.model.times["time"].iloc[-1]
    blocks: dict[str, float] = {} if blocks_per_year is None else {"blocks_per_year": blocks_per_year}
    by_likelihood = isinstance(margins, SiteMargins) and margins.method in (LIKELIHOOD, PENALISED)
    if maxima is not None and by_likelihood and not margins.law.from_floor and time is time_covariates is None:
        # Other maxima than the fitted ones have no profile.
        with suppress(InputError):
            table = margins.profile_return_level(maxima, period, sites, **blocks)  # type: ignore[attr-defined]
            table.attrs["interval"] = "profile-likelihood"
            return table
    table = margins.return_level(period, sites, times=time, time_covariates=time_covariates, **blocks)
    table.attrs["interval"] = "cluster-adjusted" if margins.law.from_floor else "delta-method"
    if "time" in table and table["time"].nunique() > 1:
        raise InputError("Give one time, or the covariates of one.")
    return table


def _require_margins(margins: object) -> None:
    if not isinstance(margins, Margins):
        raise InputError(f"Expected margins from `fit_margins` or `for_block`; got a {type(margins).__name__}.")


def _named(margins: Margins, maxima: Table) -> pd.DataFrame:
    _require_margins(margins)
    frame = frame_for(maxima, margins.labels)
    if (names := column_names(frame)) is None and frame.shape[1] != len(margins.labels):
        raise InputError(f"The maxima have {frame.shape[1]} columns, and the margins {len(margins.labels)} sites.")
    return frame.set_axis(list(names or margins.labels), axis=1)


def _order_statistics(u: Floats, floor: float = 0.0, most: int = _MOST_POINTS) -> tuple[Floats, Floats, Floats]:
    """Plotting positions, sorted values and their 95% limits, above a floor. A long sample is thinned in its middle."""
    values = np.sort(u[~np.isnan(u)])
    count = len(values)
    if not count:
        raise InputError("A site has no values to draw.")
    ranks = np.arange(1, count + 1)
    if count > most:
        ranks = np.unique(np.round((count + 1) / (1 + np.geomspace(1 / count, count, most))).astype(int))
    ranks = ranks[(values[ranks - 1] > floor) | (ranks == count)]
    return ranks / (count + 1), values[ranks - 1], betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]])
