"""How often a fit converges below another maximum without saying so: `python -m benchmarks.simulated.false_optima`.

Each data set comes from a model drawn at random, half of the time not of the fitted family. Small data have the most
maxima. The reference is the highest point that a plain climb reaches from any of several random starts.
One argument sets the number of fits, and a second multiplies the rows: at 80, a sample of the terms leads the fits.
A third sets the number of starts; with 0 it only counts the fits that do not converge.
"""

import sys
import warnings
from itertools import pairwise

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.search.optimiser import lbfgs_ascent
from maxid_jax.inference.search.search import Search

# The families whose likelihoods can have several maxima come twice.
SEVERAL = ["general", "gaussian_maxid", "student_maxid"]
OTHERS = ["conditioned", "parsimonious", "extremal_t", "schlather", "student_copula", "gaussian_copula", "padoan"]
# The tables of kappa1 are dear, so it comes half as often.
FITTED = 2 * [*SEVERAL, *SEVERAL, *OTHERS, "brown_resnick"] + ["kappa1"]
TRUE = {"alpha": (0.5, 5), "beta": (0.2, 3), "c": (5, 100), "df": (3, 15), "range": (0.5, 4), "smoothness": (0.6, 1.6)}
STARTS = {"alpha": (0.1, 20), "beta": (0.05, 6), "df": (1.5, 60), "smoothness": (0.4, 1.9)}
SITES, ROWS, STARTS_EACH = 8, (30, 40, 60), 3


def model_named(name):
    return mx.make_model("gaussian_maxid", conditioned=True) if name == "conditioned" else mx.make_model(name)


def fitted(name, u, sites):
    return mx.fit("gaussian_maxid", u, sites, conditioned=True) if name == "conditioned" else mx.fit(name, u, sites)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def data_set(number, factor=1):
    """The name of the model to fit, uniform values or ranks, and sites."""
    rng, name = np.random.default_rng([0, number]), FITTED[number % len(FITTED)]
    truth = model_named(name if rng.random() < 0.5 else str(rng.choice(FITTED)))
    values = {key: min(log_uniform(rng, *TRUE[key]), 0.9 * truth.domains[key].high) for key in truth.names}
    sites = mx.Sites.from_xy(rng.uniform(size=(SITES, 2)))
    u = np.asarray(mx.simulate(jax.random.key(number), truth.replace(**values), sites, n=factor * max(ROWS)))
    u = u[: factor * rng.choice(ROWS)]
    return name, mx.rank_transform(u) if rng.random() < 0.6 else u, sites


def climbs(fit, number, starts=STARTS_EACH):
    """The log-likelihood and the parameters at the end of a climb from each start."""
    rng, search = (
        np.random.default_rng([1, number]),
        Search(PairwiseLikelihood(fit.model, fit.data), fit.model, fit.free),
    )
    floor, ends = search.coordinates.floors.get("c", 0.0), []
    # The excess of c over its floor covers its own part of the span in each start.
    edges = np.geomspace(0.03, 3000, starts + 1)
    for low, high in pairwise(edges):
        values = {key: log_uniform(rng, *span) for key, span in STARTS.items()}
        values |= {"c": floor + log_uniform(rng, low, high), "range": log_uniform(rng, 0.5, 10)}
        point = lbfgs_ascent(search.problem, search.coordinates.of(values), tolerance=0.03)
        ends.append((point.value, search.coordinates.values(point.w)))
    return ends


def outcome(name, fit, best):
    kinds = {note.kind for note in fit.notes}
    below = fit.converged and best > fit.loglik + 0.1
    return {
        "model": name,
        "fits": 1,
        "unconverged": not fit.converged,
        "at a limit": bool({"at_limit", "unbounded"} & kinds),
        "below, and says so": below and "other_maximum" in kinds,
        "below in silence": below and "other_maximum" not in kinds,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    rows = []
    fits, factor, starts = [*map(int, sys.argv[1:]), *(1000, 1, STARTS_EACH)[len(sys.argv) - 1 :]]
    for number in range(fits):
        name, u, sites = data_set(number, factor)
        fit = fitted(name, u, sites)
        rows.append(outcome(name, fit, max((value for value, _ in climbs(fit, number, starts)), default=-np.inf)))
        if not fit.converged:
            print(f"Data set {number}: {fit.model!r}. {fit.notes[0]}", file=sys.stderr, flush=True)
        if len(rows) % 50 == 0:
            print(pd.DataFrame(rows).drop(columns="model").sum().to_dict(), file=sys.stderr, flush=True)
        if rows[-1]["below in silence"]:
            print(f"Data set {number} has a higher maximum than this:\n{fit}", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).groupby("model").sum()
    print(pd.concat([table, table.sum().to_frame("all").T]).to_string())
