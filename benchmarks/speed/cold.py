"""New processes, in which importing and compiling count."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Case, Gusts

APPLICATION = Path(__file__).parents[2] / "configs" / "dutch_gusts.toml"
ONE_FIT = """
import sys, pandas as pd, maxid_jax as mx
u, sites = pd.read_csv(sys.argv[1] + "/uniform_daily.csv"), mx.read_sites(sys.argv[1] + "/stations.csv")
fit = mx.fit("general", u, sites, cutoff=100)
assert fit.converged and fit.stderr
"""


def python(*arguments: object, cache: str | None = None) -> None:
    """With this folder as the user's cache; by default, an empty one."""
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    with tempfile.TemporaryDirectory() as empty:
        environment = {**inherited, "MAXID_CACHE_DIR": cache or empty}
        subprocess.run([sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True)


def cases(gusts: Gusts) -> list[Case]:
    kept = tempfile.TemporaryDirectory()

    def application() -> None:
        with tempfile.TemporaryDirectory() as out:
            python("-m", "maxid_jax", "run", APPLICATION, "--data-dir", gusts.folder, "--out", out)

    def load_modules() -> None:
        python("-c", "import maxid_jax as mx; mx.fit")

    def one_fit(cache: str | None = None) -> None:
        python("-c", ONE_FIT, gusts.folder, cache=cache)

    return [
        Case("fit of general in a new process, empty cache", one_fit, 55, warm_up=load_modules),
        Case("the same in the next new process", lambda: one_fit(kept.name), 30),
        Case("the paper's application in a new process", application, 900, repeats=1, warm_up=load_modules),
        Case("maxid --help", lambda: python("-m", "maxid_jax", "--help")),
    ]
