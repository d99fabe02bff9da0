"""`select` on max-stable data, beyond their reach.

Run `python -m benchmarks.simulated.select_extrapolation [samples] [rows]`.

For each sample it prints the chosen model's chance that half of the sites exceed their 0.999 quantiles, and the ends
of the interval of `joint_risk`, all over the true chance.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (16, 2)))
TRUTH = mx.make_model("extremal_t", alpha=4, range=600, smoothness=0.8)
EVENT = {"sites": SITES, "u": 0.999, "at_least": len(SITES) // 2, "tolerance": 0.01}


def row_of(seed, rows, truth):
    u = mx.rank_transform(np.asarray(mx.simulate(jax.random.key(seed), TRUTH, SITES, rows)))
    choice = mx.select(u, SITES, progress=False)
    risk = mx.joint_risk(choice, draws=80, **EVENT).iloc[0]
    gaussian = next(fit for fit in choice.fits.values() if fit.model.name == "gaussian_copula")
    chances = {
        **risk[["probability", "lower", "upper"]],
        "gaussian_copula": mx.exceedance_probability(gaussian, **EVENT),
    }
    return {"chosen": choice.best.label, **{name: round(float(chance / truth), 3) for name, chance in chances.items()}}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    samples, rows = (int(sys.argv[place]) if len(sys.argv) > place else usual for place, usual in ((1, 20), (2, 2000)))
    truth, found = mx.exceedance_probability(TRUTH, **EVENT), []
    for seed in range(samples):
        found.append(row_of(seed, rows, truth))
        print(found[-1], flush=True)
    table = pd.DataFrame(found)
    print("Medians:", table.median(numeric_only=True).to_dict())
    print(f"The interval holds the truth in {table.eval('lower <= 1 <= upper').sum()} of {samples} samples.")
