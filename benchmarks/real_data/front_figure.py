"""Draws the manual's first picture: `python -m benchmarks.real_data.front_figure FOLDER docs/joint-risk.png`.

FOLDER holds the back-test's winter gusts, which are KNMI's. Both models are fitted to the first third of the days,
and the points are counts in the rest.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import maxid_jax as mx
from maxid_jax.plots.style import COLOURS, axes

LEVELS = np.array([0.9, 0.95, 0.98, 0.99, 0.995, 0.998])


def draw(folder: Path) -> Figure:
    gusts, sites = mx.read_table(folder / "winter_gusts.csv.gz"), mx.read_sites(folder / "winter_gusts_sites.csv")
    early, later = (mx.rank_transform(gusts.iloc[part]) for part in np.split(np.arange(len(gusts)), [len(gusts) // 3]))
    choice, stable = mx.select(early, sites), mx.fit("extremal_t", early, sites)
    print(choice, mx.validate(choice, later).verdict, sep="\n")
    figure, days = Figure((9, 3.3), layout="constrained"), 1 / (1 - LEVELS)
    events = {1: f"Any of the {len(sites)} stations is hit", -(-len(sites) // 2): "Half of them are hit on one day"}
    for ax, (count, title) in zip(map(axes, figure.subplots(1, 2)), events.items(), strict=True):
        risk = mx.joint_risk(choice, sites, u=LEVELS, at_least=count, draws=80)
        observed = pd.Series([((later > u).sum(axis=1) >= count).mean() for u in LEVELS], LEVELS)
        ax.fill_between(days, risk["lower"], risk["upper"], color=COLOURS[0], alpha=0.2, linewidth=0)
        ax.plot(days, risk["probability"], color=COLOURS[0], label="chosen by maxid_jax, with 95% interval")
        chance = mx.exceedance_probability(stable, sites, u=LEVELS, at_least=count)
        ax.plot(days, chance, "--", color=COLOURS[1], label="the usual max-stable fit")
        ax.plot(days, observed, "o", color="black", label="observed in later years (data: KNMI)")
        ax.set(title=title, xscale="log", yscale="log", xlabel="a hit is a gust seen once in so many winter days")
        ax.set_xticks(days, [f"{one:.0f}" for one in days])
        ax.yaxis.set_major_formatter("{x:g}")
        print(risk.assign(observed=observed, max_stable=chance).to_string())
    figure.axes[0].set_ylabel("chance on one day")
    figure.axes[0].legend(frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    draw(Path(sys.argv[1])).savefig(sys.argv[2], dpi=110)
