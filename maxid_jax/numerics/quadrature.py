"""Fixed quadrature rules, as NumPy constants."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]


@cache
def half_line(count: int) -> Rule:
    """Nodes and weights on (0, ∞) for integrands that decay about like exp(-x): x = exp(s - exp(-s))."""
    s, spacing = np.linspace(-3.25, 3.6, count, retstep=True)
    nodes = np.exp(s - np.exp(-s))
    return nodes, spacing * nodes * (1 + np.exp(-s))


@cache
def unit_interval(count: int) -> Rule:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
