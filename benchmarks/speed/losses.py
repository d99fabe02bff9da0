"""Event sets and their losses. The peak memory of a case includes that of the cases before it."""

import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts

CURVE = pd.DataFrame({"intensity": np.arange(25, 76), "damage_ratio": np.linspace(0, 1, 51) ** 3})


def at_stations(analysis: mx.Analysis, years: int) -> None:
    events = mx.simulate_events(jax.random.key(0), analysis, years, progress=False)
    events.losses(lambda gust: np.sum(np.maximum(gust - 25, 0) ** 3), progress=False)
    with tempfile.TemporaryDirectory() as folder:
        events.save(path := Path(folder, "events.nc"))
        if path.stat().st_size > 50e6:
            raise AssertionError(f"The file has {path.stat().st_size / 1e6:.0f} MB, and the target is 50.")


def on_cells(source: object, margins: mx.Margins, stations: mx.Sites, years: int) -> mx.EventSet:
    lon, lat = np.meshgrid(*np.linspace(stations.lonlat.min(axis=0), stations.lonlat.max(axis=0), 100).T)
    cells = mx.Sites.from_lonlat(lon.ravel(), lat.ravel())
    events = mx.simulate_events(jax.random.key(0), source, years, sites=cells, margins=margins, progress=False)
    events.losses(exposure=dict.fromkeys(cells.labels, 1), damage=CURVE, progress=False)
    return events


def cases(gusts: Gusts) -> list[Case]:
    table, sites = mx.read_table(gusts.folder / "gusts.csv"), gusts.sites
    analysis = mx.analyse(table, sites, progress=False)

    @cache
    def everywhere() -> mx.Margins:
        return mx.fit_threshold_margins(table, sites, threshold=17.5, scale="~ lon + lat", rate="~ lon + lat")

    return [
        Case(
            "10,000 years of events at 30 stations, with a loss curve and a file (1 GB)",
            lambda: at_stations(analysis, 10_000),
            target=150,
            repeats=1,
            warm_up=lambda: at_stations(analysis, 20),
        ),
        Case(
            "1,000 years of events on 10,000 cells, with a loss curve (3 GB)",
            lambda: on_cells(analysis, everywhere(), sites, 1000),
            repeats=1,
            warm_up=everywhere,
        ),
    ]
