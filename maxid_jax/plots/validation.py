"""A model's joint exceedances against those in data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator
from numpy.typing import NDArray

from maxid_jax.errors import InputError
from maxid_jax.plots import style
from maxid_jax.selection.result import Selection
from maxid_jax.selection.validation import SHARE_WORDS, Validation


def joint_exceedances(check: Validation | Selection, *, ax: Sequence[Axes] | None = None) -> NDArray[np.object_]:
    """The observed and the predicted chance of each event against its level, with a panel for each size of region.

    Chances are divided by 1 - u, that of one site, so that all levels fit on one scale. If the model is right, all
    the points lie in their bands with the check's confidence; those that do not are crosses.

    Args:
        check: The result of `validate`; or a selection or an analysis for the check of its heaviest model.
        ax: Axes for the panels.

    Returns:
        The axes of the panels.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> check = mx.validate(model, mx.simulate(jax.random.key(0), model, sites, n=200), sites)
        >>> len(mx.plots.joint_exceedances(check))
        2
    """
    check = getattr(check, "choice", check)
    check = check.check if isinstance(check, Selection) else check
    if not isinstance(check, Validation):
        raise InputError(f"Expected the result of `validate` or `select`; got a {type(check).__name__}.")
    table = check.table.dropna(subset="z")
    panels = style.panels(ax, table["sites"].nunique(), size=(3.0, 3.4), sharey=True)
    for panel, (size, events) in zip(panels, table.groupby("sites"), strict=True):
        for index, (share, words) in enumerate(SHARE_WORDS.items()):
            if len(rows := events[events["share"] == share]):
                u, look = rows["u"], style.line_style(index)
                observed, predicted, lower, upper = (
                    rows[name] / (1 - u) for name in ("observed", "predicted", "lower", "upper")
                )
                outside = (observed < lower) | (observed > upper)
                panel.vlines(u, lower, upper, color=look["color"], alpha=1.5 * style.BAND_ALPHA, linewidth=7)
                panel.plot(u, predicted, marker="_", label=f"{words}: model", **look)
                panel.plot(u[~outside], observed[~outside], "o", color=look["color"], markersize=4)
                panel.plot(u[outside], observed[outside], "X", color=look["color"], markeredgecolor="black")
        panel.set(xscale="logit", title=f"{size} sites", xlabel="Level u")
        panel.set_yscale("symlog", linthresh=1.0, linscale=1.0)
        ticks = FixedLocator(sorted(set(table["u"])))
        panel.xaxis.set(major_locator=ticks, minor_locator=NullLocator(), major_formatter="{x:g}")
        panel.yaxis.set(major_locator=FixedLocator([0, 0.5, 1, 2, 5, 10, 20, 50, 100]), major_formatter="{x:g}")
        panel.tick_params(axis="x", labelsize="small")
    top = (table[["observed", "upper"]].max(axis=1) / (1 - table["u"])).max()
    for panel in panels:
        panel.set_ylim(0, 2.5 * top)
    panels[0].set_ylabel("Chance, over that of one site")
    panels[0].plot([], [], "o", color=style.GREY, markersize=4, label="observed")
    style.legend(panels[0], loc="upper left", ncols=2, columnspacing=0.8, handlelength=1.5)
    return panels
