"""The back-test of `select` on real data: `python -m benchmarks.real_data.backtest FOLDER [SET ...] [OPTIONS]`.

FOLDER holds the folders `backtest`, `paper` and `peers`. Each model sees a third of the rows; `backtest_case.py` says
how it is scored on the others. `--third` chooses that third. With `--other-sites` a model sees every second site,
and is scored at the rest.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.real_data.backtest_case import Case

TARGETED = ("winter_gusts", "summer_gusts", "colorado_rain", "france_rain", "aus_heat")
# The values, the sites, and -1 for minima.
OTHERS = {
    "paper_gusts": ("paper/gusts.csv", "paper/stations.csv", 1),
    "us_summer_maxima": ("peers/us_summer_maxima.csv", "peers/us_sites.csv", 1),
    "us_winter_minima": ("peers/us_winter_minima.csv", "peers/us_sites.csv", -1),
}


@dataclass(frozen=True)
class Trial:
    case: Case
    u: pd.DataFrame
    sites: mx.Sites

    @classmethod
    def read(cls, folder: Path, name: str, third: int = 0) -> "Trial":
        """With the first, second or last of every three stretches for training."""
        values, places, sign = OTHERS.get(name, (f"backtest/{name}.csv.gz", f"backtest/{name}_sites.csv", 1))
        sites = pd.read_csv(folder / places, dtype={0: str}, index_col=0).rename(index=str)
        table = pd.read_csv(folder / values)
        table = sign * table[[column for column in table if column in sites.index]]
        training, sites = np.arange(len(table)) * 18 // len(table) % 3 == third, sites.loc[table.columns]
        case = Case(table[training], table[~training], sites)
        return cls(case, mx.rank_transform(case.train), mx.Sites.from_lonlat(sites.lon, sites.lat, sites.index))

    def draws(self, source: object) -> np.ndarray:
        return np.asarray(mx.simulate(jax.random.key(0), source, self.sites, n=self.case.draws, progress=False))

    def at(self, places: slice) -> "Trial":
        train, test, sites = self.case.train.iloc[:, places], self.case.test.iloc[:, places], self.case.sites[places]
        case = replace(self.case, train=train, test=test, sites=sites)
        return Trial(case, mx.rank_transform(train), self.sites.select(np.arange(len(self.sites))[places]))


def row_of(seen: Trial, trial: Trial) -> dict[str, object]:
    choice = mx.select(seen.u, seen.sites, progress=False)
    draws, gaussian = trial.draws(choice), mx.fit("gaussian_copula", seen.u, seen.sites, random_pairs=2000)
    return {
        "rows": len(seen.u),
        "sites": len(seen.sites),
        "heaviest": choice.best.label,
        "weight": float(choice.weights.iloc[0]),
        "passed": choice.check.passed,
        "error": trial.case.error(draws),
        "any_site": trial.case.any_site(draws),
        "gaussian_copula": trial.case.error(trial.draws(gaussian)),
        "counting": trial.case.counting,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=[*TARGETED, *OTHERS])
    parser.add_argument("--third", type=int, default=0, choices=range(3))
    parser.add_argument("--other-sites", action="store_true")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    rows = {}
    for name in given.sets:
        trial = Trial.read(given.folder, name, given.third)
        halves = [trial.at(slice(first, None, 2)) for first in (0, 1)] if given.other_sites else [trial, trial]
        rows[name] = row_of(*halves)
        print(name, rows[name], file=sys.stderr, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(3).to_string())
    print("Means:", table[["error", "gaussian_copula", "counting"]].mean().round(3).to_dict())
