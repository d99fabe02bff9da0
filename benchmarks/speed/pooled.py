"""Margins pooled over space, and the choice of margins."""

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.simulated.pooled_margins import network
from maxid_jax.margins.choosing import choose_margins


def pooled(count: int, years: int, repeats: int) -> Case:
    maxima, sites, *_ = network(0, count, years, site_sd=1.0)

    def run() -> None:
        if not mx.fit_margins(maxima, sites, smooth=True).converged:
            raise RuntimeError("The pooled margins did not converge.")

    return Case(f"pooled margins, {count:,} sites x {years} years", run, repeats=repeats, warm_up=lambda: None)


def cases(gusts: Gusts) -> list[Case]:
    maxima, sites, *_ = network(0, 1000, 50, weather=0.2)
    choice = Case(
        "choice of margins, 1,000 sites x 50 years", lambda: choose_margins(maxima, sites), target=60, repeats=1
    )
    return [pooled(300, 12, 3), pooled(10_000, 50, 1), choice]
