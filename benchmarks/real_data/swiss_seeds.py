"""Does the seed decide a rare risk? Run `python -m benchmarks.real_data.swiss_seeds FOLDER [SEEDS]`.

FOLDER holds `swiss_rain.csv` and `swiss_rain_sites.csv`. The event is that 40 of the 79 sites exceed their 0.995
quantiles, and `select` sees the ranks of 47 summers.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import maxid_jax as mx

if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    folder, seeds = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 5
    rain, sites = pd.read_csv(folder / "swiss_rain.csv", index_col=0), mx.read_sites(folder / "swiss_rain_sites.csv")
    periods = []
    for seed in range(seeds):
        choice = mx.select(rain, sites, margins="ranks", seed=seed, progress=False)
        periods.append(mx.joint_risk(choice, u=0.995, at_least=40, seed=seed, progress=False)["return_period"].item())
        members = choice.table.query("weight > 0")[["weight", "passed", "check_p"]]
        print(f"Seed {seed}: once in {periods[-1]:.0f} years, from\n{members.round(3)}", flush=True)
    print(f"The longest is {max(periods) / min(periods) - 1:.1%} above the shortest.")
