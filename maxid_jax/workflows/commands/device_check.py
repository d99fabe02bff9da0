"""The same computations on JAX's device and on the CPU, side by side, on data that are made here."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import stdtr

import maxid_jax as mx
from maxid_jax.analysis.output.sections import ReportSection

SITES, CUTOFF = 30, 0.4


class Outcome(NamedTuple):
    numbers: list[float]
    seconds: float


class Check(NamedTuple):
    """`tolerance` bounds the differences, relative to 1 or to the largest of the numbers."""

    name: str
    tolerance: float
    compute: Callable[[], object]


def checks(replicates: int) -> list[Check]:
    rng = np.random.default_rng(0)
    sites = mx.Sites.from_xy(rng.uniform(size=(SITES, 2)))
    fields = rng.multivariate_normal(np.zeros(SITES), np.exp(-sites.distances()), replicates, method="cholesky")
    u = stdtr(6, fields / np.sqrt(rng.chisquare(6, (replicates, 1)) / 6))
    model = mx.make_model("general", alpha=2.0, beta=1.0, range=3.0, smoothness=0.9)
    gradient = jax.jit(jax.value_and_grad(lambda at: mx.pairwise_loglik(at, u, sites, cutoff=CUTOFF)))

    def fit(name: str, censor: float | None = None) -> list[float]:
        found = mx.fit(name, u, sites, cutoff=CUTOFF, censor=censor, progress=False)
        return [found.loglik, found.clic]

    return [
        Check("likelihood and gradient of general", 1e-8, lambda: jax.tree.leaves(gradient(model))),
        Check("fit of general", 1e-5, lambda: fit("general")),
        Check("fit of general, censored at 0.9", 1e-5, lambda: fit("general", 0.9)),
        Check("fit of student_maxid", 1e-5, lambda: fit("student_maxid")),
        Check("simulation of general", 1e-6, lambda: mx.simulate(jax.random.key(0), model, sites, n=replicates)),
        Check("chance that any site exceeds", 1e-4, lambda: mx.exceedance_probability(model, sites, u=0.99)),
    ]


def outcomes(replicates: int, progress: Callable[[str], None]) -> list[Outcome]:
    """Each is timed at its second call, once compiled."""
    found = []
    for check in checks(replicates):
        progress(f"On {jax.devices()[0].device_kind}: {check.name}")
        np.asarray(check.compute())
        began = time.perf_counter()
        numbers = np.asarray(check.compute(), dtype=float)
        found.append(Outcome(numbers.ravel().tolist(), time.perf_counter() - began))
    return found


def on_the_cpu(replicates: int) -> list[Outcome]:
    """In a process of its own, since the code that is compiled depends on the default device."""
    command, environment = [sys.executable, "-m", __name__, str(replicates)], {**os.environ, "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if run.returncode:
        raise OSError("The computations on the CPU failed; see above.")
    return [Outcome(*one) for one in json.loads(run.stdout.splitlines()[-1])]


def comparison(wanted: list[Check], device: list[Outcome], cpu: list[Outcome]) -> pd.DataFrame:
    rows = []
    for check, own, other in zip(wanted, device, cpu, strict=True):
        difference = np.abs(np.subtract(own.numbers, other.numbers)).max() / max(1.0, np.abs(other.numbers).max())
        times = {"device, s": own.seconds, "CPU, s": other.seconds, "speed-up": other.seconds / own.seconds}
        verdict = {"difference": difference, "allowed": check.tolerance, "agrees": bool(difference <= check.tolerance)}
        rows.append({"computation": check.name, **verdict, **times})
    return pd.DataFrame(rows)


def check_device(replicates: int, progress: Callable[[str], None]) -> tuple[ReportSection, bool]:
    """The table to show, and whether all agree."""
    table = comparison(checks(replicates), outcomes(replicates, progress), on_the_cpu(replicates))
    agrees, device = bool(table["agrees"].all()), jax.devices()[0]
    paragraphs = ["Every result agrees with the CPU's." if agrees else "Some results differ: do not use this device."]
    if device.platform == "cpu":
        paragraphs.append("JAX found no accelerator, so the CPU was set against itself. For a GPU, add the extra cuda.")
    caption = f"{replicates:,} replicates at {SITES} sites; times are those of a second call"
    return ReportSection(f"JAX {jax.__version__} on {device.device_kind}", paragraphs, {caption: table}), agrees


if __name__ == "__main__":
    print(json.dumps(outcomes(int(sys.argv[1]), lambda text: print(text, file=sys.stderr))))
