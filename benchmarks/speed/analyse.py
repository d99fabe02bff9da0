"""A whole analysis as its user waits for it, and how its time and memory grow with the data."""

import tempfile
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.speed.cold import python


def made_up(index: pd.Index, count: int, persistence: float = 0.0) -> tuple[pd.DataFrame, mx.Sites]:
    """Gumbel values from a Gaussian field that is autoregressive in time."""
    rng = np.random.default_rng(0)
    sites = mx.Sites.from_xy(rng.uniform(0, 500, (count, 2)))
    shocks = rng.standard_normal((len(index), count)) @ np.linalg.cholesky(np.exp(-sites.distances() / 300)).T
    field = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)
    return pd.DataFrame(30 + sites.coords[:, 0] / 100 - 5 * np.log(-special.log_ndtr(field)), index), sites


def cases(gusts: Gusts) -> list[Case]:
    kept = tempfile.TemporaryDirectory()
    files = (gusts.folder / "gusts.csv", "--sites", gusts.folder / "stations.csv", "--months", "10-3")

    def command(name: str, *flags: str) -> None:
        with tempfile.TemporaryDirectory() as out:
            python("-m", "maxid_jax", name, *files, *flags, "--out", out, cache=kept.name)

    def growth(name: str, index: pd.Index, count: int, target: float | None = None, persistence: float = 0.0) -> Case:
        return Case(name, partial(mx.analyse, *made_up(index, count, persistence), progress=False), target, repeats=1)

    monthly = partial(command, "fit", "--block", "monthly")
    years, days = pd.Index(range(1971, 2021), name="year"), pd.date_range("1900", periods=36_525, name="date")
    return [
        Case("maxid fit, monthly gusts, with its report: the very first time", monthly, 250, 1, lambda: None),
        Case("the same in the next new process", monthly, 100, 1, lambda: None),
        Case("maxid analyse, daily gusts, with its report, in a new process", partial(command, "analyse"), repeats=1),
        growth("analyse, 100 sites x 50 years", years, 100),
        growth("analyse, 1,000 sites x 50 years", years, 1000, 300),
        growth("analyse, 20 sites x 10 years of days", days[:3652], 20, persistence=0.6),
        growth("analyse, 20 sites x 100 years of days", days, 20, persistence=0.6),
    ]
