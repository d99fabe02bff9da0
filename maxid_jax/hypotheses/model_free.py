"""A Kolmogorov-Smirnov test of max-stability, on the maximum over all sites."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.diagnostics.inputs import FEWEST_ROWS, checked_frame, joint_rows, uniform_values
from maxid_jax.errors import InputError
from maxid_jax.frames import Table
from maxid_jax.notes import Note

_VALUES_AT_ONCE = 500_000
_PILOT_ROWS = 3000
_MOST_PROFILES = 200
_POOLED_SAMPLES = 50
_PROBABILITIES = (0.15, 0.35, 0.55, 0.75)


class ModelFreeTest(NamedTuple):
    statistic: float
    p_value: float
    plain_p_value: float
    theta: float
    n: int
    notes: tuple[Note, ...]


def kolmogorov_smirnov_test(data: Table, resamples: int, seed: int, missing: str) -> ModelFreeTest:
    """Test whether the maximum over the sites' ranks follows u^θ, with θ estimated by maximum likelihood.

    The calibrated p-value repeats the ranking and the estimate on max-stable samples that have the data's size,
    dependence, ties and gaps. Where a site has a pile, only maxima above the highest pile count by their size.
    """
    from scipy.stats import kstwo

    u, piles, notes = uniform_values(joint_rows(checked_frame(data), missing), ranks=True)
    maxima, floor = np.nanmax(u, axis=1), float(piles.max())
    if np.sum(maxima > floor) < FEWEST_ROWS:
        raise InputError(f"Too few rows reach above the highest pile, at {floor:.3g}. Leave out that site. {notes[0]}")
    (statistic,), (theta,) = _statistics(maxima[None], floor)
    null = _Null(u, floor, seed)
    simulated = null.statistics(null.matching(theta), resamples)
    observed = _steadied(np.nan_to_num(u.T)[:, None], floor)[0]
    p_value = float(1 + np.sum(simulated >= observed - 1e-12)) / (1 + resamples)
    plain = float(kstwo.sf(statistic, len(u)))
    return ModelFreeTest(float(statistic), p_value, plain, float(theta), len(u), notes)


def _statistics(maxima: Floats, floor: float) -> tuple[Floats, Floats]:
    """The distance from u^theta above `floor`, and the estimate of theta, for each row of maxima over sites."""
    count, ordered = maxima.shape[1], np.sort(np.maximum(maxima, floor), axis=1)
    seen = ordered > floor
    theta = -seen.sum(axis=1) / np.log(ordered).sum(axis=1)
    excess = ordered ** theta[:, None] - np.arange(count) / count
    at_floor = np.abs(floor**theta - 1 + seen.mean(axis=1))
    return np.maximum(np.where(seen, np.maximum(excess, 1 / count - excess), 0.0).max(axis=1), at_floor), theta


def _steadied(u: Floats, floor: float) -> Floats:
    """The statistic of each sample (sites, samples, rows), scaled to depend less on the form of the dependence.

    Ranking takes more of the variance away the fewer sites drive the maximum. Dividing by the standard deviation that
    remains would overcorrect, since part of the statistic is bias; its square root held the level best in simulations.
    """
    maxima = u.max(axis=0)
    statistic, theta = _statistics(maxima, floor)
    is_top = u == maxima
    shares = np.mean(is_top / is_top.sum(axis=0), axis=2, where=maxima > floor)
    variances = []
    for part in _PROBABILITIES:
        probability = part + (1 - part) * floor ** theta[:, None]
        level = probability ** (1 / theta[:, None])
        # Under max-stability the copula's slope in a site is its share of the maxima times the diagonal's slope.
        from_margins = np.einsum("ds,dsr->sr", shares, u <= level) * theta[:, None] * probability / level
        variances.append(((maxima <= level) - from_margins).var(axis=1))
    return statistic / (np.mean(variances, axis=0) + 1 / u.shape[2]) ** 0.25


class _Null:
    """Max-stable samples that look like the data.

    A sample is the maximum of storms with Frechet strengths. The storms' profiles over the sites are the data's own
    rows, raised to a power `contrast`: 0 makes the sites identical, and a large one independent. Each site of a
    sample is then given the data's ranks, ties included, and its gaps.
    """

    def __init__(self, u: Floats, floor: float, seed: int) -> None:
        self.seed, self.floor, self.gaps = seed, floor, np.isnan(u.T)
        # Gaps sort last and count as 0, which no maximum sees.
        self.ordered = np.nan_to_num(np.sort(u.T, axis=1))
        storms = np.random.default_rng([seed, 0]).permutation(u[np.nanmax(u, axis=1) > floor])
        gumbel = -np.log(-np.log(storms[:_MOST_PROFILES]))
        gumbel = np.where(np.isnan(gumbel), np.nanmean(gumbel, axis=1, keepdims=True), gumbel)
        self.log_profiles = gumbel - gumbel.max(axis=1, keepdims=True)

    def matching(self, theta: float) -> float:
        """The contrast whose samples give this estimate on average. Ranks and ties bias it, so it is searched for."""
        rows = self.gaps.shape[1]
        count, low, high = max(2, _PILOT_ROWS // rows), -1.0, 3.0
        for _ in range(7):
            middle = (low + high) / 2
            draws = self._draw(np.exp(middle), count * rows, np.random.default_rng([self.seed, 1]))
            reached = _statistics(self._ranked(draws.reshape(-1, count, rows)).max(axis=0), self.floor)[1].mean()
            low, high = (middle, high) if reached < theta else (low, middle)
        return np.exp((low + high) / 2)

    def statistics(self, contrast: float, count: int) -> Floats:
        """The steadied statistic of `count` samples, taken from one large pool of rows to save time."""
        rng, rows = np.random.default_rng([self.seed, 2]), self.gaps.shape[1]
        pool = self._draw(contrast, min(count, _POOLED_SAMPLES) * rows, rng)
        size, statistics = max(1, _VALUES_AT_ONCE // self.gaps.size), []
        for done in range(0, count, size):
            chosen = [rng.choice(pool.shape[1], rows, replace=False) for _ in range(min(size, count - done))]
            statistics.append(_steadied(self._ranked(pool[:, chosen]), self.floor))
        return np.concatenate(statistics)

    def _draw(self, contrast: float, rows: int, rng: np.random.Generator) -> Floats:
        """Sites by rows."""
        profiles = np.exp(contrast * (self.log_profiles - self.log_profiles.max(axis=0)))
        draws = np.zeros((profiles.shape[1], rows))
        for profile in profiles:
            np.maximum(draws, profile[:, None] / rng.standard_exponential(rows), out=draws)
        return draws

    def _ranked(self, draws: Floats) -> Floats:
        """Draws (sites, samples, rows) with the data's ranks put in their place."""
        keys = np.where(self.gaps[:, None], np.inf, draws)
        np.put_along_axis(keys, keys.argsort(axis=2), self.ordered[:, None], axis=2)
        return keys
