"""Exact simulation, joint probabilities and the full likelihood."""

import itertools

import jax
import numpy as np

import maxid_jax as mx
from benchmarks.harness import Case, Gusts


def cases(gusts: Gusts) -> list[Case]:
    key, rng = jax.random.key(0), np.random.default_rng(0)
    general = mx.make_model("general", alpha=2.5, beta=1.3, range=0.5)
    parsimonious = mx.make_model("parsimonious", beta=1.0, range=0.5)
    grid = mx.Sites.from_xy(list(itertools.product(np.linspace(0, 1, 6), repeat=2)))
    sites = {count: mx.Sites.from_xy(rng.random((count, 2))) for count in (6, 30, 100, 1000)}

    def simulation(n: int, count: int, target: float | None) -> Case:
        name = f"simulate general, {n:,} replicates at {count:,} sites"
        return Case(name, lambda: mx.simulate(key, general, sites[count], n), target, repeats=1 if target else 5)

    u = np.asarray(mx.simulate(key, general, sites[6], 100))
    return [
        Case(
            "simulate general, 20,000 replicates at 100 sites",
            lambda: mx.simulate(key, general, sites[100], 20_000),
            target=40,
            repeats=1,
        ),
        simulation(1000, 100, 50),
        simulation(10, 1000, 50),
        simulation(50, 30, None),
        Case("probability that any of 36 sites exceeds", lambda: mx.exceedance_probability(parsimonious, grid, 0.99)),
        Case("full likelihood of general, 100 replicates at 6 sites", lambda: mx.full_loglik(general, u, sites[6])),
    ]
