"""Draws of the extremal storms: by enumeration, or by sequential Monte Carlo and moves until they have mixed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.stats import rankdata

from maxid_jax.arrays import Floats
from maxid_jax.simulation.conditional.enumeration import MOST_SITES, enumerated
from maxid_jax.simulation.conditional.moves import redraw_nodes, redraw_site, sweep
from maxid_jax.simulation.conditional.population import Conditions, Population, resampled

# Each storm's values at some of the sites to be drawn.
Probe = Callable[[Population], Floats]

# Groups of draws start independently of each other, and their differences show a failure to mix.
GROUPS, _SMALLEST_GROUP = 8, 128
# R-hat is looked at after each few sweeps, until it is this low.
_AIM, _SWEEPS, _MOST_SWEEPS = 1.02, 4, 60
# Draws times sites that are held at once.
_ROUND = 200_000
# While sites are being added, a sweep follows whenever their number has grown by this factor.
_GROWTH = 1.15


class Extremal(NamedTuple):
    """`r_hat` is the worst nested R-hat, or None where the partitions were enumerated."""

    storms: Population
    r_hat: float | None


def extremal_storms(rng: Generator, given: Conditions, n: int, probe: Probe) -> Extremal:
    """At most `n` draws; fewer if that many would take too much memory."""
    n = min(n, max(GROUPS * _SMALLEST_GROUP, _ROUND // len(given)))
    exact = len(given) == 1 or (given.one_storm and given.exact == len(given))
    if exact or len(given) <= MOST_SITES:
        storms = enumerated(rng, given, n)
        if storms is not None:
            # Sweeps part the few draws that resampling has made equal.
            return Extremal(storms if exact else _swept(rng, given, storms), None)
    return sampled(rng, given, n, probe)


def sampled(rng: Generator, given: Conditions, n: int, probe: Probe) -> Extremal:
    storms = _site_by_site(rng, given, max(_SMALLEST_GROUP, -(-n // GROUPS)))
    for _ in range(_MOST_SWEEPS // _SWEEPS):
        storms = _swept(rng, given, storms)
        if (r_hat := nested_r_hat(storms, probe(storms))) < _AIM:
            break
    # Neighbours in a group are the likeliest to share an ancestor.
    return Extremal(storms.take(rng.permutation(np.arange(n) * storms.size // n)), r_hat)


def _swept(rng: Generator, given: Conditions, storms: Population) -> Population:
    for _ in range(_SWEEPS):
        storms = sweep(rng, given, storms)
    return storms


def _site_by_site(rng: Generator, given: Conditions, group: int) -> Population:
    """Add the sites in order, and keep each draw as often as it makes the next value likely."""
    none, next_sweep = np.zeros(0, dtype=int), 2.0
    storms = Population(GROUPS * group, none, none.copy(), np.zeros((0, len(given))), none.copy())
    for site in range(len(given)):
        so_far = given.first(site + 1)
        log_weights = redraw_site(rng, so_far, storms, site, first_time=True).reshape(GROUPS, group)
        storms = storms.take(np.concatenate([i * group + resampled(rng, w, group) for i, w in enumerate(log_weights)]))
        if len(so_far) >= next_sweep:
            storms, next_sweep = sweep(rng, so_far, storms), _GROWTH * len(so_far)
        else:
            redraw_nodes(rng, so_far, storms)
    return storms


def nested_r_hat(storms: Population, probed: Floats) -> float:
    """The worst √(1 + variance between groups / variance within), as in Margossian et al. (2024), on ranks.

    It looks at the number of blocks in the partition, and at the highest of the storms' `probed` values.
    """
    starts = np.searchsorted(storms.draw, np.arange(storms.size))
    ranks = rankdata(np.column_stack([np.bincount(storms.draw), np.maximum.reduceat(probed, starts)]), axis=0)
    grouped = ranks.reshape(GROUPS, -1, ranks.shape[1])
    between, within = grouped.mean(axis=1).var(axis=0, ddof=1), grouped.var(axis=1, ddof=1).mean(axis=0)
    return float(np.sqrt(1 + (between / np.maximum(within, 1e-12)).max()))
