"""How often the report's score test and the likelihood ratio test reject: `python -m tests.workflows.verdict_size`."""

import jax
import numpy as np

import maxid_jax as mx
from maxid_jax.inference.fitting import refit
from maxid_jax.workflows.score_test import score_test

SITES, ROWS = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (12, 2))), 50


def p_values(samples):
    starts = [mx.fit(name, samples[0], SITES, cutoff=100) for name in ("extremal_t", "general")]
    for seed, sample in enumerate(samples, 1):
        null, larger = (refit(start, mx.rank_transform(sample)) for start in starts)
        if null.converged and larger.converged:
            yield score_test(null, "beta", resamples=39, seed=seed), mx.likelihood_ratio_test(null, larger).p_value


if __name__ == "__main__":
    for beta, count in ((0, 100), (1, 40)):
        model = mx.make_model("general", alpha=3, beta=beta, range=3000 * (1 + beta), smoothness=0.6)
        draws = np.asarray(mx.simulate(jax.random.key(0), model, SITES, n=count * ROWS))
        rejected = np.array(list(p_values(draws.reshape(count, ROWS, -1)))) <= 0.05
        print(f"beta {beta}, {len(rejected)} samples: score test, likelihood ratio test", rejected.mean(axis=0))
