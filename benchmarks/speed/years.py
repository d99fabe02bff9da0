"""Dependence in time, on the Danube's 18,628 days at 31 gauges. `benchmarks.real_data.years` has its accuracy."""

import sys
from functools import cache

import jax
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.real_data.years_case import Years


def cases(gusts: Gusts) -> list[Case]:
    folder = gusts.folder.parent / "backtest"
    if not folder.exists():
        print("The group years needs the folder backtest beside the gusts.", file=sys.stderr)
        return []
    danube = Years.read(folder, "danube_flow")
    flows = pd.concat([danube.train, danube.test]).sort_index()
    sites = mx.Sites.from_lonlat(danube.sites.lon, danube.sites.lat, danube.sites.index)
    analysis = cache(lambda: mx.analyse(flows, sites, progress=False))

    def record() -> object:
        return mx.simulate_record(jax.random.key(0), analysis(), years=1000, progress=False).shape

    def periods() -> object:
        return mx.return_period(analysis(), period=[2, 10, 100], at_least="half", progress=False).shape

    return [
        Case(
            "analyse the Danube",
            lambda: mx.analyse(flows, sites, progress=False).sites,
            200,
            1,
            lambda: analysis().sites,
        ),
        Case("1,000 years of the Danube", record, 50, repeats=1),
        Case("three return periods of the Danube, with intervals", periods, repeats=1),
    ]
