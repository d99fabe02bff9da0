"""How often the score test of max-stability rejects at the 5% level, from fits with GEV margins by site.

Run `python -m benchmarks.simulated.max_stability_size [n]`.
"""

import sys
import warnings

import jax
import numpy as np

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (12, 2)))
# The true β, the rows, the level at which the fit is censored, and the share of the samples.
SETTINGS = [(0, 50, None, 1.0), (0, 100, 0.6, 0.6), (1, 50, None, 0.4)]


def p_values(beta, rows, censor, samples):
    model = mx.make_model("general", alpha=3, beta=beta, range=3000 * (1 + beta), smoothness=0.6)
    u = np.asarray(mx.simulate(jax.random.key(0), model, SITES, n=samples * rows)).reshape(samples, rows, -1)
    for seed, maxima in enumerate(20 - 3 * np.log(-np.log(u)), 1):
        fit = mx.fit("extremal_t", maxima, SITES, cutoff=100, censor=censor, margins=mx.fit_margins(maxima))
        if fit.converged:
            yield mx.max_stability_test(fit, resamples=39, seed=seed, progress=False).p_value


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    for *setting, share in SETTINGS:
        found = np.array(list(p_values(*setting, int(share * (int(sys.argv[1]) if len(sys.argv) > 1 else 100)))))
        print(f"beta, rows, censor = {setting}: {np.sum(found <= 0.05)} of {len(found)} rejected", flush=True)
