"""How often the report's score test rejects at the 5% level: `python -m tests.workflows.verdict_size`."""

import jax
import numpy as np

import maxid_jax as mx
from maxid_jax.inference.fitting import refit
from maxid_jax.workflows.score_test import score_test

SITES, ROWS = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (12, 2))), 50

if __name__ == "__main__":
    for beta, count in ((0, 30), (1, 15)):
        model = mx.make_model("general", alpha=3, beta=beta, range=3000 * (1 + beta), smoothness=0.6)
        samples = np.asarray(mx.simulate(jax.random.key(0), model, SITES, n=count * ROWS)).reshape(count, ROWS, -1)
        start = mx.fit("extremal_t", samples[0], SITES, cutoff=100)
        nulls = (refit(start, mx.rank_transform(sample)) for sample in samples)
        rejected = sum(score_test(null, "beta", resamples=39, seed=seed) <= 0.05 for seed, null in enumerate(nulls, 1))
        print(f"beta {beta}: {rejected} of {count} samples rejected")
