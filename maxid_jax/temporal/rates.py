"""How often an event starts, by importance sampling of the few steps around its start.

An event cannot start without an exceedance, so each sample is built around one storm that exceeds at that step, the
anchor. Some anchors are drawn given an exceedance at one site, as in Owen, Maximov and Chertkov (2019), which covers
every event. The others are drawn given their mean over the sites and the duration, which finds the wide and long ones.
The mean of a Gaussian field is Gaussian, so both are one computation. The weights are those of the mixture.
"""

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
    first: Flags  # whether no event came before in the steps that were drawn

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


class Year:
    """An event at levels `u`, by sites for each step of a year, which are 1 outside the season."""

    def __init__(self, process: Process, event: Event, u: Floats) -> None:
        self.process, self.event = process, event
        self.x = process.amplitudes.at_level(u)
        self.heights = process.amplitudes.height(self.x)
        self.last_site = np.sort(self.x, axis=1)[:, -event.at_least]

    @property
    def possible(self) -> bool:
        return bool(self.last_site.any())

    def sample(self, rng: Generator, count: int, proposal: Proposal, *, whole_year: bool = False) -> Sample:
        """With `whole_year`, the steps reach back to the start of the year, so that `first` marks its first event."""
        before = max(len(self.x) * whole_year, self.event.before)
        batch = max(_BATCH_VALUES // ((before + self.event.duration) * self.process.size), 8)
        parts = [self._batch(rng, min(batch, count - at), proposal, before) for at in range(0, count, batch)]
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))

    def events_in_years(self, rng: Generator, count: int) -> Indices:
        """By plain simulation: how many events start in each of so many years."""
        event, length = self.event, len(self.x)
        steps = np.arange(-event.before, length + event.duration - 1) % length
        batch, found = max(_BATCH_VALUES // (len(steps) * self.process.size), 8), []
        for at in range(0, count, batch):
            depth = np.broadcast_to(self.x[steps], (min(batch, count - at), len(steps), self.process.size))
            starts = event.starts(event.running(heights_of(rng, self.process, depth) > self.heights[steps]))
            found.append(starts[:, event.before : event.before + length].sum(axis=1))
        return np.concatenate(found)

    def _batch(self, rng: Generator, count: int, proposal: Proposal, before: int) -> Sample:
        process, event, amplitudes = self.process, self.event, self.process.amplitudes
        # With a window, a site may have exceeded on another day, so any day with an exceedance can be the start.
        totals = self.x.sum(axis=1)
        day_chances = 0.9 * self.last_site / self.last_site.sum() + 0.1 * totals / totals.sum()
        days = rng.choice(len(self.x), count, p=day_chances)
        steps = days[:, None] + np.arange(-before, event.duration)
        levels, typical = self.heights[steps % len(self.x)], np.log(np.maximum(self.last_site[days], 1e-15))

        by_site = rng.random(count) < _BY_SITE
        sites = (np.cumsum(self.x[days], axis=1) < (rng.random(count) * totals[days])[:, None]).sum(axis=1)
        sites = np.minimum(sites, process.size - 1)
        x = np.where(by_site, rng.random(count) * self.x[days, sites], np.exp(typical + proposal.draw(rng, count)))
        exists = x < amplitudes.deepest
        paths = process.paths(rng, count, steps.shape[1])
        alive = paths.storms == paths.storms[:, [before]]
        amplitude, w = amplitudes.given(rng, np.minimum(x, amplitudes.deepest))
        fields, mean = self._conditioned(paths.fields, alive, np.where(by_site, sites, -1), w, before)
        anchor = amplitude[:, None, None] * fields

        if amplitudes.max_id:
            others = heights_of(rng, process, self.x[steps % len(self.x)])
            heights = np.where(alive[..., None], np.maximum(anchor, others), others)
        else:
            heights = np.where(alive[..., None], anchor, process.copula_heights(rng, paths))
        exceeds, own = heights > levels, anchor[:, before] > levels[:, before]
        running = event.running(exceeds)
        # Several storms may exceed at the start. They share the event, by the sites at which each is the highest.
        part = (own & (anchor[:, before] >= heights[:, before])).sum(axis=1) / exceeds[:, before].sum(axis=1).clip(1)
        with np.errstate(divide="ignore"):
            log_x = np.where(by_site, np.log(amplitudes.exponent(amplitude * mean)), np.log(x))
        by_mean = proposal.density(log_x - typical) * np.exp(-log_x.clip(-200))
        density = day_chances[days] * (_BY_SITE * own.sum(axis=1) / totals[days] + (1 - _BY_SITE) * by_mean)
        weights = np.divide(
            exists * part * event.starts(running)[:, before], density, np.zeros(count), where=density > 0
        )
        return Sample(weights, log_x - typical, ~(running & (steps >= 0))[:, :before].any(axis=1))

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
