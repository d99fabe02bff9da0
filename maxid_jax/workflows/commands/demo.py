"""The demo: gusts simulated from known parameters, and put through the same analysis as any file."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import genextreme

import maxid_jax as mx
from maxid_jax.analysis.output.csv_tables import write_csv
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.workflows.commands.analysing import analyse_files

MODEL, TRUTH = "general", {"alpha": 2.0, "beta": 1.2, "range": 600.0, "smoothness": 0.8}
SITES, WINTERS, WEEKS = 16, range(2005, 2020), 26


def run_demo(out: Path, seed: int, notes: Notes) -> list[ReportSection]:
    notes.show(f"Simulating {len(WINTERS)} winters of weekly gusts at {SITES} stations")
    gusts, stations = simulated_gusts(seed)
    write_csv(gusts.reset_index(), data := out / "demo_gusts.csv")
    write_csv(stations, sites := out / "demo_stations.csv")
    keywords = {"sites": str(sites), "unit": "m/s", "seed": seed}
    return analyse_files([str(data)], keywords, out, notes, title="Demo: simulated gusts")


def simulated_gusts(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """GEV margins that are windier in the north-west, in tenths of m/s, with a late station and some gaps."""
    rng = np.random.default_rng(seed)
    east, north = (np.array(np.divmod(np.arange(SITES), 4)) + rng.uniform(0.1, 0.9, (2, SITES))) / 4
    names = [f"S{number:02}" for number in range(1, SITES + 1)]
    stations = pd.DataFrame({"station": names, "lon": 3.8 + 3 * east, "lat": 51.2 + 2.1 * north}).round(3)
    sites = mx.Sites.from_lonlat(stations["lon"], stations["lat"], names)
    weeks = [pd.Timestamp(year, 10, 1) + pd.Timedelta(weeks=week) for year in WINTERS for week in range(WEEKS)]
    u = np.asarray(mx.simulate(jax.random.key(seed), mx.make_model(MODEL).replace(**TRUTH), sites, n=len(weeks)))
    gusts = genextreme.ppf(u, 0.1, loc=17 + 2 * north - 3 * east, scale=4 - 0.5 * east).round(1)
    gusts[rng.random(gusts.shape) < 0.005] = np.nan
    gusts[: 2 * WEEKS, -1] = np.nan
    return pd.DataFrame(gusts, pd.DatetimeIndex(weeks, name="date"), names), stations
