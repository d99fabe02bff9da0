"""The simulation study and the bootstrap."""

import tomllib
from itertools import count
from pathlib import Path

import jax

import maxid_jax as mx
from benchmarks.harness import CUTOFF, Case, Gusts
from maxid_jax.workflows.studies.catalogue import experiment_of
from maxid_jax.workflows.studies.running import run_repetition

TABLE = Path(__file__).parents[2] / "configs" / "study_tail_probability.toml"


def cases(gusts: Gusts) -> list[Case]:
    table = experiment_of(tomllib.loads(TABLE.read_text(encoding="utf-8")))
    numbers, betas = count(), len(table.cases())

    def repetition() -> object:
        """Each call has new sites and data, and the next β."""
        number, case = divmod(next(numbers), betas)
        entry = run_repetition(table, (case, number))
        if entry.error or not entry.rows[0]["converged"]:
            raise RuntimeError(f"A repetition failed: {entry}")
        return entry

    fit = mx.fit("general", gusts.uniform("monthly"), gusts.sites, cutoff=CUTOFF)
    return [
        Case(
            "a repetition of the tail-probability study",
            repetition,
            target=2,
            repeats=5 * betas,
            warm_up=lambda: [repetition() for _ in range(betas)],
        ),
        Case(
            "bootstrap of general, monthly gusts, 40 refits",
            lambda: mx.bootstrap(jax.random.key(0), fit, n=40),
            repeats=1,
            warm_up=lambda: mx.bootstrap(jax.random.key(1), fit, n=2),
        ),
    ]
