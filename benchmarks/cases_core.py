"""Likelihoods and fits on the daily gusts, once compiled."""

import jax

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


def gradient_case(label: str, name: str, u: object, sites: mx.Sites, target: float | None) -> Case:
    model = mx.make_model(name, **ESTIMATES[name])
    gradient = jax.jit(jax.value_and_grad(lambda at: mx.pairwise_loglik(at, u, sites, cutoff=CUTOFF)))
    return Case(label, lambda: gradient(model), target, repeats=9)


def cases(gusts: Gusts) -> list[Case]:
    u, sites = gusts.uniform("daily"), gusts.sites
    gradients = [gradient_case(f"value and gradient, {name}", name, u, sites, 1) for name in ESTIMATES]
    return gradients + [
        Case(
            f"fit with sandwich, {name}",
            lambda name=name: converged(mx.fit(name, u, sites, cutoff=CUTOFF, devices="all")),
            target,
        )
        for name, target in (("general", 25), ("student_maxid", 25), ("extremal_t", 10))
    ]
