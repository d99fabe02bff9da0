"""`select` and `joint_risk` far beyond the data, where the truth is known.

Run `python -m benchmarks.simulated.rare_risk {families,max_stable} [--samples N] [--first SEED] [--rows N ...]`.

The event is that half of the sites exceed their 0.999 quantiles. The data are ranked, and all else is the default.
`families` has truths from Brown-Resnick to the Gaussian copula, and `max_stable` has several strengths and layouts.
"""

import argparse
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx


def scattered(count):
    return mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (count, 2)))


GRID = mx.Sites.from_xy(50.0 * np.indices((3, 4)).reshape(2, -1).T)
STUDIES = {
    "families": {
        "brown_resnick": (mx.make_model("brown_resnick", range=80, smoothness=1), scattered(12)),
        "extremal_t": (mx.make_model("extremal_t", alpha=3, range=400, smoothness=1), scattered(12)),
        "general": (mx.make_model("general", alpha=2, beta=1, range=400, smoothness=1), scattered(12)),
        "gaussian_copula": (mx.make_model("gaussian_copula", range=200, smoothness=1), scattered(12)),
    },
    "max_stable": {
        "strong, 16 sites": (mx.make_model("extremal_t", alpha=4, range=600, smoothness=0.8), scattered(16)),
        "moderate, 14 sites": (mx.make_model("extremal_t", alpha=2.5, range=120, smoothness=1), scattered(14)),
        "weak, on a grid": (mx.make_model("brown_resnick", range=30, smoothness=1), GRID),
    },
}
ROWS = {"families": [50, 500, 2000], "max_stable": [2000]}
EVENT = {"u": 0.999, "at_least": "half", "progress": False}


def outcome(truth, sites, rows, seed):
    """The estimate and the ends of its interval, and the heaviest model."""
    values = np.asarray(mx.simulate(jax.random.key(1000 * rows + seed), truth, sites, rows))
    choice = mx.select(values, sites, margins="ranks", progress=False)
    risk = mx.joint_risk(choice, **EVENT).iloc[0]
    return risk[["probability", "lower", "upper"]].to_numpy(float), choice.best.label


def summary(table):
    ratio = table["ratio"]
    return pd.Series(
        {
            "samples": len(table),
            "mean |log error|": np.log(ratio).abs().mean(),
            "median ratio": ratio.median(),
            "under 0.6": (ratio < 0.6).mean(),
            "held": table.eval("lower <= 1 <= upper").mean(),
            "upper over lower": table.eval("upper / lower").median(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--samples", type=int, default=12)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--rows", type=int, nargs="+")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    cases, found = STUDIES[given.study], []
    chances = {name: float(mx.exceedance_probability(*case, **EVENT)) for name, case in cases.items()}
    for seed in range(given.first, given.first + given.samples):
        for rows in given.rows or ROWS[given.study]:
            for name, case in cases.items():
                risk, label = outcome(*case, rows, seed)
                found.append((name, rows, *(risk / chances[name]).round(3).tolist()))
                print(seed, *found[-1], label, sep=",", file=sys.stderr, flush=True)
    table = pd.DataFrame(found, columns=["truth", "rows", "ratio", "lower", "upper"])
    for keys in (["rows", "truth"], "rows", "truth"):
        print(table.groupby(keys, sort=False)[["ratio", "lower", "upper"]].apply(summary).round(3).to_string(), "\n")
    print(summary(table).round(3).to_string())
