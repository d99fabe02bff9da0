"""Loss curves under draws of the model, without a simulation of its own for each draw.

A draw changes the margins and the dependence. Its margins move every value to the one that is as rare under them, so
the same events are priced again, and chance drops out of the difference. Its dependence cannot be applied afterwards.
The years were therefore simulated from several draws of it, and what those differ by beyond chance, in an analysis of
variance, is its effect on how often a loss is exceeded.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from maxid_jax.arrays import Floats, Indices
from maxid_jax.events.contents import EventContents, Shifts, Uncertainty, widened
from maxid_jax.events.curves import Curve, by_year
from maxid_jax.progress import Report

# Each draw prices about so many events, but no more values than this and no fewer years than this.
_EVENTS, _VALUES, _FEWEST_YEARS = 2500, 5_000_000, 150
_NEGLIGIBLE, _VALUES_AT_ONCE = 0.02, 1 << 19
# The dependence shows at a loss that each simulated draw, or the whole set for its members, exceeds so many times.
_EXCEEDED_IN_A_DRAW, _EXCEEDED_IN_ALL = 10, 50


class Spread(NamedTuple):
    """The draws of an estimate; and its Monte Carlo error from simulating only some draws of the dependence."""

    draws: Floats
    bias: Floats
    error: Floats

    def interval(self, estimate: Floats, confidence: float, floor: float) -> Floats:
        """The percentile interval, widened to hold the bias-corrected one.

        A loss is convex in the errors of many sites' margins, so the draws lie above the estimate by some factor, as
        the estimate lies above the truth. The corrected ends are divided by that factor twice.
        """
        low, high = np.quantile(self.draws, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")
        lower, upper = np.minimum(low, low / self.bias**2), np.maximum(high, high / self.bias**2)
        return np.array([np.clip(lower, floor, estimate), np.maximum(upper, estimate)])


class Alternatives:
    """The two curves, of the largest and of the total loss, for each draw."""

    def __init__(
        self, events: EventContents, losses: Floats, price: Callable[[Floats], Floats], report: Report
    ) -> None:
        assert events.uncertainty is not None
        yearly = by_year(losses, events.found.year - 1, events.years)
        self.uncertainty, self.yearly = events.uncertainty, yearly
        self.rate, count = max(len(events) / events.years, 1.0), len(events.uncertainty.member_of_draw)
        self.simulated = len(np.unique(events.uncertainty.draw_of_year))
        chosen, weights = _important_years(events, yearly)
        self.central = [Curve.of(one, weights) for one in yearly[:, chosen]]
        self.curves = [self.central] * count
        if (shifts := self.uncertainty.shifts) is not None:
            own = np.flatnonzero(np.isin(events.found.year - 1, chosen))
            year = np.searchsorted(chosen, events.found.year[own] - 1)
            drawn, totals = np.tile(losses[own], (count, 1)), np.abs(yearly[1, chosen][year])
            furthest = shifts._replace(moves=(np.min if events.minima else np.max)(shifts.moves, axis=0, keepdims=True))
            size, rng = max(_VALUES_AT_ONCE // len(events.sites), 1), np.random.default_rng(0)
            for first in range(0, len(own), size):
                rows = np.arange(first, min(first + size, len(own)))
                values = widened(events.found.values[own[rows]])
                # Most events are too small to matter in their year, even if every site moves as far as in any draw.
                at_most = price(next(_moved(values, furthest, rng)))
                matter = np.abs(at_most) + np.abs(drawn[0, rows]) > _NEGLIGIBLE * totals[rows]
                drawn[:, rows[matter]] = [price(moved) for moved in _moved(values[matter], shifts, rng)]
                report(rows[-1] + 1, len(own))
            self.curves = [[Curve.of(one, weights) for one in by_year(row, year, len(chosen))] for row in drawn]

    def means(self) -> Spread:
        """Of the average annual loss."""
        total, by_margins = self.yearly[1], np.array([curves[1].mean for curves in self.curves])
        changes = by_margins - self.central[1].mean
        between, within = dependence_effects(total, total, changes, self.uncertainty)
        error = abs(total.mean()) * within.std() / np.sqrt(self.simulated)
        draws = (total.mean() + changes) * np.exp(between + within)
        return Spread(draws, _bias(self.central[1].mean, by_margins), error)

    def tails(self, which: int, chances: Floats, measure: Callable[[Curve, Floats], Floats]) -> Spread:
        """Of a measure of the curve at these chances."""
        curves, central = [one[which] for one in self.curves], self.central[which]
        by_margins = np.array([measure(curve, chances) for curve in curves])
        effects = [self._effects(which, chance, own) for chance, own in zip(chances, by_margins.T, strict=True)]
        between, within = np.transpose(effects, (1, 2, 0))
        # Where every loss is exp(e) times as common, that of chance p is the one that had chance p exp(-e).
        moved = chances * np.exp(-between - within)
        changes = np.array([measure(curve, own) for curve, own in zip(curves, moved, strict=True)])
        factor = np.exp(within.std(axis=0) / np.sqrt(self.simulated))
        error = (measure(central, chances / factor) - measure(central, chances * factor)) / 2
        own, whole = measure(central, chances), measure(Curve.of(self.yearly[which]), chances)
        return Spread(changes - own + whole, _bias(own, by_margins), error)

    def _effects(self, which: int, chance: float, by_margins: Floats) -> Floats:
        losses, years = self.yearly[which], self.yearly.shape[1]
        least = np.array([_EXCEEDED_IN_ALL, _EXCEEDED_IN_A_DRAW * self.simulated]) / years
        seen = np.maximum(np.minimum(least, 0.5), chance)
        exceeds = [
            losses >= level if level > losses.min() else losses > level for level in np.quantile(losses, 1 - seen)
        ]
        effects = dependence_effects(exceeds[0].astype(float), exceeds[1].astype(float), by_margins, self.uncertainty)
        # A joint chance goes like a power of the marginal one (Ledford and Tawn, 1996), so an error in its log grows
        # with the log of an event's rarity.
        growth = (1 + np.log(self.rate / chance)) / (1 + np.log(self.rate / seen))
        return growth[:, None] * np.array(effects)


def _bias(estimate: Floats | float, draws: Floats) -> Floats:
    """The factor by which the draws' median exceeds the estimate; 1 unless both are positive."""
    median = np.median(draws, axis=0)
    known = (median > 0) & (np.asarray(estimate) > 0)
    return np.where(known, median / np.where(known, estimate, 1.0), 1.0)


def dependence_effects(
    for_members: Floats, for_draws: Floats, by_margins: Floats, uncertainty: Uncertainty
) -> tuple[Floats, Floats]:
    """Each draw's effect on the log of the mean of a yearly score: that of its member, and that of its parameters.

    The second has a part that goes with `by_margins`, the effect of the same draw's margins, and an independent rest.
    """
    member, draw_of_year = uncertainty.member_of_draw, uncertainty.draw_of_year
    years, none = len(draw_of_year), np.zeros(len(member))
    if not (for_members.mean() > 0 and for_draws.mean() > 0):
        return none, none

    def means(scores: Floats, group: Indices, count: int) -> tuple[Floats, Indices]:
        sizes = np.bincount(group, minlength=count)
        return np.bincount(group, scores, count) / np.maximum(sizes, 1), sizes

    scores = for_members / for_members.mean() - 1
    of_member, sizes = means(scores, member[draw_of_year], member.max() + 1)
    spread, by_chance = sizes @ of_member**2, (np.count_nonzero(sizes) - 1) * scores.var()
    shrunk = np.sqrt(1 - by_chance / spread) if spread > by_chance > 0 else 0.0
    between = np.log(np.maximum(1 + shrunk * of_member, 0.1))[member]

    scores = for_draws / for_draws.mean()
    scores = scores - means(scores, member[draw_of_year], member.max() + 1)[0][member[draw_of_year]]
    of_draw, own_years = means(scores, draw_of_year, len(member))
    simulated = np.count_nonzero(own_years)
    if (freedom := simulated - np.count_nonzero(sizes) - 1) < 2 or years < 2 * simulated:
        return between, none
    # Normal scores of the ranks, so that one wild draw of the margins does not decide the slope.
    ordered = np.sort(by_margins)
    ranks = np.searchsorted(ordered, by_margins) + np.searchsorted(ordered, by_margins, "right")
    along = ndtri(ranks / (2 * len(member)))
    centred = along - means(along[draw_of_year], member[draw_of_year], member.max() + 1)[0][member]
    slope = (own_years @ (centred * of_draw)) / max(own_years @ centred**2, 1e-12)
    noise = np.sum((scores - of_draw[draw_of_year]) ** 2) / (years - simulated)
    variance = max(own_years @ (of_draw - slope * centred) ** 2 / freedom - noise, 0.0) * simulated / years
    independent = ndtri((np.random.default_rng(0).permutation(len(member)) + 0.5) / len(member))
    return between, slope * along + np.sqrt(variance) * independent


def _important_years(events: EventContents, yearly: Floats) -> tuple[Indices, Floats]:
    """The worst years and ever fewer of the others, in order, with the number of years that each stands for."""
    budget = min(_EVENTS, _VALUES / len(events.sites))
    wanted = max(budget * events.years / max(len(events), 1), _FEWEST_YEARS)
    # Years without a loss may get one under other margins, and those with the strongest events most easily.
    strength = by_year(events.found.strength, events.found.year - 1, events.years)[0]
    order, ranks = np.lexsort((-strength, -yearly[1])), np.arange(1, events.years + 1)
    # All of the worst c years and c / rank of the others make c (1 + log(years / c)).
    worst = np.interp(wanted, ranks * (1 + np.log(events.years / ranks)), ranks)
    chances = np.minimum(worst / ranks, 1.0)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    in_order = np.argsort(order[taken])
    return order[taken][in_order], 1 / chances[taken][in_order]


def _moved(values: Floats, shifts: Shifts, rng: np.random.Generator) -> Iterator[Floats]:
    """The footprints under each draw of the margins. Rounded values move by whole steps, rightly on average."""
    count, size = shifts.knots.shape
    pairs = zip(values.T, shifts.knots.T, strict=True)
    places = np.transpose([np.interp(own, knots, np.arange(count)) for own, knots in pairs]).reshape(values.shape)
    below = np.minimum(places.astype(np.intp), count - 2)
    at, onward = below * size + np.arange(size), places - below
    step, dither = (
        np.where(shifts.resolution > 0, shifts.resolution, 1.0),
        rng.random(values.shape),
    )
    for table in shifts.moves:
        low, high = table.ravel()[at], table.ravel()[at + size]
        move = low + onward * (high - low)
        if shifts.resolution.any():
            yield np.where(
                shifts.resolution > 0, np.round(values + step * np.floor(move / step + dither), 9), values + move
            )
        else:
            yield values + move
