"""SpatialExtremes' own example, the Swiss rainfall on ranks with all pairs, fitted by both packages.

The data are `peers/swiss_rain.csv` and `peers/swiss_rain_sites.csv` beside the folder of gusts: the `rainfall` data of
SpatialExtremes, each with a first column of labels. Once compiled, a fit is to take a tenth of the peer's time.
In a new process with a warm cache it is to take 1.5 times the import of JAX and pandas.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from timeit import repeat

import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts
from benchmarks.speed.baselines import has_spatial_extremes
from benchmarks.speed.cold import python
from benchmarks.speed.core import converged
from benchmarks.yardstick import extremal_t_loglik
from maxid_jax.spatial.pairs import select_pairs

IN_R = {"schlather": '"powexp", nugget = 0', "brown_resnick": '"brown"', "extremal_t": '"tpowexp", nugget = 0'}
FIRST_CALL = """
import sys, numpy as np, maxid_jax as mx
fit = mx.fit(sys.argv[1], np.loadtxt(sys.argv[2] + "/u"), mx.Sites.from_xy(np.loadtxt(sys.argv[2] + "/xy")))
assert fit.converged and fit.stderr
"""


@contextmanager
def r_session(folder: str) -> Iterator[Callable[[str], float]]:
    """A function that fits a model in a running R and gives the seconds, which leave out R's start."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    with subprocess.Popen(["R", "--no-echo", "--vanilla"], **options) as session:

        def run(code: str) -> float:
            start = time.perf_counter()
            print(code + '; cat("done\\n"); flush(stdout())', file=session.stdin, flush=True)
            if "done\n" not in iter(session.stdout.readline, ""):
                raise RuntimeError(f"R failed at: {code}")
            return time.perf_counter() - start

        run('library(SpatialExtremes); z <- -1 / log(as.matrix(read.table("u"))); xy <- as.matrix(read.table("xy"))')
        yield lambda name: run(f"fit <- fitmaxstab(z, xy, {IN_R[name]})")


def yardstick_seconds(gusts: Gusts) -> float:
    u, pairs = gusts.uniform("daily").to_numpy(), select_pairs(gusts.sites, cutoff=CUTOFF)
    return median(repeat(partial(extremal_t_loglik, u, pairs.first, pairs.second, pairs.distance), number=1))


def cases(gusts: Gusts) -> Iterator[Case]:
    peers = gusts.folder.parent / "peers"
    if not (peers / "swiss_rain.csv").exists() or not has_spatial_extremes():
        print("The Swiss rainfall needs its data and R's SpatialExtremes, and is left out.", file=sys.stderr)
        return
    u = mx.rank_transform(pd.read_csv(peers / "swiss_rain.csv", index_col=0)).to_numpy()
    xy = pd.read_csv(peers / "swiss_rain_sites.csv")[["x", "y"]].to_numpy()
    sites = mx.Sites.from_xy(xy)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "u"), u)
        np.savetxt(Path(folder, "xy"), xy)
        with r_session(folder) as fit_in_r:
            for name in IN_R:
                seconds: list[float] = []
                yield Case(
                    f"Swiss rain, {name}: SpatialExtremes",
                    lambda name=name, seconds=seconds: seconds.append(fit_in_r(name)),
                    repeats=1 if name == "extremal_t" else 3,
                    warm_up=lambda: None,
                )
                tenth = round(median(seconds) / 10 / yardstick_seconds(gusts), 3)
                yield Case("here, once compiled", lambda name=name: converged(mx.fit(name, u, sites)), tenth, repeats=7)
                new_process = partial(python, "-c", FIRST_CALL, name, folder, cache=str(Path(folder, name)))
                yield Case("here, in a new process with an empty cache", new_process, repeats=1, warm_up=lambda: None)
                imports = median(repeat(partial(python, "-c", "import jax, pandas"), number=1))
                yield Case(
                    "here, in the next new process", new_process, round(1.5 * imports / yardstick_seconds(gusts), 1), 5
                )
