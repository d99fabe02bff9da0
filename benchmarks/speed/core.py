"""Likelihoods and fits on the daily gusts, once compiled."""

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts

ESTIMATES = {
    "general": {"alpha": 2.471, "beta": 1.279, "range": 1.668e5, "smoothness": 0.413},
    "student_maxid": {"df": 7.305, "c": 11.9, "range": 1.362e5, "smoothness": 0.423},
}


def converged(fit: mx.Fit) -> object:
    """A fit that fails must not count as fast."""
    if not fit.converged:
        raise RuntimeError(f"The fit failed:\n{fit}")
    return fit.stderr


def untied(u: pd.DataFrame) -> pd.DataFrame:
    """The gusts are rounded, so most of their terms repeat. Moving each value by a hair makes all terms distinct."""
    return u * (1 - 1e-7 * np.random.default_rng(0).random(u.shape))


def gradient_case(label: str, name: str, u: object, sites: mx.Sites, target: float | None) -> Case:
    model = mx.make_model(name, **ESTIMATES[name])
    gradient = jax.jit(jax.value_and_grad(lambda at: mx.pairwise_loglik(at, u, sites, cutoff=CUTOFF)))
    return Case(label, lambda: gradient(model), target, repeats=9)


def cases(gusts: Gusts) -> list[Case]:
    tied, sites = gusts.uniform("daily"), gusts.sites
    broken = untied(tied)

    def fit_case(name: str, u: pd.DataFrame, target: float | None, censor: float | None = None) -> Case:
        data = ("as they are" if u is tied else "ties broken") + (f", censor={censor}" if censor else "")
        return Case(
            f"fit with sandwich, {name}, {data}",
            lambda: converged(mx.fit(name, u, sites, cutoff=CUTOFF, censor=censor)),
            target,
        )

    return [
        *(gradient_case(f"value and gradient, {name}, ties broken", name, broken, sites, 1) for name in ESTIMATES),
        fit_case("general", broken, 4),
        fit_case("general", tied, 5),
        fit_case("general", broken, 5, censor=0.9),
        fit_case("extremal_t", broken, 3.5),
        fit_case("extremal_t", tied, None),
        fit_case("student_maxid", broken, 25),
        fit_case("student_maxid", tied, None),
    ]
