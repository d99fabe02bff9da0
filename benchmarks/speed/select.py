"""The time of `select`. `benchmarks.real_data.backtest` and `benchmarks.simulated.rare_risk` measure its accuracy."""

import sys

import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts


def cases(gusts: Gusts) -> list[Case]:
    folder = gusts.folder.parent / "backtest"
    if not folder.exists():
        print("The group select needs the folder backtest beside the gusts.", file=sys.stderr)
        return []
    u = mx.rank_transform(pd.read_csv(folder / "winter_gusts.csv.gz", index_col="date"))
    sites = mx.read_sites(folder / "winter_gusts_sites.csv")
    return [Case("select, all of the winter gusts", lambda: mx.select(u, sites, progress=False).table, 30)]
