"""Simulated years against real ones: `python -m benchmarks.real_data.years FOLDER [RECORD ...] [--half 0|1]`.

FOLDER holds the folder `backtest`. `analyse` sees every other year, with no option set, and `years_case.py` says how
its records are scored on the other years.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax
import pandas as pd

import maxid_jax as mx
from benchmarks.real_data.years_case import Years

# The errors of a Gaussian VAR(2) on each month's normal scores, with half=0.
GENERATOR = {"spain_heat": 0.33, "danube_flow": 0.36, "winter_gusts": 0.30, "summer_gusts": 0.24, "colorado_rain": 0.97}


def row_of(case: Years, records: int) -> dict[str, object]:
    start, sites = time.process_time(), mx.Sites.from_lonlat(case.sites.lon, case.sites.lat, case.sites.index)
    analysis = mx.analyse(case.train, sites, progress=False)
    seconds, keys = time.process_time() - start, jax.random.split(jax.random.key(0), records)
    errors = case.errors([mx.simulate_record(key, analysis, case.test.index, progress=False) for key in keys])
    return errors.round(3).to_dict() | {
        "error": round(float(errors.mean()), 3),
        "counting": round(float(case.counting.mean()), 3),
        "passed": analysis.space_time.passed,
        "cpu_seconds": round(seconds),
        "weights": ", ".join(f"{one.label} {one.weight:.2f}" for one in analysis.space_time.members),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(GENERATOR))
    parser.add_argument("--half", type=int, choices=(0, 1), help="by default both")
    parser.add_argument("--records", type=int, default=20, help="how many to simulate")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    rows = {}
    for half in (0, 1) if given.half is None else (given.half,):
        for name in given.names:
            row = row_of(Years.read(given.folder / "backtest", name, half), given.records)
            rows[half, name] = row | {"generator": None if half else GENERATOR.get(name)}
            print(half, name, row, file=sys.stderr, flush=True)
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["half", "record"]))
    print(table.drop(columns="weights").to_string())
    print(table.groupby("half")[["error", "counting"]].mean().round(3).to_string())
