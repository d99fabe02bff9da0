"""How long events last, in the record and in the model."""

from matplotlib.axes import Axes

from maxid_jax.plots import style
from maxid_jax.simulation.sources import Source
from maxid_jax.temporal.fitting import space_time_of


def durations(source: Source, ax: Axes | None = None) -> Axes:
    """The record's runs of each length beside those of simulated records, with the range that chance allows.

    A run lasts while at least half of the sites exceed their 0.95 quantiles. The range is the central 95% of a Poisson
    count.

    Args:
        source: An analysis of dated rows at a regular step; or a selection or a fit of them.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> sites, days = mx.Sites.from_xy(np.arange(4.0)), pd.date_range("2001", "2004-12-31")
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula", range=5), sites, n=len(days))
        >>> mx.plots.durations(mx.fit("gaussian_copula", pd.DataFrame(np.asarray(u), days), sites)).get_xlabel()
        'Length of a run, in days'
    """
    space_time, ax = space_time_of(source), style.axes(ax)
    table = space_time.durations
    lengths = table["duration"]
    ax.fill_between(
        lengths, table["lower"], table["upper"], color=style.COLOURS[0], alpha=style.BAND_ALPHA, linewidth=0
    )
    ax.plot(lengths, table["simulated"], color=style.COLOURS[0], label="simulated records")
    ax.plot(lengths, table["observed"], "o", color="black", markersize=4, label="the record")
    ticks = lengths.to_numpy()[::-1][:: -(-len(lengths) // 12)][::-1]
    ax.set_xticks(ticks, [*map(str, ticks[:-1]), f"{ticks[-1]}+"])
    ax.set_yscale("symlog", linthresh=1, linscale=0.4)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(
        xlabel=f"Length of a run, in {space_time.clock.unit}s", ylabel="Runs with half of the sites hit", ylim=(0, None)
    )
    style.legend(ax)
    return ax
