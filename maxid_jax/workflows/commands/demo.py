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
from maxid_jax.errors import InputError
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.configured import Analysis, Fits, run_analysis
from maxid_jax.workflows.validation import validate

MODEL, TRUTH = "general", {"alpha": 2.0, "beta": 1.2, "range": 600.0, "smoothness": 0.8}
SITES, WINTERS, WEEKS = 16, range(2005, 2020), 26

_SETTINGS = {
    "title": "Demo: simulated weekly maximum gusts",
    "data": {"file": "demo_gusts.csv", "quantity": "gust", "unit": "m/s"},
    "sites": {"file": "demo_stations.csv"},
    "blocks": {"sizes": "weekly", "months": "10-3"},
    "fit": {"models": [MODEL, "parsimonious", "extremal_t", "schlather", "gaussian_copula"], "cutoff": 150},
}


def run_demo(out: Path, seed: int, notes: Notes) -> Analysis:
    config = validate(Config, {**_SETTINGS, "seed": seed})
    notes.show(f"Simulating {len(WINTERS)} winters of weekly gusts at {SITES} stations")
    gusts, stations = simulated_gusts(seed)
    try:
        write_csv(gusts.reset_index(), out / config.data.file[0])
        write_csv(stations, out / str(config.sites.file))
    except OSError as error:
        raise InputError(f"Cannot write into {out}: {error.strerror}. Choose another --out.") from None
    return run_analysis(config, out, out, notes, appendix=_beside_the_truth)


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


def _beside_the_truth(fits: Fits) -> ReportSection:
    title = "The estimates beside the truth"
    if MODEL not in fits["weekly"]:
        return ReportSection(title, [f"The fit of {MODEL}, the true model, failed."])
    table = fits["weekly"][MODEL].summary().drop(columns="status")
    table.insert(0, "truth", pd.Series(TRUTH))
    caption = f"The data were drawn from the model {MODEL}. Its fit, with 95% intervals that allow for the margins"
    return ReportSection(title, tables={caption: table.reset_index(names="parameter")})
