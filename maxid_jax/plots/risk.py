"""The return period of a joint event against its level."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.plots import style
from maxid_jax.risk.mixture import period_of
from maxid_jax.risk.table import FAMILY_PREFIX, joint_risk
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.periods import return_period

_PERIODS = (2, 5, 20, 100, 1000)
_AXES = {"level": "Level", "u": "Level u (probability)", "period": "Each site's own return period, in years"}


def return_periods(
    source: Source | pd.DataFrame,
    sites: Sites | None = None,
    *,
    at_least: int | str = "half",
    ax: Axes | None = None,
    **event: Any,
) -> Axes:
    """A joint event's return period against the level, with its interval, the record, and each plausible family.

    Where the data cannot check the event the background is shaded, and there the families fan out.

    Args:
        source: Any source of `joint_risk`. An analysis with dependence in time goes to `return_period`, which counts
            separate events. Or a table that either gave for several levels, which is drawn as it is.
        sites: The sites of the event; by default, the source's.
        at_least: How many sites must exceed: a number, "any", "half" or "all".
        ax: The axes to draw on.
        **event: Other arguments of that function, such as a list for `level`, `u` or `period`. By default the levels
            are the sites' own, of 2 to 1,000 years.

    Returns:
        The axes.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> mx.plots.return_periods(model, sites).get_xlabel()
        "Each site's own return period, in years"
    """
    table, unit, in_years = source, None, False
    if not isinstance(source, pd.DataFrame):
        models = ModelSet.of(source)
        fit, in_years = models.fit, bool(models.known_blocks_per_year or event.get("blocks_per_year"))
        unit = None if fit is None else fit.data.record.unit
        if all(event.get(name) is None for name in _AXES):
            event["period"] = _PERIODS
        with warnings.catch_warnings():
            # The shading says this.
            warnings.filterwarnings("ignore", ".* an extrapolation", MaxidWarning)
            function: Any = joint_risk if getattr(source, "space_time", None) is None else return_period
            table = function(source, sites=sites, at_least=at_least, **event)
    if table.index.name not in _AXES or len(table) < 2 or "return_period" not in table:
        raise InputError("The plot needs the joint risk at a list of two or more levels that all sites share.")
    if "period_lower" not in table:
        table = table.rename(columns={"lower": "period_lower", "upper": "period_upper"})
    kind, ax, table = table.index.name, style.axes(ax), table.sort_index()
    # An impossible event has an infinite period, and an interval may be open.
    x, periods = table.index.to_numpy(dtype=float), table["return_period"].replace(np.inf, np.nan)
    top = 30 * np.nanmax([1.0, *periods])
    if table["period_lower"].notna().any():
        ends = table["period_lower"].clip(upper=top), table["period_upper"].clip(upper=top)
        ax.fill_between(x, *ends, color=style.GREY, alpha=style.BAND_ALPHA, linewidth=0, label="interval")
    for place, name in enumerate(name for name in table if name.startswith(FAMILY_PREFIX)):
        label = style.literal(name.removeprefix(FAMILY_PREFIX))
        ax.plot(x, table[name].replace(np.inf, np.nan), **{**style.line_style(place), "linewidth": 1.1}, label=label)
    ax.plot(x, periods, color="black", linewidth=2, label="estimate")
    if "observed" in table:
        _mark_record(ax, table, x)
    label = "Return period of the event" + ", in years" * (in_years or "record_years" in table)
    ax.set(xscale={"level": "linear", "u": "logit", "period": "log"}[kind], yscale="log", xlim=(x[0], x[-1]))
    ax.set(xlabel=style.with_unit(_AXES[kind], unit if kind == "level" else None), ylabel=label)
    ax.set_ylim(top=min(ax.get_ylim()[1], top))
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.xaxis.set_major_formatter("{x:,.10g}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
    style.legend(ax)
    return ax


def _mark_record(ax: Axes, table: pd.DataFrame, x: np.ndarray) -> None:
    """The record's own return periods, with its gaps allowed for, and a shade where it cannot check the event."""
    seen = table[table["observed"] > 0]
    if "record_years" in table:
        periods = seen["record_years"] / seen["observed"]
    else:
        seen = seen[(seen["expected"] > 0) & seen["probability"].between(0, 1, "neither")]
        chance, factor = seen["probability"].to_numpy(), (seen["observed"] / seen["expected"]).to_numpy()
        with np.errstate(divide="ignore"):
            rows_in_a_year = np.log1p(-1 / seen["return_period"].to_numpy()) / np.log1p(-chance)
        periods = pd.Series(period_of(np.minimum(chance * factor, 1), rows_in_a_year))
    if len(seen):
        ax.plot(seen.index, periods, "o", color="black", markersize=4, clip_on=False, label="the record")
    if (beyond := np.flatnonzero(table["extrapolated"])).size:
        span = x[beyond[0]], x[beyond[-1]]
        ax.axvspan(*span, color=style.GREY, alpha=0.08, linewidth=0, zorder=0, label="beyond the data")
