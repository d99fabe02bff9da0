"""The size and power of the check in time: `python -m benchmarks.simulated.time_check_size [RECORDS]`.

Each record has 20 years of a Gaussian autoregression with the memory 0.7. It is checked against models with a given
memory, so that no fit hides a fault.
"""

import sys

import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.simulated.time_truths import DAYS, SITES, thinning
from maxid_jax.data.record import Record
from maxid_jax.temporal.check import checked
from maxid_jax.temporal.memory import Memory
from maxid_jax.temporal.result import SpaceTime

if __name__ == "__main__":
    count, model = int(sys.argv[1]) if len(sys.argv) > 1 else 100, mx.make_model("gaussian_copula", range=2)
    for memory, records in ((0.7, count), (0.6, count // 4), (0.8, count // 4)):
        known, failed, chances = SpaceTime.known(model, SITES, Memory(*[-1 / np.log(memory)] * 2)), 0, []
        for seed in range(records):
            u = thinning(np.random.default_rng([5, seed]), 7305)
            found = checked(known, Record.of(pd.DataFrame(u, DAYS[: len(u)]), SITES), u, None, seed)
            failed, chances = failed + (not found.passed), [*chances, *found.check["p_value"]]
        print(f"memory {memory}: {failed} of {records} fail; {np.mean(np.less(chances, 0.05)):.1%} of p-values < 0.05")
