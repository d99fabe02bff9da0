"""The package's cache of compiled code against JAX's persistent cache: `python -m benchmarks.caches [FOLDER]`.

A new process fits `general` to the monthly gusts, with each cache warm and the other off. The figures are the least
processor time of three runs, taken in turn.
"""

import os
import resource
import subprocess
import sys
import tempfile

FIT = """
import sys, pandas as pd, maxid_jax as mx
u, sites = pd.read_csv(sys.argv[1] + "/uniform_monthly.csv"), mx.read_sites(sys.argv[1] + "/stations.csv")
assert mx.fit("general", u, sites, cutoff=100).converged
"""


def processor_seconds(program: str, gusts: str, variables: dict[str, str]) -> float:
    environment = {name: value for name, value in os.environ.items() if "MAXID_CACHE" not in name}
    environment = {**environment, "JAX_COMPILATION_CACHE_DIR": "", **variables}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", program, gusts], env=environment, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


if __name__ == "__main__":
    gusts = sys.argv[1] if len(sys.argv) > 1 else os.environ["MAXID_DATA"]
    with tempfile.TemporaryDirectory() as own, tempfile.TemporaryDirectory() as jaxs:
        keep_all = {"JAX_COMPILATION_CACHE_DIR": jaxs, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        runs = {
            "importing JAX and pandas": ("import jax, pandas", gusts, {}),
            "the package's cache": (FIT, gusts, {"MAXID_CACHE_DIR": own}),
            "JAX's cache": (FIT, gusts, {"MAXID_CACHE": "0", **keep_all}),
        }
        rounds = [{name: processor_seconds(*run) for name, run in runs.items()} for _ in range(4)]
    for name in runs:
        print(f"{name}: {min(one[name] for one in rounds[1:]):.2f} s; the first time {rounds[0][name]:.2f} s")
