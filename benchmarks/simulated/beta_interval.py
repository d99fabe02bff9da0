"""How often the 95% interval for β misses, with GEV margins by site.

Run `python -m benchmarks.simulated.beta_interval [n]`.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

ROWS = 50
# The number of sites, the true model, and the share of the samples.
SETTINGS = [
    (12, {"alpha": 3.0, "beta": 0.0, "range": 3.0, "smoothness": 0.8}, 1.0),
    (25, {"alpha": 2.0, "beta": 0.0, "range": 0.7, "smoothness": 1.2}, 0.5),
    (12, {"alpha": 2.0, "beta": 1.0, "range": 3.0, "smoothness": 0.8}, 0.5),
]


def fits(count, truth, samples, seed=1):
    sites = mx.Sites.from_xy(np.random.default_rng(count).uniform(size=(count, 2)))
    u = np.asarray(mx.simulate(jax.random.key(seed), mx.make_model("general", **truth), sites, n=samples * ROWS))
    for maxima in 20 + 30 * ((-np.log(u.reshape(samples, ROWS, count))) ** -0.1 - 1):
        yield mx.fit("general", maxima, sites, margins=mx.fit_margins(maxima), lags="auto")


def outcome(fit, beta):
    lower, upper = fit.confint().loc["beta"]
    return {
        "converged": fit.converged,
        "has an interval": np.isfinite(lower),
        "above": lower > beta,
        "below": upper < beta,
        "leaves out 0": lower > 0,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    for count, truth, share in SETTINGS:
        samples = int(share * (int(sys.argv[1]) if len(sys.argv) > 1 else 200))
        counts = pd.DataFrame(outcome(fit, truth["beta"]) for fit in fits(count, truth, samples)).sum()
        print(f"{count} sites, {truth}, {samples} samples: {counts.to_dict()}", flush=True)
