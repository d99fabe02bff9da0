"""When each site was observed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from maxid_jax.frames import Table, as_frame, row_times
from maxid_jax.frames.calendars import Timeline
from maxid_jax.margins.surface.covariates import as_times
from maxid_jax.plots import style

_MOST_NAMES = 60


def data_gaps(table: Table, *, ax: Axes | None = None) -> Axes:
    """A bar for each stretch of a site's record, with a mark where missing values begin. Absent rows are blank.

    Args:
        table: Dates by sites.
        ax: The axes to draw on; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> ax = mx.plots.data_gaps(pd.DataFrame({"a": [3, np.nan, 5, 4]}, [2001, 2002, 2003, 2004]))
    """
    frame = as_frame(table)
    dated = Timeline.of(frame.index) is not None
    by_time = frame.notna().groupby(as_times(row_times(frame.index)) if dated else np.arange(len(frame))).any()
    times, seen = by_time.index.to_numpy(dtype=float), by_time.to_numpy().T
    step = np.median(np.diff(times)) if len(times) > 1 else 1.0
    joined = seen[:, 1:] & seen[:, :-1] & (np.diff(times) < 1.5 * step)
    site, first = np.nonzero(seen & ~np.pad(joined, ((0, 0), (1, 0))))
    last = np.nonzero(seen & ~np.pad(joined, ((0, 0), (0, 1))))[1]
    start, end, count = times[first], times[last] + step, len(seen)
    corners = np.array([[start, site - 0.35], [end, site - 0.35], [end, site + 0.35], [start, site + 0.35]])
    ax, many = style.axes(ax, (6.2, 1.3 + 0.14 * count if count <= _MOST_NAMES else 3.8)), len(site) > 2000
    bars = PolyCollection(list(corners.transpose(2, 0, 1)), color=style.COLOURS[5], linewidth=0, label="observed")
    ax.add_collection(bars).set_rasterized(many)
    interrupted = np.append(site[1:] == site[:-1], False) & ~seen[site, np.minimum(last + 1, len(times) - 1)]
    if interrupted.any():
        marks = ax.vlines(end[interrupted], site[interrupted] + 0.05, site[interrupted] + 0.35, "black", linewidth=0.8)
        marks.set(label="a gap begins", rasterized=many)
    if count <= _MOST_NAMES:
        ax.set_yticks(range(count), [style.literal(name) for name in frame.columns], fontsize="x-small")
    ax.set(
        xlim=(times[0], times[-1] + step), ylim=(count - 0.4, -0.6), xlabel="Year" if dated else "Row", ylabel="Site"
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.grid(False, axis="y")
    style.legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return ax
