"""How often the test of max-stability rejects at 5%: `python -m benchmarks.simulated.ratio_test_size [repetitions]`."""

import sys
import warnings

import jax
import numpy as np

import maxid_jax as mx

MARGINS = {"known": np.asarray, "ranks": mx.rank_transform, "gev": lambda u: by_gev(-np.log(-np.log(u)))}


def by_gev(maxima):
    return mx.fit_margins(maxima).to_uniform(maxima)


def p_values(beta, replicates, repetitions, transform):
    sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (12, 2)))
    model = mx.make_model("general", alpha=3, beta=beta, range=3000 * (1 + beta), smoothness=0.6)
    samples = np.asarray(mx.simulate(jax.random.key(1), model, sites, n=repetitions * replicates))
    for u in map(transform, samples.reshape(repetitions, replicates, -1)):
        fits = [mx.fit(name, u, sites, cutoff=100) for name in ("extremal_t", "general")]
        if all(fit.converged for fit in fits):
            yield mx.likelihood_ratio_test(*fits).p_value


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    repetitions = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for beta, replicates, share in ((0.0, 50, 1), (0.0, 200, 1), (1.0, 200, 4)):
        for name, transform in MARGINS.items():
            p = np.array(list(p_values(beta, replicates, repetitions // share, transform)))
            rates = f"p < 0.05: {np.mean(p < 0.05):.3f}  p < 0.001: {np.mean(p < 0.001):.3f}"
            print(f"beta {beta}  n {replicates}  margins {name}  tests {len(p)}  {rates}", flush=True)
