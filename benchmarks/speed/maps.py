"""Whole maps: simulation, risk over an area, and a fit on 100,000 cells."""

import warnings

import jax
import numpy as np

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.speed.core import converged


def grid(rows: int, columns: int) -> mx.Sites:
    """Square cells, with the longer side of the grid 1."""
    return mx.Sites.from_xy(np.stack(np.mgrid[:rows, :columns], axis=-1).reshape(-1, 2) / (max(rows, columns) - 1))


def cases(gusts: Gusts) -> list[Case]:
    warnings.filterwarnings("ignore", "The draws are not exact")
    key, small, large = jax.random.key(0), grid(100, 100), grid(316, 317)
    scattered = mx.Sites.from_xy(np.random.default_rng(0).random((10_000, 2)))
    general = mx.make_model("general", alpha=2.5, beta=1.3, range=1 / 3)
    student = mx.make_model("student_maxid", df=4.0, c=30.0, range=1 / 3)
    maxima = np.asarray(mx.simulate(key, student.replace(c=20.0), large, 50))

    def simulation(model: mx.Model, n: int, sites: mx.Sites, what: str, target: float | None = None) -> Case:
        name = f"simulate {model.name}, {n} replicates at {len(sites):,} {what}"
        return Case(name, lambda: mx.simulate(key, model, sites, n), target, 1, lambda: mx.simulate(key, model, sites))

    return [
        simulation(general, 100, small, "cells", 1000),
        simulation(general, 10, large, "cells"),
        simulation(general, 100, scattered, "scattered sites"),
        simulation(student, 100, small, "cells"),
        simulation(student, 100, large, "cells", 600),
        Case(
            "chance that a quarter of 10,000 cells exceed 0.99, general",
            lambda: mx.area_risk(general, small, 0.99, share=0.25, n=100),
            repeats=1,
            warm_up=lambda: mx.area_risk(general, small, 0.99, share=0.25, n=16),
        ),
        Case(
            "fit of student_maxid, 100,172 cells x 50 years x 4 neighbours",
            lambda: converged(mx.fit("student_maxid", maxima, large, neighbours=4)),
            repeats=1,
            warm_up=lambda: mx.fit("student_maxid", maxima[:, :3000], large.select(range(3000)), neighbours=4),
        ),
    ]
