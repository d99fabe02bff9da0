"""Margins pooled over space."""

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from tests.margins.smooth.networks import network


def pooled(sites: int, years: int, repeats: int) -> Case:
    net = network(sites=sites, years=years, site_sd=1.0)

    def run() -> None:
        if not mx.fit_margins(net.maxima, net.sites, smooth=True).converged:
            raise RuntimeError("The pooled margins did not converge.")

    return Case(f"pooled margins, {sites:,} sites x {years} years", run, repeats=repeats, warm_up=lambda: None)


def cases(gusts: Gusts) -> list[Case]:
    return [pooled(300, 12, 3), pooled(10_000, 50, 1)]
