"""Losses by return period."""

import numpy as np
from matplotlib.axes import Axes

from maxid_jax.errors import InputError
from maxid_jax.events.losses import Losses
from maxid_jax.notes import kind_of
from maxid_jax.plots import style

_NAMES = {"annual": "the year's total (AEP)", "occurrence": "the year's largest (OEP)"}


def loss_curves(losses: Losses, ax: Axes | None = None, *, unit: str | None = None) -> Axes:
    """A year's total and largest loss by return period, with their intervals, and the record's own years as points.

    The worst of n years is drawn at n + 1 years, the second worst at half of that, and so on. Such points scatter
    widely by chance, which the intervals do not include.

    Args:
        losses: The result of `EventSet.losses`.
        ax: The axes to draw on.
        unit: That of the losses, for the axis.

    Returns:
        The axes.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(5.0)), mx.make_model("gaussian_copula")
        >>> margins = mx.fit_margins(np.random.default_rng(0).gumbel(20, 3, (50, 5)))
        >>> events = mx.simulate_events(jax.random.key(0), model, 1000, sites=sites, margins=margins, blocks_per_year=1)
        >>> mx.plots.loss_curves(events.losses(np.sum)).get_xlabel()
        'Return period (years)'
    """
    if not isinstance(losses, Losses):
        raise InputError(f"Give the result of events.losses(...) as it is; got a {type(losses).__name__}.")
    ax, curve, years = style.axes(ax), losses.curve, len(losses.observed)
    for number, (kind, name) in enumerate(_NAMES.items()):
        colour, ends = style.COLOURS[number], (curve[f"{kind}_{end}"] for end in ("lower", "upper"))
        ax.fill_between(curve.index, *ends, color=colour, alpha=style.BAND_ALPHA, linewidth=0)
        ax.plot(curve.index, curve[kind], label=name, **style.line_style(number))
        if years:
            periods, seen = (years + 1) / np.arange(years, 0, -1), np.sort(losses.observed[kind])
            label = f"{name[11:-6]} in the record's {years} years"
            ax.plot(periods, seen, "os"[number], color=colour, markersize=3.5, markerfacecolor="white", label=label)
    ax.set(xscale="log", xlabel="Return period (years)", ylabel=style.with_unit("Loss", unit), xlim=(1, None))
    # A heavy tail would press the common losses flat.
    if (lowest := curve["occurrence"][curve.index >= 2].min()) > 0 and curve["annual"].max() > 20 * lowest:
        ax.set(yscale="log", ylim=(lowest / 10, None))
    ax.xaxis.set_major_formatter("{x:,g}")
    if any(kind_of(note) == "failed_check" for note in losses.notes):
        ax.set_title("The model FAILED its check against the record", color=style.COLOURS[1], fontsize="medium")
    style.legend(ax, loc="upper left")
    return ax
