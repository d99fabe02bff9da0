"""The demo: daily gusts simulated from a known model, and put through the same analysis as any file."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import genextreme

from maxid_jax.analysis.answers import answer
from maxid_jax.analysis.output.csv_tables import write_csv
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.analysis.report.wording import number
from maxid_jax.analysis.result import Analysis
from maxid_jax.models.catalogue import make_model
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import Clock
from maxid_jax.temporal.memory import Memory
from maxid_jax.temporal.periods import return_period
from maxid_jax.temporal.records import simulate_record
from maxid_jax.temporal.result import SpaceTime
from maxid_jax.workflows.commands.analysing import analyse_files

MODEL, TRUTH = "general", {"alpha": 2.0, "beta": 1.2, "range": 900.0, "smoothness": 0.8}
MEMORY = Memory(fast=4.0, local=1.5, lifetime=2.0)
SITES, FIRST_DAY, LAST_DAY = 12, "2000-10-01", "2025-03-31"
LEVEL = 31.0


class KnownClimate:
    """Winter gusts with GEV margins that are windier in the north-west, and storms that last about two days."""

    def __init__(self, seed: int) -> None:
        self.seed, rng = seed, np.random.default_rng(seed)
        east, north = (np.array(np.divmod(np.arange(SITES), 4)) + rng.uniform(0.1, 0.9, (2, SITES))) / [[3], [4]]
        names = [f"S{place:02}" for place in range(1, SITES + 1)]
        self.stations = pd.DataFrame({"station": names, "lon": 3.8 + 3 * east, "lat": 51.2 + 2.1 * north}).round(3)
        self.margins = genextreme(0.1, loc=10.5 + 2 * north - 2 * east, scale=4 - 0.3 * east)
        days = pd.date_range(FIRST_DAY, LAST_DAY, name="date")
        self.days = days[(days.month >= 10) | (days.month <= 3)]
        sites = Sites.from_lonlat(self.stations["lon"], self.stations["lat"], names)
        self.model = SpaceTime.known(make_model(MODEL).replace(**TRUTH), sites, MEMORY, Clock.of(self.days))

    def record(self) -> pd.DataFrame:
        """In tenths of m/s, with a station that opened two winters late and a few gaps."""
        u = pd.DataFrame(simulate_record(jax.random.key(self.seed), self.model, self.days, progress=False))
        gusts = self.margins.ppf(u.to_numpy()).round(1)
        gusts[np.random.default_rng([self.seed, 1]).random(gusts.shape) < 0.005] = np.nan
        gusts[: 2 * 182, -1] = np.nan
        return pd.DataFrame(gusts, u.index, u.columns)

    def return_period(self, level: float, at_least: int) -> float:
        # A gust is recorded above the level if it lies half a tenth above it.
        u = dict(zip(self.stations["station"], self.margins.cdf(level + 0.05), strict=True))
        return return_period(self.model, u=u, at_least=at_least, draws=0, progress=False)["return_period"].item()


def run_demo(out: Path, seed: int, notes: Notes) -> list[ReportSection]:
    climate = KnownClimate(seed)
    notes.show(f"Simulating {climate.days.year.nunique() - 1} winters of daily gusts at {SITES} stations")
    write_csv(climate.record().reset_index(), data := out / "demo_gusts.csv")
    write_csv(climate.stations, sites := out / "demo_stations.csv")
    keywords = {"sites": str(sites), "unit": "m/s", "level": [LEVEL - 8, LEVEL - 4, LEVEL], "at_least": ["half"]}
    truth = partial(_truth_section, climate)
    return analyse_files(
        [str(data)], keywords | {"seed": seed}, out, notes, title="Demo: simulated gusts", appendix=truth
    )


def _truth_section(climate: KnownClimate, analysis: Analysis) -> ReportSection:
    found = answer(analysis, analysis.question)
    true = pd.Series([climate.return_period(event.level, event.at_least) for event in found.table.itertuples()])
    held = true.between(found.table["period_lower"], found.table["period_upper"])
    table = pd.DataFrame({"level, m/s": found.table["level"], "true": true.map(number)})
    table = table.assign(estimated=found.table["return_period"].map(number), **{"within the interval": held})
    lead = found.headline.name
    text = (
        f"These gusts were simulated, so the truth is known: once in {number(true[lead])} years, which lies "
        f"{'within' if held[lead] else 'OUTSIDE'} the interval."
    )
    return ReportSection("The truth", tables={"Return periods in years": table}, boxes=[Box("plain", text)])
