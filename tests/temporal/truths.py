"""Records whose law in time is known, made without the package."""

import numpy as np
import pandas as pd
from scipy import signal, stats

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)), names=list("abcdef"))
GAUSSIAN = mx.make_model("gaussian_copula", range=1.5)


def autoregression(rows, memory=0.6, seed=0, range_=1.5):
    """Uniform values of a Gaussian field with the correlation exp(-h/range) memory^τ."""
    noise = np.random.default_rng(seed).multivariate_normal(np.zeros(6), np.exp(-SITES.distances() / range_), rows + 50)
    return stats.norm.cdf(signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[50:])


def dated(values, dates=None):
    return pd.DataFrame(values, pd.date_range("1961", periods=len(values)) if dates is None else dates, SITES.names)
