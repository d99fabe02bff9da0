"""The model of Zhong, Huser and Opitz on their own data: `backtest/europe_heat*` beside the folder of gusts."""

import sys
from functools import partial

import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.speed.core import converged

SUCCESSOR = {"range_covariates": {"altitude": 0, "time": 1968}}


def cases(gusts: Gusts) -> list[Case]:
    folder = gusts.folder.parent / "backtest"
    if not (folder / "europe_heat_sites.csv").exists():
        print("The European heat needs its data, and is left out.", file=sys.stderr)
        return []
    maxima = pd.read_csv(folder / "europe_heat.csv.gz", index_col=0)
    sites = mx.read_sites(folder / "europe_heat_sites.csv")
    margins = mx.fit_margins(maxima, sites, loc="~ site + time", scale="~ site")

    def fitted(name: str) -> object:
        return converged(mx.fit(name, maxima, sites, margins=margins, correlation=SUCCESSOR, progress=False))

    label = "European heat, {} with altitude and time, with the margins' errors"
    return [
        Case(label.format(name), partial(fitted, name), target)
        for name, target in (("magnitude_dependent", 60), ("general", None))
    ]
