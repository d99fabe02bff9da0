"""Ranks of max-stable data with 40% zeros, against the same censored by hand.

Run `python -m benchmarks.simulated.piles [n]`.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

ROWS, DRY, LEVEL = 200, 0.4, 0.99
SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(8, 2)))
TRUTH = mx.make_model("extremal_t", alpha=3.0, range=3.0, smoothness=0.8)


def joint_risk(model):
    """The chance that two sites at distance 0.5 both exceed the level."""
    return 1 - 2 * LEVEL + float(np.exp(-model.pair_exponent(LEVEL, LEVEL, 0.5)))


def outcomes(u):
    piled = mx.rank_transform(np.where(u > DRY, u, 0.0))
    ways = {"default": (piled, None), "by hand": (mx.rank_transform(u), DRY), "not censored": (piled, False)}
    for way, (ranks, censor) in ways.items():
        null, fit = (mx.fit("general", ranks, SITES, censor=censor, fixed=held) for held in ({"beta": 0.0}, {}))
        if null.converged and fit.converged:
            rejected = mx.likelihood_ratio_test(null, fit).p_value < 0.05
            yield {"way": way, "rejected": rejected, "risk": joint_risk(fit.model) / joint_risk(TRUTH)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    draws = np.asarray(mx.simulate(jax.random.key(0), TRUTH, SITES, n=samples * ROWS)).reshape(samples, ROWS, -1)
    table = pd.DataFrame(row for u in draws for row in outcomes(u)).groupby("way")
    print(table.agg(tests=("risk", "size"), rejected=("rejected", "sum"), median_risk_over_truth=("risk", "median")))
