"""Uniform samples whose dependence is known."""

import numpy as np
from scipy import stats


def logistic(rng, rows, sites):
    """Max-stable with dependence 1/2, so theta_D = sqrt(D): the Levy law is the positive stable law of that index."""
    stable = stats.levy.rvs(scale=0.5, size=(rows, 1), random_state=rng)
    return np.exp(-np.sqrt(rng.exponential(size=(rows, sites)) / stable))


def storms(rng, rows, sites, width=0.3):
    """Max-stable and spatial: Gaussian-shaped storms at fixed centres, seen from sites along a line."""
    weights = stats.norm.pdf(np.linspace(0, 1, sites)[:, None], np.linspace(-1, 2, 40), width)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.exp(-1 / (weights / rng.exponential(size=(rows, 1, 40))).max(axis=2))


def gaussian(rng, rows, sites, correlation=0.8):
    """Not max-stable."""
    shared, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, sites))
    return stats.norm.cdf(np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own)
