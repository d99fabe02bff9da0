"""How often an event starts, by importance sampling of the few steps around its start.

An event cannot start without an exceedance, so each sample is built around one storm that exceeds at that step, the
anchor. Some anchors are drawn given an exceedance at one site, as in Owen, Maximov and Chertkov (2019), which covers
every event. The others are drawn given their mean over the sites and the duration, which finds the wide and long ones.
The mean of a Gaussian field is Gaussian, so both are one computation. The weights are those of the mixture.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.temporal.events import Event
from maxid_jax.temporal.maxima import heights_of
from maxid_jax.temporal.process import Process

_BATCH_VALUES = 1 << 20
# Hesterberg's (1995) defensive mixture, at its usual share.
_BY_SITE = 0.25
# An anchor's mean has an x that is e^offset times the x of the event's last site.
# Offsets are drawn from bins of width 1.
_LOWEST_OFFSET, _BINS = -18, 24


class Proposal(NamedTuple):
    """The chance of each bin of offsets."""

    chances: Floats = np.full(_BINS, 1 / _BINS)

    def draw(self, rng: Generator, count: int) -> Floats:
        return _LOWEST_OFFSET + rng.choice(_BINS, count, p=self.chances) + rng.random(count)

    def density(self, offsets: Floats) -> Floats:
        return np.pad(self.chances, 1)[_bins(offsets)]


def _bins(offsets: Floats) -> Indices:
    """Counted from 1, with one more bin at each end for what lies outside."""
    return np.clip(offsets - _LOWEST_OFFSET + 1, 0, _BINS + 1).astype(np.intp)


class Sample(NamedTuple):
    """The mean of `weights` is the events in a year."""

    weights: Floats
    offsets: Floats  # where each anchor's mean lies, on the scale of `Proposal`

    @property
    def rate(self) -> float:
        return float(self.weights.mean())

    @property
    def error(self) -> float:
        """The relative standard error of the rate."""
        return float(self.weights.std() / np.sqrt(len(self.weights)) / self.rate) if self.rate else np.inf

    def improved(self, proposal: Proposal) -> Proposal:
        """For a sample from `proposal`, the one of least variance, as in Lepage's (1978) VEGAS. No bin is left out."""
        squares = np.bincount(_bins(self.offsets), self.weights**2, _BINS + 2)[1:-1]
        best = np.convolve(np.sqrt(squares * proposal.chances), [1, 4, 1], "same")
        return Proposal(0.95 * best / best.sum() + 0.05 / _BINS) if best.any() else proposal

    def joined(self, other: "Sample") -> "Sample":
        return Sample(*map(np.concatenate, zip(self, other, strict=True)))


class _Anchors(NamedTuple):
    days: Indices
    sites: Indices  # -1 for an anchor that is drawn given its mean
    x: Floats
    amplitudes: Floats
    w: Floats


class _Around(NamedTuple):
    """The steps around each anchor, as they would be without it. The fields are those that the anchor takes over."""

    fields: np.ndarray
    storms: Indices
    heights: Floats


class EventInYear:
    """An event at levels `u`, by sites for each step of a year, which are 1 outside the season."""

    def __init__(self, process: Process, event: Event, u: Floats) -> None:
        self.process, self.event = process, event
        self.x = process.amplitudes.at_level(u)
        self.heights = process.amplitudes.height(self.x)
        self.last_site = np.sort(self.x, axis=1)[:, -event.at_least]
        self._totals, self._typical = self.x.sum(axis=1), np.log(np.maximum(self.last_site, 1e-15))
        # With a window, a site may have exceeded on another day, so any day with an exceedance can be the start.
        shares = (part / max(part.sum(), 1e-300) for part in (self.last_site, self._totals))
        self._day_chances = 0.9 * next(shares) + 0.1 * next(shares)

    @property
    def possible(self) -> bool:
        return bool(self.last_site.any())

    def sample(self, rng: Generator, count: int, proposal: Proposal) -> Sample:
        steps, parts = np.arange(-self.event.before, self.event.duration), []
        batch = max(_BATCH_VALUES // (len(steps) * self.process.size), 8)
        for at in range(0, count, batch):
            anchors = self._anchors(rng, min(batch, count - at), proposal)
            around = self._around(rng, anchors.days[:, None] + steps)
            parts.append(self._weighed(anchors, around, self.event.before, proposal)[0])
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))

    def share_of_firsts(self, rng: Generator, count: int, proposal: Proposal, years: int, most: int) -> float:
        """The share of the events that are the first of their year; NaN if no event is found.

        `count` anchors are placed in a few simulated years. Of those that start an event, `most` are drawn by their
        weights and followed back to the start of the year.
        """
        event, length = self.event, len(self.x)
        whole = self._around(rng, np.tile(np.arange(-event.before, length + event.duration), (years, 1)))
        anchors, year = self._anchors(rng, count, proposal), np.arange(count) % years

        def weighed(chosen: Indices, before: int) -> Iterator[tuple[Sample, Flags]]:
            steps = np.arange(-before, event.duration)
            for part in np.array_split(chosen, 1 + len(chosen) * len(steps) * self.process.size // _BATCH_VALUES):
                if len(part):
                    times = anchors.days[part, None] + steps
                    places = year[part, None], np.maximum(times + event.before, 0)
                    own, around = (
                        _Anchors._make(one[part] for one in anchors),
                        _Around._make(one[places] for one in whole),
                    )
                    sample, starts = self._weighed(own, around, before, proposal)
                    yield sample, (starts & (times >= 0))[:, :before].sum(axis=1) == 0

        total = np.cumsum(np.concatenate([sample.weights for sample, _ in weighed(np.arange(count), event.before)]))
        if not total[-1]:
            return np.nan
        chosen = np.searchsorted(total, (np.arange(most) + rng.random()) / most * total[-1])
        return float(np.concatenate([first for _, first in weighed(chosen, length + event.before)]).mean())

    def events_in_years(self, rng: Generator, count: int) -> Indices:
        """By plain simulation: how many events start in each of so many years."""
        event, length = self.event, len(self.x)
        steps = np.arange(-event.before, length + event.duration - 1) % length
        batch, found = max(_BATCH_VALUES // (len(steps) * self.process.size), 8), []
        for at in range(0, count, batch):
            depth = np.broadcast_to(self.x[steps], (min(batch, count - at), len(steps), self.process.size))
            levels = np.broadcast_to(self.heights[steps], depth.shape)
            starts = event.starts(event.running(heights_of(rng, self.process, depth, levels) > levels))
            found.append(starts[:, event.before : event.before + length].sum(axis=1))
        return np.concatenate(found)

    def _anchors(self, rng: Generator, count: int, proposal: Proposal) -> _Anchors:
        amplitudes, days = self.process.amplitudes, rng.choice(len(self.x), count, p=self._day_chances)
        by_site, ends = rng.random(count) < _BY_SITE, np.cumsum(self.x[days], axis=1)
        sites = np.minimum((ends < rng.random((count, 1)) * ends[:, -1:]).sum(axis=1), self.process.size - 1)
        by_mean = np.exp(self._typical[days] + proposal.draw(rng, count))
        x = np.where(by_site, rng.random(count) * self.x[days, sites], by_mean)
        return _Anchors(
            days, np.where(by_site, sites, -1), x, *amplitudes.given(rng, np.minimum(x, amplitudes.deepest))
        )

    def _around(self, rng: Generator, steps: Indices) -> _Around:
        process, steps = self.process, steps % len(self.x)
        paths = process.paths(rng, *steps.shape)
        if process.amplitudes.max_id:
            return _Around(*paths, heights_of(rng, process, self.x[steps], self.heights[steps]))
        return _Around(*paths, process.copula_heights(rng, paths))

    def _weighed(self, anchors: _Anchors, around: _Around, before: int, proposal: Proposal) -> tuple[Sample, Flags]:
        """Also the steps at which events start. Each anchor lies `before` steps into its path."""
        event, amplitudes, days = self.event, self.process.amplitudes, anchors.days
        levels = self.heights[(days[:, None] + np.arange(-before, event.duration)) % len(self.x)]
        alive = around.storms == around.storms[:, [before]]
        fields, mean = self._conditioned(around.fields, alive, anchors.sites, anchors.w, before)
        anchor = anchors.amplitudes[:, None, None] * fields
        # The anchor joins the storms of a max-id model, and takes the place of a copula's one storm.
        heights = np.where(
            alive[..., None], np.maximum(anchor, around.heights) if amplitudes.max_id else anchor, around.heights
        )
        exceeds, own = heights > levels, anchor[:, before] > levels[:, before]
        starts = event.starts(event.running(exceeds))
        # Several storms may exceed at the start. They share the event, by the sites at which each is the highest.
        part = (own & (anchor[:, before] >= heights[:, before])).sum(axis=1) / exceeds[:, before].sum(axis=1).clip(1)
        with np.errstate(divide="ignore"):
            log_x = np.log(np.where(anchors.sites < 0, anchors.x, amplitudes.exponent(anchors.amplitudes * mean)))
        offsets = log_x - self._typical[days]
        by_site, by_mean = own.sum(axis=1) / self._totals[days], proposal.density(offsets) * np.exp(-log_x.clip(-200))
        density = self._day_chances[days] * (_BY_SITE * by_site + (1 - _BY_SITE) * by_mean)
        counted = (anchors.x < amplitudes.deepest) * part * starts[:, before]
        return Sample(np.divide(counted, density, np.zeros(len(days)), where=density > 0), offsets), starts

    def _conditioned(
        self, fields: np.ndarray, alive: Flags, sites: Indices, w: Floats, start: int
    ) -> tuple[np.ndarray, Floats]:
        """The fields kriged to the value w at a site, or at -1 of their standardised mean; and that mean."""
        size, duration = self.process.size, self.event.duration
        distinct, which = np.unique(np.append(sites, -1), return_inverse=True)
        reached = (self.x > 0).any(axis=0)
        weights = np.where(distinct[:, None] < 0, reached, distinct[:, None] == np.arange(size)).astype(np.float32)
        covariances = self.process.field.covariances(weights, start + duration - 1, duration - 1)
        # The mean is over the steps of the event that the anchor lives through.
        shifted = [covariances[0, duration - 1 - step :][: fields.shape[1]] for step in range(duration)]
        with_sums, lived = np.cumsum(shifted, axis=0), alive[:, start:].sum(axis=1) - 1
        spread = np.sqrt(np.cumsum(with_sums[:, start:] @ weights[0], axis=1).diagonal())

        def mean_of(values: np.ndarray) -> Floats:
            return ((values[:, start:] @ weights[0]) * alive[:, start:]).sum(axis=1) / spread[lived]

        table = np.concatenate([with_sums / spread[:, None, None], covariances[1:, duration - 1 :]])
        now = np.where(sites < 0, mean_of(fields), fields[np.arange(len(sites)), start, sites])
        gain = table[np.where(sites < 0, lived, duration - 1 + which[:-1])]
        fields = fields + gain * (w - now).astype(np.float32)[:, None, None]
        return fields, mean_of(fields)
