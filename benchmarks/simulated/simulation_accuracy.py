"""Draws for whole maps against the exact sampler, and against the model's own laws.

Run `python -m benchmarks.simulated.simulation_accuracy`. Each line gives the largest of some z scores, in which a
replicate is one observation. If the draws are right, that is seldom above 3.
"""

import jax
import numpy as np

import maxid_jax as mx
from benchmarks.speed.maps import grid
from maxid_jax.simulation.fields import gaussian
from maxid_jax.simulation.fields.sampler import FieldSampler

LEVELS = np.array([0.1, 0.5, 0.9])
MODELS = [
    mx.make_model("general", alpha=2.5, beta=1.3, range=1 / 3),
    mx.make_model("student_maxid", df=4.0, c=30.0, range=3.0, smoothness=0.7),
    mx.make_model("student_copula", df=5.0, range=1 / 3),
    mx.make_model("brown_resnick", range=1.0),
]


def layouts(side: int) -> dict[str, mx.Sites]:
    return {"grid": grid(side, side), "scattered": mx.Sites.from_xy(np.random.default_rng(0).random((side**2, 2)))}


def summaries(u: np.ndarray) -> np.ndarray:
    shares = (u[..., None] > LEVELS).mean(axis=1)
    return np.column_stack([u.min(axis=1), u.std(axis=1), np.log1p(-u.max(axis=1)), shares, shares[:, 2] > 0.25])


def against_exact(model: mx.Model, sites: mx.Sites, n: int, seed: int) -> np.ndarray:
    ours = summaries(FieldSampler(model, sites).uniform(seed, range(4 * n)))
    exact = summaries(np.asarray(mx.simulate(jax.random.key(seed), model, sites, n)))
    return (ours.mean(axis=0) - exact.mean(axis=0)) / np.sqrt(ours.var(axis=0) / (4 * n) + exact.var(axis=0) / n)


def against_laws(model: mx.Model, sites: mx.Sites, n: int, seed: int) -> np.ndarray:
    """The margins, and the chance that just one of a pair exceeds, for pairs from the nearest to the furthest."""
    u, rng = FieldSampler(model, sites).uniform(seed, range(n)), np.random.default_rng(0)
    first = rng.choice(len(sites), 300, replace=False)
    distances = np.linalg.norm(sites.coords[first, None] - sites.coords, axis=-1)
    errors = [(u < level).mean(axis=1) - level for level in LEVELS]
    for second in np.argsort(distances, axis=1)[:, [1, 100, len(sites) // 2]].T:
        for level in LEVELS:
            both = np.exp(-np.asarray(model.pair_exponent(level, level, distances[np.arange(300), second])))
            errors.append(((u[:, first] < level) != (u[:, second] < level)).mean(axis=1) - 2 * (level - both).mean())
    return np.mean(errors, axis=1) / np.std(errors, axis=1) * np.sqrt(n)


if __name__ == "__main__":
    # Otherwise 400 sites would have a dense matrix.
    gaussian.MOST_DENSE_SITES, seed = 0, 0
    for number, model in enumerate(MODELS):
        # Each model meets both layouts.
        for turn, (check, side, n) in enumerate(((against_exact, 20, 256), (against_laws, 100, 100))):
            name, sites = list(layouts(side).items())[(number + turn) % 2]
            z = check(model, sites, n, seed := seed + 1)
            print(f"{check.__name__}, {model.name}, {name}: {abs(z).max():.1f} of {len(z)}", flush=True)
