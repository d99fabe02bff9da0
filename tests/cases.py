"""Models and small data sets that many tests share."""

from pathlib import Path

import numpy as np
from scipy import stats

import maxid_jax as mx
from maxid_jax.inference.likelihoods.blocks import Block
from maxid_jax.inference.likelihoods.kernel import PairKernel, Wanted
from maxid_jax.inference.likelihoods.pairwise import unpinned
from maxid_jax.numerics.batching import pad_rows

REFERENCE = Path(__file__).parent / "reference"
SAMPLES = Path(__file__).parent / "samples"

# A new model is one row here.
MODELS = {
    "general": {"alpha": 2.5, "beta": 1.3},
    "parsimonious": {"beta": 0.6},
    "kappa1": {"alpha": 0.6, "beta": 1.5},
    "extremal_t": {"alpha": 4.0},
    "schlather": {},
    "gaussian_maxid": {"c": 30.0},
    "student_maxid": {"df": 4.0, "c": 30.0},
    "gaussian_copula": {},
    "student_copula": {"df": 5.0},
    "padoan": {},
    "brown_resnick": {},
    "smith": {},
    "magnitude_dependent": {"alpha": 2.5, "beta": 1.3, "delta": 1.0},
}
MAX_ID = [name for name in MODELS if "copula" not in name]


def model_named(name, **changes):
    """A change to a parameter that the model pins is left out."""
    pinned = dict(mx.make_model(name).pinned)
    return mx.make_model(
        name, **{key: value for key, value in {**MODELS[name], **changes}.items() if key not in pinned}
    )


def in_bulk(method, *arguments):
    """A model's method at a few points, padded to the batch size that the other tests compile."""
    arrays = np.broadcast_arrays(*(np.atleast_1d(argument) for argument in arguments))
    result = np.asarray(method(*(np.resize(array, max(array.size, 256)) for array in arrays)))
    return result[..., : arrays[0].size]


def tabulated_logpdf(model, u1, u2, distance):
    """Up to 1,024 terms, from the tables that a fit uses."""
    structure, places = unpinned(model)
    kernel = PairKernel.at(structure, model.vector()[places], pad_rows(np.asarray(distance), 1024), Wanted(1))
    return np.asarray(kernel(Block.padded(-np.log([u1, u2]), None, np.arange(len(u1))))[1][0])[: len(u1)]


def assert_logpdf_close(got, expected):
    """To 1e-6 of max(1, |logpdf|), and to 1e-3 below -30."""
    expected = np.asarray(expected)
    error = np.abs(got - expected) / np.maximum(1, np.abs(expected)) / np.where(expected < -30, 1e3, 1)
    assert error.max() < 1e-6, f"{error.max():.2g} at entry {error.argmax()}"


def scattered_sites(count, seed=0):
    return mx.Sites.from_xy(np.random.default_rng(seed).random((count, 2)), [f"s{n}" for n in range(count)])


def poisson_maxima(sites, n, seed, *, df=None, c=20.0, range=1.0):
    """Draws of a finite-measure model from its construction."""
    rng = np.random.default_rng(seed)
    factor = np.linalg.cholesky(np.exp(-sites.distances() / range))
    events = rng.standard_normal((n, int(4 * c), len(sites))) @ factor.T
    if df is not None:
        events /= np.sqrt(rng.chisquare(df, (n, int(4 * c), 1)) / df)
    happened = np.arange(int(4 * c))[:, None] < rng.poisson(c, (n, 1, 1))
    z = np.where(happened, events, -np.inf).max(axis=1)
    return np.exp(-c * (stats.norm.sf(z) if df is None else stats.t.sf(z, df)))


def gaussian_copula_draws(sites, n, seed, *, range=1.0, memory=0.0):
    """`memory` is the autocorrelation in time."""
    z = np.random.default_rng(seed).standard_normal((n, len(sites)))
    for row in np.arange(1, n):
        z[row] = memory * z[row - 1] + np.sqrt(1 - memory**2) * z[row]
    return stats.norm.cdf(z @ np.linalg.cholesky(np.exp(-sites.distances() / range)).T)
