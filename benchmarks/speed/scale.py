"""Ten times the replicates, ten times the sites, and 2,000 sites."""

import jax
import numpy as np

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.speed.core import converged, gradient_case, untied


def cases(gusts: Gusts) -> list[Case]:
    u, sites = untied(gusts.uniform("daily")).to_numpy(), gusts.sites
    # Ten copies of the network, too far apart to be paired.
    copies = mx.Sites.from_xy(np.concatenate([sites.coords + 1e4 * n for n in range(10)]))
    many = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 1000, (2000, 2)))
    truth = mx.make_model("student_maxid", df=7, c=20, range=3000, smoothness=0.7)
    large = np.asarray(mx.simulate(jax.random.key(0), truth, many, n=200))
    return [
        gradient_case("value and gradient, the gusts with ties broken", "general", u, sites, None),
        gradient_case("the same, 10 times the replicates", "general", untied(np.tile(u, (10, 1))), sites, None),
        gradient_case("the same, 10 times the sites", "general", np.tile(u, (1, 10)), copies, None),
        Case(
            "fit of general, 2,000 sites x 200 replicates x 20 neighbours",
            lambda: converged(mx.fit("general", large, many, neighbours=20)),
            repeats=1,
            warm_up=lambda: mx.fit("general", large[:5], many, neighbours=20),
        ),
    ]
