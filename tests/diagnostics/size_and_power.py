"""The rejection rates in docs/background/uncertainty.md: python -m tests.diagnostics.size_and_power [CASE NUMBERS]"""

import sys

import numpy as np

import maxid_jax as mx
from tests.diagnostics.fields import gaussian, logistic, storms

REPETITIONS = 400


def rounded(rng, rows, sites):
    return np.round(-3 * np.log(-np.log(logistic(rng, rows, sites))))


def with_gaps(rng, rows, sites):
    return np.where(rng.random((rows, sites)) < 0.1, np.nan, logistic(rng, rows, sites))


def narrow_storms(rng, rows, sites):
    return storms(rng, rows, sites, width=0.1)


def independent(rng, rows, sites):
    return rng.random((rows, sites))


CASES = [(draw, 100, 10) for draw in (logistic, rounded, with_gaps, storms, narrow_storms, independent, gaussian)]
CASES += [(logistic, 50, 30), (storms, 50, 30), (gaussian, 50, 30), (gaussian, 250, 10)]

if __name__ == "__main__":
    for draw, rows, sites in [CASES[int(number)] for number in sys.argv[1:]] or CASES:
        samples = (draw(np.random.default_rng([7, seed]), rows, sites) for seed in range(REPETITIONS))
        tests = [mx.max_stability_test(x, resamples=99, seed=seed, missing="ignore") for seed, x in enumerate(samples)]
        calibrated, plain = np.mean([[test.p_value <= 0.05, test.plain_p_value <= 0.05] for test in tests], axis=0)
        print(f"{draw.__name__:14} {rows:4} x {sites:2}  calibrated {calibrated:.1%}  plain {plain:.1%}", flush=True)
