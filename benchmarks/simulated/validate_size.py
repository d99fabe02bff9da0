"""How often `validate` passes a true model: `python -m benchmarks.simulated.validate_size [samples] [case ...]`."""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 200, (12, 2)))
MODELS = {
    "extremal_t": mx.make_model("extremal_t", alpha=3, range=600, smoothness=0.8),
    "gaussian_copula": mx.make_model("gaussian_copula", range=300, smoothness=0.8),
}


def independent(model, rows, seed):
    return np.asarray(mx.simulate(jax.random.key(seed), model, SITES, rows))


def awkward(model, rows, seed):
    """Rain-like: storms that last two rows on average, 40% zeros, rounded values, and gaps."""
    rng, u = np.random.default_rng(seed), independent(model, rows, seed)
    u = u[np.maximum.accumulate(np.where(rng.random(rows) < 0.5, np.arange(rows), 0))]
    values = np.where(rng.random(u.shape) < 0.05, np.nan, np.round(-20 * np.log((1 - np.maximum(u, 0.4)) / 0.6)))
    values[: rows // 3, :2] = np.nan
    return values


# The true model, the rows, how they are made, the fit's censoring level, and the rows of new data.
CASES = {
    "500 rows": ("extremal_t", 500, independent, None, 0),
    "50 rows": ("extremal_t", 50, independent, None, 0),
    "new data": ("gaussian_copula", 300, independent, 0.8, 600),
    "serial, zeros, ties, gaps": ("gaussian_copula", 1000, awkward, 0.8, 0),
}


def p_value(name, rows, make, censor, new_rows, seed):
    values = pd.DataFrame(make(MODELS[name], rows + new_rows, seed))
    fit = mx.fit(name, mx.rank_transform(values[:rows]), SITES, censor=censor)
    return mx.validate(fit, mx.rank_transform(values[rows:]) if new_rows else None, seed=seed).p_value


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for case in sys.argv[2:] or CASES:
        p = np.array([p_value(*CASES[case], seed) for seed in range(samples)])
        rates = "  ".join(f"{1 - size:.0%}: {np.mean(p > size):.3f}" for size in (0.05, 0.2, 0.5))
        print(f"{case}: {samples} samples pass, at a confidence of  {rates}", flush=True)
