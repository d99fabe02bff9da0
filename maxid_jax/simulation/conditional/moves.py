"""Markov moves that keep the law of the extremal storms given the observed values."""

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri_exp

from maxid_jax.arrays import Floats, Indices
from maxid_jax.numerics.special import LOG_2PI
from maxid_jax.simulation.conditional.population import Conditions, Population

_DIRECTIONS = 4
_BATCH_VALUES = 4_000_000


def sweep(rng: Generator, given: Conditions, storms: Population) -> Population:
    """Every move once."""
    for site in range(len(given)):
        redraw_site(rng, given, storms, site)
    storms = storms.take(np.arange(storms.size))
    redraw_nodes(rng, given, storms)
    _redraw_shapes(rng, given, storms)
    return storms


def normal_below(rng: Generator, log_chance: Floats) -> Floats:
    """Standard normal draws below the limits that have these log probabilities."""
    draws = rng.standard_normal(len(log_chance))
    bounded = log_chance < -1e-16
    draws[bounded] = ndtri_exp(log_chance[bounded] - rng.standard_exponential(np.count_nonzero(bounded)))
    return draws


def _normal_between(rng: Generator, low: Floats, high: Floats) -> Floats:
    # Worked in the lower tail, where probabilities keep their digits.
    least, most = log_ndtr(np.where(low > 0, -high, low)), log_ndtr(np.where(low > 0, -low, high))
    return np.where(low > 0, -1, 1) * ndtri_exp(most + np.log1p(rng.random(len(low)) * np.expm1(least - most)))


def redraw_site(rng: Generator, given: Conditions, storms: Population, site: int, first_time: bool = False) -> Floats:
    """Draw each storm's value at one site given its other values, and which storm reaches the observed one.

    The `first_time` that a site is drawn, the result is the log importance weight of each draw.
    """
    limit, size, precision = given.values[site], storms.size, given.precision[site]
    weights = np.where(np.arange(len(given)) == site, 0.0, -precision / precision[site])
    mean = storms.values[:, : len(given)] @ weights + given.nodes.shift[storms.node] * (1 - weights.sum())
    spread = given.nodes.scale[storms.node] / np.sqrt(precision[site])
    score = (limit - mean) / spread
    log_below = log_ndtr(score)
    log_weight = np.bincount(storms.draw, log_below, size + 1)[:size].astype(float)
    if not first_time:
        storms.hits -= storms.values[:, site] == limit
    storms.values[:, site] = np.minimum(mean + spread * normal_below(rng, log_below), np.nextafter(limit, -np.inf))
    if site >= given.exact:
        return log_weight
    log_odds = -(score**2 + LOG_2PI) / 2 - np.log(spread) - log_below
    return log_weight + _choose_storm(rng, given, storms, site, log_odds, first_time)


def _choose_storm(
    rng: Generator, given: Conditions, storms: Population, site: int, log_odds: Floats, weigh: bool
) -> Floats:
    """Raise one storm of each draw to the observed value, by its odds; or add a storm that reaches no other value.

    As in Neal's (2000) algorithm 8, the candidate for that is the present such storm, or else a fresh one. With
    `weigh`, the result is the log of each draw's total odds.
    """
    size, law = storms.size, given.node_law((site,))
    log_rate = -np.inf if given.one_storm and len(given) > 1 else law.log_rate
    log_odds = np.where(storms.hits == 0, log_rate, log_odds)
    # The highest of the log odds plus Gumbel noise is a draw by those odds.
    keys, best = log_odds - np.log(rng.standard_exponential(len(log_odds))), np.full(size + 1, -np.inf)
    np.maximum.at(best, storms.draw, keys)
    has_none = np.bincount(storms.draw, storms.hits == 0, size + 1)[:size] == 0
    would_win = log_rate - np.log(rng.standard_exponential(size)) > best[:size]
    tried = np.flatnonzero(has_none & (would_win | weigh) & np.isfinite(log_rate))

    node = law.draw(rng, len(tried))
    noise = rng.standard_normal((len(tried), len(given))) @ given.root.T
    values = given.nodes.shift[node, None] + given.nodes.scale[node, None] * noise
    values += (given.values[site] - values[:, site, None]) * given.correlation[site]
    values[:, site] = given.values[site]
    fits = (values < given.values).sum(axis=1) == len(given) - 1

    log_total = np.full(size + 1, -np.inf)
    if weigh:
        log_total[tried[fits]] = log_rate
        np.logaddexp.at(log_total, storms.draw, log_odds)
    born = fits & would_win[tried]
    best[tried[born]] = np.inf
    chosen = keys == best[storms.draw]
    storms.values[chosen, site] = given.values[site]
    storms.hits += chosen
    storms.draw[storms.hits == 0] = size
    storms.add(tried[born], node[born], values[born])
    return log_total[:size]


def redraw_nodes(rng: Generator, given: Conditions, storms: Population) -> None:
    """Metropolis steps for each storm's shift or scale, given its values."""
    if len(given.nodes.scale) == 1:
        return
    values = storms.values[:, : len(given)]
    weighted = values @ given.precision
    forms = np.array(np.broadcast_arrays((weighted * values).sum(axis=1), weighted.sum(axis=1), given.precision.sum()))
    for _ in range(3):
        proposed = given.nodes.nearby(rng, storms.node)
        storms.node = np.where(_accepted(rng, given, storms.node, proposed, forms, len(given)), proposed, storms.node)


def _accepted(
    rng: Generator, given: Conditions, node: Indices, proposed: Indices, forms: Floats, count: int | Indices
) -> np.ndarray:
    gain = given.nodes.log_joint(proposed, forms, count) - given.nodes.log_joint(node, forms, count)
    return gain > -rng.standard_exponential(len(node))


def _redraw_shapes(rng: Generator, given: Conditions, storms: Population) -> None:
    """Move whole storms, holding the values that they reach. One site at a time, a smooth storm would hardly move."""
    values, nodes, rows = storms.values[:, : len(given)], given.nodes, np.arange(len(storms.node))
    held, pivots = values == given.values, rng.permutation(len(given))[:_DIRECTIONS]
    sides = np.vstack([given.values, np.ones(len(given)), given.correlation[pivots]])
    solved = _solve_within(given.correlation, held, sides)
    from_values, from_ones = solved[0] @ given.correlation, solved[1] @ given.correlation
    forms = np.array([solved[0] @ given.values, solved[0].sum(axis=1), solved[1].sum(axis=1)])
    ceiling = np.where(held, np.inf, given.values)

    def mean(node: Indices) -> Floats:
        return from_values + nodes.shift[node, None] * (1 - from_ones)

    residual = (values - mean(storms.node)) / nodes.scale[storms.node, None]
    for _ in range(2 * (len(nodes.scale) > 1)):
        proposed = nodes.nearby(rng, storms.node)
        fits = (mean(proposed) + nodes.scale[proposed, None] * residual < ceiling).all(axis=1)
        accepted = fits & _accepted(rng, given, storms.node, proposed, forms, storms.hits)
        storms.node = np.where(accepted, proposed, storms.node)

    centre, scale = mean(storms.node), nodes.scale[storms.node, None]
    room = (ceiling - centre) / scale
    for pivot, weights in zip(pivots, solved[2:], strict=True):
        # The residual is this direction times a standard normal variable, plus a part independent of it.
        covariance, free = given.correlation[pivot] - weights @ given.correlation, ~held[:, pivot]
        spread = np.sqrt(np.where(free, covariance[rows, pivot], np.inf))
        direction, score = covariance / spread[:, None], residual[:, pivot] / spread
        with np.errstate(divide="ignore"):
            closeness = direction / np.maximum(room - residual, 1e-300)
            low, high = -1 / np.abs(closeness.min(axis=1, initial=0)), 1 / np.abs(closeness.max(axis=1, initial=0))
        residual += direction * (_normal_between(rng, score + low, score + high) - score)[:, None]
    values[:] = np.where(held, given.values, np.minimum(centre + scale * residual, np.nextafter(given.values, -np.inf)))


def _solve_within(correlation: Floats, held: np.ndarray, sides: Floats) -> Floats:
    """Σ⁻¹b among each storm's held sites and 0 elsewhere, for each row b of `sides`: sides by storms by sites."""
    solved, counts = np.zeros((len(sides), *held.shape)), held.sum(axis=1)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, len(alike) * count**2 // _BATCH_VALUES + 1):
            at = np.nonzero(held[rows])[1].reshape(len(rows), count)
            found = np.linalg.solve(correlation[at[:, :, None], at[:, None, :]], sides.T[at])
            solved[:, rows[:, None], at] = np.moveaxis(found, -1, 0)
    return solved
