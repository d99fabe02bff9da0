"""Draws the README's picture: `python -m benchmarks.real_data.front_figure ANALYSIS.json docs/return-period.png`.

ANALYSIS.json is the saved analysis of the guide to storms, whose gusts are KNMI's.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import maxid_jax as mx
from maxid_jax.plots.style import BAND_ALPHA, COLOURS, axes, legend

LEVELS = np.array([20, 22, 24, 26, 28, 30, 32, 34])


def draw(analysis: mx.Analysis) -> Figure:
    table = mx.return_period(analysis, level=LEVELS, at_least="half")
    print(table.to_string())
    figure = Figure((7.5, 3.1), layout="constrained")
    ax, seen = axes(figure.subplots()), table[table["observed"] > 0]
    ax.fill_between(LEVELS, table["lower"], table["upper"], color=COLOURS[0], alpha=BAND_ALPHA, linewidth=0)
    ax.plot(LEVELS, table["return_period"], color=COLOURS[0], label="maxid_jax, with its 95% interval")
    years = seen["record_years"] / seen["observed"]
    ax.plot(years, "o", color="black", label=f"storms counted in {table['record_years'].iloc[0]:.0f} winters (KNMI)")
    for level, count in seen["observed"].items():
        ax.annotate(f"{count:.0f}", (level, years[level]), xytext=(0, 7), textcoords="offset points", ha="center")
    title = f"Storms that pass a level at half of {len(analysis.sites)} Dutch stations"
    ax.set(title=title, xlabel="gust (m/s)", ylabel="return period (years)", yscale="log")
    ax.yaxis.set_major_formatter("{x:,g}")
    legend(ax)
    return figure


if __name__ == "__main__":
    draw(mx.load(sys.argv[1])).savefig(sys.argv[2], dpi=110)
