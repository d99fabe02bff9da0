"""The models beyond the paper, on the daily gusts."""

import pandas as pd

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts
from benchmarks.speed.core import converged, untied


def cases(gusts: Gusts) -> list[Case]:
    tied, sites = gusts.uniform("daily"), gusts.sites

    def case(model: str, u: pd.DataFrame, target: float | None, repeats: int) -> Case:
        return Case(
            f"fit of {model}, {'as they are' if u is tied else 'ties broken'}",
            lambda: converged(mx.fit(model, u, sites, cutoff=CUTOFF)),
            target=target,
            repeats=repeats,
            warm_up=lambda: mx.fit(model, u.iloc[::16], sites, cutoff=CUTOFF),
        )

    return [
        case("magnitude_dependent", tied, 60, 1),
        case("magnitude_dependent", untied(tied), None, 1),
        case("brown_resnick", untied(tied), None, 3),
    ]
