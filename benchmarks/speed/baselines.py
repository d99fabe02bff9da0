"""Adaptive quadrature in SciPy, and R's SpatialExtremes where it is installed."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts
from benchmarks.speed.core import ESTIMATES
from benchmarks.yardstick import adaptive_general_logpdf

SAMPLED_TERMS = 50
FIT_IN_R = """
z <- as.matrix(read.csv("frechet.csv", header = FALSE)); xyz <- as.matrix(read.csv("sites.csv", header = FALSE))
fit <- SpatialExtremes::fitmaxstab(z, xyz, "tpowexp", nugget = 0, weights = as.numeric(dist(xyz) < 100),
                                   start = list(range = 1e5, smooth = 0.5, DoF = 4))
print(fit$fitted.values)
"""


def has_spatial_extremes() -> bool:
    probe = ["Rscript", "-e", "library(SpatialExtremes)"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0


def cases(gusts: Gusts) -> list[Case]:
    u, sites, params = gusts.uniform("daily").to_numpy(), gusts.sites, ESTIMATES["general"]
    rng, distances = np.random.default_rng(0), sites.distances()
    pairs = rng.choice(np.argwhere(np.triu(distances < CUTOFF, 1)), SAMPLED_TERMS)
    u1, u2 = rng.choice(u[~np.isnan(u).any(axis=1)], SAMPLED_TERMS)[np.arange(SAMPLED_TERMS), pairs.T]
    distance = distances[tuple(pairs.T)]
    rho = np.exp(-((distance / params["range"]) ** params["smoothness"]))
    expected = np.asarray(mx.make_model("general", **params).pair_logpdf(u1, u2, distance))

    def adaptive() -> None:
        terms = [adaptive_general_logpdf(*at, params["alpha"], params["beta"]) for at in zip(u1, u2, rho, strict=True)]
        np.testing.assert_allclose(terms, expected, atol=1e-4)

    def spatial_extremes() -> None:
        with tempfile.TemporaryDirectory() as folder:
            # R skips NA, but not NaN.
            pd.DataFrame(-1 / np.log(u)).to_csv(Path(folder, "frechet.csv"), header=False, index=False, na_rep="NA")
            np.savetxt(Path(folder, "sites.csv"), sites.coords, delimiter=",")
            subprocess.run(["Rscript", "-e", FIT_IN_R], cwd=folder, check=True, stdout=sys.stderr)

    found = [Case(f"SciPy, adaptive quadrature: the value of {SAMPLED_TERMS} terms of general", adaptive)]
    if not has_spatial_extremes():
        print("R's SpatialExtremes is not installed, and is left out.", file=sys.stderr)
        return found
    return [*found, Case("SpatialExtremes, fit of extremal-t", spatial_extremes, repeats=1, warm_up=lambda: None)]
