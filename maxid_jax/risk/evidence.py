"""What the fitted record itself says of a joint event: how often it came, and whether the data can check it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.frames.calendars import Timeline
from maxid_jax.inference.observations import Observations
from maxid_jax.notes import Note
from maxid_jax.risk.levels import exponents_at
from maxid_jax.risk.margin_errors import are_own
from maxid_jax.risk.replicates import Replicates
from maxid_jax.risk.storms_at import StormsAt
from maxid_jax.risk.subject import Subject
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.spatial.sites import Sites

# The rule of three: a record without the event refutes, at 5%, a model that expects it three times.
FEWEST_EVENTS = 3
_SAMPLED_ROWS = 256
# Clusters are looked for among this share of the rows. They matter when this much more of them follow each other.
_HIGH_ROWS, _CLUSTERED = 0.05, 0.1


@dataclass(frozen=True)
class RecordCounts:
    """By case, the rows in which k of the sites with a value exceed: `observed`, and `expected` with the same gaps.

    Both are NaN for an event at sites that the record lacks.
    """

    subject: Subject
    observed: Floats
    expected: Floats
    apart: Note | None = None  # of groups of sites that were never observed together

    @classmethod
    def of(cls, subject: Subject, k: int, chances: Floats, seed: int, *, sampled: bool = True) -> "RecordCounts":
        """Without `sampled`, a record with gaps or a trend gets no `expected`."""
        assert subject.models.fit is not None
        data = subject.models.fit.data
        apart, columns = data.unseen_together(subject.sites), _columns(data, subject.sites)
        if columns is None:
            return cls(subject, np.full(len(subject), np.nan), np.full(len(subject), np.nan), apart)
        present = ~np.isnan(data.u[:, columns])
        rows = np.flatnonzero(present.sum(axis=1) >= k)
        observed = [(_exceeding(subject, data, columns, case).sum(axis=1) >= k).sum() for case in range(len(subject))]
        expected = len(rows) * chances
        if len(rows) and (_follows_dates(subject) or not present[rows].all()):
            # Multiples of the golden ratio fall evenly on the years, and on the seasons too.
            some = (np.arange(_SAMPLED_ROWS) * (5**0.5 - 1) / 2 % 1 * len(rows)).astype(int)
            rows = rows if len(rows) <= _SAMPLED_ROWS else rows[np.sort(some)]
            means = _mean_chances(subject, k, chances, data, rows, present[rows], seed) if sampled else np.nan
            expected = np.count_nonzero(present.sum(axis=1) >= k) * means + 0 * chances
        return cls(subject, np.array(observed), expected, apart)

    @property
    def extrapolated(self) -> Flags:
        return ~(np.fmax(self.observed, self.expected) >= FEWEST_EVENTS) | (self.apart is not None)

    def notes(self) -> list[Note]:
        """Why the data cannot check some events, if a selection was asked; and what is fitted only above a level."""
        models, notes = self.subject.models, [self.apart] if self.apart else []
        if models.choice is None or models.fit is None:
            return notes
        if (rare := self.extrapolated).any() and not self.apart:
            reason = (
                "the record lacks some of these sites"
                if np.isnan(self.observed).any()
                else f"in the record's {models.fit.n_replicates:,} rows such an event is seen and expected fewer than "
                f"{FEWEST_EVENTS} times"
            )
            which = "This is" if rare.all() else f"For {rare.sum()} of the {len(rare)} levels this is"
            sequel = "The interval covers the weighted models, but another model could lie outside it."
            notes.append(Note("extrapolation", f"{which} an extrapolation: {reason}. {sequel}"))
        u = np.median(np.exp(-self.subject.exponents()), axis=2).max(axis=1).min()
        floors = [(np.median(one.fit.data.levels), one.weight) for one in models.members if one.fit is not None]
        if sum(weight for floor, weight in floors if u < floor - 1e-3) > 0.5:
            lowest = min(floor for floor, _ in floors if u < floor - 1e-3)
            text = f"The chosen models were fitted to values above {lowest:.3g}, and this level is at {u:.3g}."
            notes.append(Note("below_censoring", f"{text} Compare observed with expected, or choose a lower censor=."))
        return notes


def cluster_note(models: ModelSet, sites: Sites, k: int) -> Note | None:
    """A warning if the rows, which return periods take as independent, have their exceedances in runs."""
    fit, index = models.fit, 1.0
    peaks = getattr(models.margins, "peaks", None)
    if peaks is not None:
        index = float(np.exp(np.median(peaks.log_indices)))
    if fit is not None and (timeline := Timeline.of(fit.data.record.index)) is not None and timeline.spacing()[0] < 12:
        columns = _columns(fit.data, sites)
        u = fit.data.u if columns is None else fit.data.u[:, columns]
        index = min(index, _runs_index(u, k / len(sites)))
    if index > 1 - _CLUSTERED:
        return None
    text = (
        "These return periods take the rows as independent. Exceedances come in clusters "
        f"(extremal index {index:.2f}), so separate events may be up to {1 / index:.1f} times rarer. "
        "For those, use return_period."
    )
    return Note("clusters", text)


def _runs_index(u: Floats, share: float) -> float:
    """The runs estimator (Smith and Weissman, 1994) for the rows' level that this share of sites reach; 1 by chance."""
    counts = np.count_nonzero(~np.isnan(u), axis=1)
    u, counts = u[counts > 0], counts[counts > 0]
    reached = np.sort(u, axis=1)[np.arange(len(u)), counts - np.ceil(share * counts - 1e-9).astype(int)]
    high = reached > np.quantile(reached, 1 - _HIGH_ROWS)
    following, by_chance = (high[1:] & high[:-1]).sum(), high.sum() * high.mean()
    return 1 - float(following - by_chance) / high.sum() if following > by_chance + 3 * by_chance**0.5 + 1 else 1.0


def _columns(data: Observations, sites: Sites) -> Indices | None:
    """Where these sites stand in the record, by name or else by place; None if it lacks one or has it elsewhere."""
    if sites.names and data.sites.names:
        places = pd.Index(data.sites.names).get_indexer(pd.Index(sites.names))
    else:
        known = {spot.tobytes(): place for place, spot in enumerate(data.sites.coords)}
        places = np.array([known.get(spot.tobytes(), -1) for spot in sites.coords])
    own = data.sites.coords[places]
    return (
        places if (places >= 0).all() and own.shape == sites.coords.shape and np.allclose(own, sites.coords) else None
    )


def _has_values(subject: Subject) -> bool:
    """Whether the record is in the unit of the levels."""
    fit = subject.models.fit
    return subject.margins is not None and fit is not None and fit.data.source.maxima is not None


def _follows_dates(subject: Subject) -> bool:
    """Whether the record's rows have other chances than the event, whose time is fixed."""
    margins = subject.margins
    if margins is None or not are_own(subject.models.fit, margins):
        return False
    return bool(margins.has_trend or margins.seasonal)


def _exceeding(subject: Subject, data: Observations, columns: Indices, case: int) -> Flags:
    if not _has_values(subject):
        return data.u[:, columns] > np.exp(-subject.exponents()[case]).mean(axis=0)
    values, levels = data.record.values[:, columns], subject.levels.table.to_numpy()[case]
    return values < levels if subject.margins and subject.margins.minima else values > levels


def _mean_chances(
    subject: Subject, k: int, chances: Floats, data: Observations, rows: Indices, present: Flags, seed: int
) -> Floats:
    """The mean chance in these rows of the record. The heaviest model gives its ratio to the event's own chance."""
    own, found = subject.exponents(), np.empty(len(subject))
    levels = own[:, np.arange(len(rows)) % own.shape[1]]
    if _follows_dates(subject) and (margins := subject.margins) is not None:
        record, table = data.record.rows(rows), subject.levels.table
        frames = (pd.DataFrame(np.tile(one, (len(rows), 1)), record.index, table.columns) for one in table.to_numpy())
        where = sites_for(margins, subject.sites)
        levels = np.array([exponents_at(margins.reduced(one, where, record.time_covariates)) for one in frames])
    levels = np.where(present & ~np.isnan(levels), levels, 0.0)
    for cases, model in subject.by_time(subject.models.model):
        asked = np.concatenate([own[cases], levels[cases]], axis=1)
        sample = Replicates(StormsAt.of(model, subject.sites), k, own[cases].mean(axis=1), asked, 4, seed)
        event, recorded = (sample.chances(one[cases]).mean(axis=1) for one in (own, levels))
        found[cases] = recorded * np.divide(chances[cases], event, out=np.ones(len(cases)), where=event > 0)
    return found
