"""Joint risk with and without a deformed map, where there is one.

Run `python -m benchmarks.simulated.map_coverage [samples]`.

The truth is a Gaussian copula whose correlation fades up to three times as fast in the east. The event is that three
of the five westernmost, or easternmost, sites exceed their 0.99 quantiles.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

XY = np.random.default_rng(0).uniform(size=(20, 2))
SITES, STRETCHED = mx.Sites.from_xy(XY), mx.Sites.from_xy(XY + np.outer(XY[:, 0] ** 2, [1.0, 0.0]))
TRUTH, ROWS = mx.make_model("gaussian_copula", range=1.0), 1000
GROUPS = np.argsort(XY[:, 0])[:5], np.argsort(XY[:, 0])[-5:]
EVENT = {"u": 0.99, "at_least": 3, "tolerance": 0.01}


def outcomes(seed):
    u = mx.rank_transform(np.asarray(mx.simulate(jax.random.key(seed), TRUTH, STRETCHED, ROWS)))
    for distance, correlation in (("map", None), ("plain", "powered_exponential")):
        choice = mx.select(u, SITES, models="gaussian_copula", correlation=correlation, progress=False)
        for group in GROUPS:
            truth = mx.exceedance_probability(TRUTH, STRETCHED.select(group), **EVENT)
            risk = mx.joint_risk(choice, SITES.select(group), progress=False, **EVENT).iloc[0]
            error, held = abs(np.log(risk["probability"] / truth)), risk["lower"] <= truth <= risk["upper"]
            yield {"distance": distance, "error": error, "interval holds the truth": held}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    table = pd.DataFrame(row for seed in range(samples) for row in outcomes(seed))
    print(table.groupby("distance").mean().round(3))
