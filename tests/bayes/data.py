"""Small data sets and results that the tests share."""

import warnings
from functools import cache

import jax
import numpy as np

import maxid_jax as mx
from maxid_jax import bayes

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))


@cache
def simulated(model, n=150, seed=0, **values):
    model = mx.make_model(model, **{"range": 2.0, "smoothness": 1.0, **values})
    return np.asarray(mx.simulate(jax.random.key(seed), model, SITES, n=n))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mx.MaxidWarning)
        return function(*arguments, **options)


def sample(*arguments, seed=0, **options):
    """One chain, whose warnings are left to its notes."""
    options = {"chains": 1, "warmup": 50, "progress": False, **options}
    return quietly(bayes.sample, jax.random.key(seed), *arguments, **options)


@cache
def padoan_fit():
    return mx.fit("padoan", simulated("padoan"), SITES)


@cache
def padoan_posterior():
    return bayes.sample(jax.random.key(0), "padoan", simulated("padoan"), SITES, progress=False)


@cache
def general_fit(beta, n=150, seed=0):
    return mx.fit("general", simulated("general", n, seed, alpha=2.0, beta=beta), SITES)


@cache
def boundary_fit():
    """The first of some max-stable data sets whose estimate is β = 0."""
    return next(fit for seed in range(20) if (fit := general_fit(0.0, 400, seed)).at_boundary == ("beta",))
