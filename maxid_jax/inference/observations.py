"""The data of a likelihood, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.data.overlap import overlap_note
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import Table
from maxid_jax.frames.times import TimeCovariates, covariates_at
from maxid_jax.inference.recognition import recognise_margins
from maxid_jax.margins.result import Margins
from maxid_jax.models.family import SMALLEST_UNIFORM
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.saving import Fields, plain
from maxid_jax.spatial.changing_range import anchored_in_time, row_values
from maxid_jax.spatial.dependence import Dependence
from maxid_jax.spatial.pairs import Pairs, select_pairs
from maxid_jax.spatial.sites import Sites

FEWEST_REPLICATES = 5
# Beyond these the margins' own derivatives would take gigabytes.
_MOST_VALUES, _MOST_INFLUENCES = 5_000_000, 50_000_000
# One level, or one for each site: by name, or in the order of the sites. A site with 0 is not censored.
Censor = ArrayLike | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class Provenance:
    """The record behind some uniform values, and whether `margins` or ranking made them.

    If neither did, the record holds the values themselves, and `recognised` is what `recognise_margins` found in them
    where they entered the package.
    """

    record: Record | None = None
    margins: Margins | None = None
    ranked: bool = False
    recognised: str = "known"

    @property
    def maxima(self) -> Floats | None:
        """The values to which the margins apply."""
        return None if self.margins is None or self.record is None else self.record.values

    @cached_property
    def influence(self) -> Floats | InputError:
        """`Margins.influence`, which all fits to these data share; or why it cannot be had."""
        assert self.record is not None and self.margins is not None
        size, coefficients = self.record.values.size, len(self.margins.coefficients)
        if size > _MOST_VALUES or len(self.record) * coefficients > _MOST_INFLUENCES:
            return InputError(f"{size:,} values and {coefficients:,} coefficients are too many.")
        try:
            return self.margins.influence(self.record.frame)
        except InputError as reason:
            return reason


class RowGroups(NamedTuple):
    """The group of each row, and for each group the covariates that its rows share."""

    of_row: Indices
    values: Floats


@dataclass(frozen=True, eq=False)
class Observations:
    """Uniform data (replicates by sites, NaN where missing), their sites, pairs and censoring, and their `source`.

    `observe` makes them from a user's arguments, and leaves in `notes` what each fit to them should say.
    """

    u: Floats
    sites: Sites
    pairs: Pairs
    censor: float | Floats | None = None  # an array, in the order of the columns, only where the levels differ
    source: Provenance = Provenance()
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(
        cls, u: Table, sites: Sites, *, censor: Censor = None, time_covariates: TimeCovariates = None, **selection: Any
    ) -> "Observations":
        """From uniform values, with no search for piles or faults; `selection` goes to `select_pairs`."""
        record = Record.of(u, sites, time_covariates)
        values, ordered = np.array(record.values), record.sites
        require_uniform_table(values, ordered, record.index)
        pairs = pairs_for(ordered, sites, **selection)
        return cls(values, ordered, pairs, checked_censor(censor, ordered, sites), Provenance(record)).examined()

    def examined(self) -> "Observations":
        """For values that were given as uniform: with the kind of margins that they show, in their `source`."""
        if self.origin != "uniform":
            return self
        return replace(self, source=replace(self.source, recognised=recognise_margins(self.u, self.levels)))

    def to_dict(self, *, shared: bool = False) -> Fields:
        """Plain data. With `shared` they lack the values and their source, which are saved once for several fits."""
        pairs = {name: getattr(self.pairs, name) for name in ("first", "second", "weight")}
        own = {"censor": self.censor, "sites": self.sites, "pairs": pairs, **notes_to_saved(self.notes)}
        if shared:
            return plain(own)
        record = self.record.to_dict() | {"sites": None} | ({"values": None} if self.origin == "uniform" else {})
        source = {"origin": self.origin, "margins": self.margins, "recognised": self.source.recognised}
        return plain({**own, "u": self.u, **source}) | {"record": record}

    @classmethod
    def from_dict(cls, saved: Fields, shared: "Observations | None" = None) -> "Observations":
        """The inverse of `to_dict`. `shared` has the values and their source, if these were left out."""
        sites, source = Sites.from_dict(saved["sites"]), Provenance() if shared is None else shared.source
        u = np.array(saved["u"], dtype=float) if shared is None else shared.u
        if shared is None and (record := saved.get("record")):
            record = Record.from_dict({**record, "sites": saved["sites"], "values": record["values"] or u})
            margins = saved["margins"] and Margins.from_dict(saved["margins"])
            source = Provenance(record, margins, saved["origin"] == "ranks", saved.get("recognised", "known"))
        notes = notes_from_saved({"notes": [], **saved})
        data = cls(u, sites, Pairs.between(sites, **saved["pairs"]), None, source, notes).with_censor(saved["censor"])
        return data if shared is not None or "recognised" in saved else data.examined()

    @property
    def record(self) -> Record:
        """The data as they were given, with their dates. Values that came without any have numbered rows."""
        if self.source.record is not None:
            return self.source.record
        return Record(self.u, pd.RangeIndex(len(self.u)), self.sites, self.sites.names)

    @property
    def margins(self) -> Margins | None:
        return self.source.margins

    @property
    def origin(self) -> str:
        """What made the values uniform: "fitted" margins or "ranks"; or they were given as "uniform"."""
        return "fitted" if self.margins is not None else "ranks" if self.source.ranked else "uniform"

    @property
    def are_ranks(self) -> bool:
        """Whether the values were ranked here, or came as ranks."""
        return self.source.ranked or self.source.recognised == "ranks"

    def with_covariates(self, time_covariates: TimeCovariates) -> "Observations":
        """With these covariates of the rows, beside any others."""
        record = self.record
        if (given := covariates_at(record.index, time_covariates)) is None:
            return self
        if record.time_covariates is not None:
            given = record.time_covariates.assign(**{str(name): given[name].to_numpy() for name in given})
        return replace(self, source=replace(self.source, record=replace(record, time_covariates=given)))

    def rows(self, keep: Indices | Flags | slice) -> "Observations":
        """These rows, with their dates and covariates."""
        return replace(self, u=self.u[keep], source=replace(self.source, record=self.record.rows(keep)))

    def anchored(self, dependence: Dependence) -> Dependence:
        """The dependence, holding all that it takes from these sites and times."""
        return anchored_in_time(dependence, self.record).anchored(self.sites)

    def row_groups(self, dependence: Dependence) -> RowGroups | None:
        """The rows that share the covariates with which the dependence changes; None if it has none."""
        if not dependence.row_covariates:
            return None
        values = row_values(dependence.row_covariates, self.record.index, self.record.time_covariates)
        distinct, group = np.unique(values, axis=0, return_inverse=True)
        return RowGroups(group.ravel(), distinct)

    def unseen_together(self, sites: Sites | Iterable[str]) -> Note | None:
        """A note if those of these sites that were observed fall into groups that never were together."""
        wanted = set(sites.labels if isinstance(sites, Sites) else map(str, sites))
        places = [place for place, label in enumerate(self.sites.labels) if label in wanted]
        if isinstance(sites, Sites) and (sites.names is None or self.sites.names is None):
            spots = {spot.tobytes() for spot in sites.coords}
            places = [place for place, spot in enumerate(self.sites.coords) if spot.tobytes() in spots]
        return overlap_note(~np.isnan(self.u[:, places]), [self.sites.labels[place] for place in places])

    def with_censor(self, censor: Censor) -> "Observations":
        """With these levels; a plain list follows the columns."""
        return replace(self, censor=checked_censor(censor, self.sites, self.sites))

    @property
    def levels(self) -> Floats:
        """Each column's censoring level; 0 where there is none."""
        return np.broadcast_to(0.0 if self.censor is None else self.censor, len(self.sites))

    def with_values(self, u: Floats) -> "Observations":
        """Other uniform values at the same sites and, if there are as many rows, at the same dates."""
        require_uniform_table(u, self.sites)
        record = replace(self.record, values=u, unit=None, minima=False) if u.shape == self.u.shape else None
        return replace(self, u=u, source=Provenance(record), notes=())

    @property
    def largest_x(self) -> float:
        """-log of the lowest value at which a density is needed."""
        used = np.union1d(self.pairs.first, self.pairs.second)
        return float(-np.log(np.nanmin(np.maximum(self.u, self.levels)[:, used], initial=1.0)))

    @property
    def repeats(self) -> float:
        """C, how often the pairs count a value on average."""
        return float(2 * self.pairs.weight.sum() / len(self.sites))

    def terms_by_replicate(self) -> np.ndarray:
        """How many pairs are complete in each replicate."""
        present = ~np.isnan(self.u)
        if present.all():
            return np.full(len(self.u), len(self.pairs))
        from scipy import sparse

        ends = (self.pairs.first, self.pairs.second)
        adjacent = sparse.csr_array((np.ones(len(self.pairs)), ends), shape=(len(self.sites),) * 2)
        return ((adjacent @ present.T) * present.T).sum(axis=0).astype(int)

    def same_as(self, other: "Observations") -> bool:
        """Whether likelihoods of the two can be compared, whatever the order of their sites."""
        if self.u.shape != other.u.shape or len(self.pairs) != len(other.pairs):
            return False
        mine, theirs = self._canonical(), other._canonical()
        return all(np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True) for a, b in zip(mine, theirs, strict=True))

    def _canonical(self) -> list[np.ndarray]:
        order = np.lexsort(self.sites.coords.T)
        ends = np.sort(np.argsort(order)[np.stack([self.pairs.first, self.pairs.second])], axis=0)
        by_ends = np.lexsort(ends)
        return [self.u[:, order], ends[:, by_ends], self.pairs.weight[by_ends], self.levels[order]]

    def require_fittable(self, parameters: int) -> None:
        """Refuse data from which this many parameters cannot be estimated."""
        needed, labels = max(FEWEST_REPLICATES, parameters + 1), np.array(self.sites.labels)
        if len(self.u) < needed:
            raise InputError(f"Too few replicates: there are {len(self.u)} rows, and this fit needs at least {needed}.")
        if (empty := np.isnan(self.u).all(axis=0)).any():
            raise InputError(f"Site {list_some(labels[empty])} is empty: it has no values. Drop its column.")
        if (constant := np.nanmin(self.u, axis=0) == np.nanmax(self.u, axis=0)).any():
            raise InputError(f"Site {list_some(labels[constant])} is constant: it has only one value. Drop its column.")
        if (usable := np.count_nonzero(self.terms_by_replicate())) < needed:
            raise InputError(
                f"Too few replicates: {usable} rows have values at both sites of a pair, and this fit needs {needed}."
            )
        if not (self.u > self.levels).any():
            raise InputError(f"Every value is at or below censor={list_some(np.unique(self.levels))}.")


def pairs_for(ordered: Sites, given: Sites, *, weights: Any = None, **selection: Any) -> Pairs:
    """The pairs among `ordered`. Weights without names follow the order of the sites as `given`."""
    positional = weights is not None and not callable(weights)
    if not positional or given.names is None or ordered.names == given.names:
        return select_pairs(ordered, weights=weights, **selection)
    from scipy import sparse

    weighted = select_pairs(given, weights=weights)
    matrix = sparse.csr_array((weighted.weight, (weighted.first, weighted.second)), shape=(len(given),) * 2)
    place = {name: index for index, name in enumerate(given.names)}
    rows = [place[name] for name in ordered.labels]
    return select_pairs(ordered, weights=(matrix + matrix.T)[rows][:, rows], **selection)


def checked_censor(censor: Censor, ordered: Sites, given: Sites) -> float | Floats | None:
    """The levels of the sites in `ordered`, as `Observations` holds them. A site that is not named has none."""
    if censor is None:
        return None
    named = dict(censor.items()) if isinstance(censor, Mapping | pd.Series) else None
    levels = np.asarray(censor if named is None else list(named.values()))
    if (
        levels.dtype.kind != "f"
        or not ((levels > SMALLEST_UNIFORM) & (levels < 1) | (levels == 0) & (levels.ndim > 0)).all()
    ):
        raise InputError(f"censor must be a level on the uniform scale, between 0 and 1; got {censor!r}.")
    if named is not None:
        known = list(dict.fromkeys([*ordered.labels, *(given.names or ())]))
        if strangers := [name for name in map(str, named) if name not in known]:
            raise unknown_name("site in censor:", strangers[0], known[:20])
        by_name = dict(zip(map(str, named), levels, strict=True))
        levels = np.array([by_name.get(name, 0.0) for name in ordered.labels])
    elif levels.ndim and (levels.shape != (len(ordered),) or given.names not in (None, ordered.names)):
        raise InputError(
            "A list for censor needs a level for each site, and columns in the sites' order. Or give a dict."
        )
    return levels.astype(float) if np.ptp(levels) else float(levels.max()) or None


def require_uniform_table(u: Floats, sites: Sites, rows: pd.Index | None = None) -> None:
    if not len(u):
        raise InputError("Too few replicates: the data have no rows.")
    for row, column in np.argwhere((u < SMALLEST_UNIFORM) | (u >= 1))[:1]:
        value = u[row, column]
        place = f"site {sites.labels[column]!r} has {value:g} in row {row if rows is None else rows[row]}"
        if 0 < value < 1:
            raise InputError(f"Uniform values below {SMALLEST_UNIFORM:g} mean that the margins do not fit: {place}.")
        raise InputError(
            f"The data must be uniform, strictly between 0 and 1, but {place}. "
            "Transform them with fit_margins(maxima).to_uniform(maxima) or rank_transform(maxima)."
        )


def require_apart(sites: Sites, pairs: Pairs, dependence: Dependence) -> None:
    """Refuse two sites at one place, unless the dependence tells them apart."""
    if dependence.separates_coincident_sites:
        return
    for at in np.flatnonzero(pairs.distance <= 1e-14 * np.abs(sites.coords).max())[:1]:
        raise InputError(
            f"Sites {sites.labels[pairs.first[at]]!r} and {sites.labels[pairs.second[at]]!r} are at the same place. "
            "Drop one, or use a correlation function with a nugget."
        )
