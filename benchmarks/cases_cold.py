"""New processes without a cache: importing and compiling count."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Case, Gusts

APPLICATION = Path(__file__).parents[1] / "configs" / "dutch_gusts.toml"
ONE_FIT = """
import sys, pandas as pd, maxid_jax as mx
u, sites = pd.read_csv(sys.argv[1] + "/uniform_daily.csv"), mx.read_sites(sys.argv[1] + "/stations.csv")
fit = mx.fit("general", u, sites, cutoff=100)
assert fit.converged and fit.stderr
"""


def python(*arguments: object) -> None:
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)


def cases(gusts: Gusts) -> list[Case]:
    def application() -> None:
        with tempfile.TemporaryDirectory() as out:
            python("-m", "maxid_jax", "run", APPLICATION, "--data-dir", gusts.folder, "--out", out)

    def load_modules() -> None:
        python("-c", "import maxid_jax as mx; mx.fit")

    return [
        Case("fit of general in a new process", lambda: python("-c", ONE_FIT, gusts.folder), 100, warm_up=load_modules),
        Case("the paper's application in a new process", application, 900, repeats=1, warm_up=load_modules),
        Case("maxid --help", lambda: python("-m", "maxid_jax", "--help")),
    ]
