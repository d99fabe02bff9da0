"""Any source of models as one value: its weighted members, with their sites and margins.

Fits, selections and analyses are made in folders above this one, so they are recognised by their attributes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import maxid_jax as mx
from maxid_jax.arrays import Indices
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, kind_of
from maxid_jax.precision import require_float64
from maxid_jax.simulation.data_scale import require_margins
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.matching import require_sites
from maxid_jax.spatial.sites import Sites

# A model, a fit, a selection, a bootstrap, a posterior or an analysis.
Source: TypeAlias = Any


class Member(NamedTuple):
    label: str
    weight: float
    model: Model
    fit: "mx.Fit | None" = None


@dataclass(frozen=True, eq=False)
class ModelSet:
    """What simulation and risk need of a source.

    Attributes:
        members: The models, the heaviest first. Their weights sum to 1.
        known_sites: Those given, or else the source's; None for a bare model.
        margins: Those given, or else the source's; None if it has none.
        choice: The selection, if the source is or has one.
        samples: A bootstrap's or a posterior's values of each parameter.
        known_blocks_per_year: The rows in a year, if an analysis knows them.
        known_record: An analysis's record.
    """

    members: tuple[Member, ...]
    known_sites: Sites | None = None
    margins: Margins | None = None
    choice: "mx.Selection | None" = None
    samples: dict[str, np.ndarray] | None = None
    known_blocks_per_year: float | None = None
    known_record: Record | None = None

    @classmethod
    def of(cls, source: Source, sites: Sites | None = None, margins: Margins | None = None) -> "ModelSet":
        """`sites` and `margins` take the place of the source's own."""
        require_float64()
        require_margins(margins, None, None)
        found = source if isinstance(source, cls) else cls._own(source)
        if sites is not None:
            require_sites(sites)
            found = replace(found, known_sites=sites)
        return found if margins is None else replace(found, margins=margins)

    @classmethod
    def _own(cls, source: Source) -> "ModelSet":
        if isinstance(source, Model):
            return cls((Member(source.name, 1.0, source),))
        if hasattr(source, "choice"):
            inner = cls.of(source.choice, source.sites, source.margins)
            rows, record = getattr(source, "blocks_per_year", None), getattr(source, "record", None)
            return replace(inner, known_blocks_per_year=rows, known_record=record)
        if hasattr(source, "members"):
            members = tuple(Member(one.fit.label, one.weight, one.fit.model, one.fit) for one in source.members)
            return replace(cls._own(source.best), members=members, choice=source)
        if hasattr(source, "samples") and hasattr(source, "fit"):
            return replace(cls._own(source.fit), samples=source.samples)
        if hasattr(source, "loglik") and isinstance(getattr(source, "model", None), Model):
            return cls((Member(source.label, 1.0, source.model, source),), source.sites, source.margins)
        raise InputError(
            "Expected a model, from `make_model`, or a fit, a selection, a bootstrap, a posterior or an analysis; "
            f"got a {type(source).__name__}."
        )

    @property
    def model(self) -> Model:
        """That of the heaviest member."""
        return self.members[0].model

    @property
    def fit(self) -> "mx.Fit | None":
        """That of the heaviest member."""
        return self.members[0].fit

    @property
    def sites(self) -> Sites:
        if self.known_sites is None:
            raise InputError("A model has no sites of its own. Give sites=.")
        return self.known_sites

    @property
    def record(self) -> Record | None:
        """The data that were fitted, if the source kept them."""
        if self.known_record is not None or self.fit is None:
            return self.known_record
        return self.fit.data.record

    @property
    def grid(self) -> Grid | None:
        """The margins' grid, if the sites are cells of it."""
        grid = None if self.margins is None else self.margins.grid
        return grid if grid and grid.holds(self.sites) else None

    @property
    def unit(self) -> str | None:
        """That of simulated values, where it is known; "1" for uniform ones."""
        if self.margins is None:
            return "1"
        return (self.margins.grid and self.margins.grid.units) or (None if self.record is None else self.record.unit)

    @property
    def changes_in_time(self) -> bool:
        """Whether the dependence of any member does."""
        return any(member.model.changes_in_time for member in self.members)

    @property
    def failed_checks(self) -> tuple[Note, ...]:
        """What every result and file from this source must say of its check."""
        notes = self.choice.notes if self.choice else self.fit.notes if self.fit else ()
        return tuple(note for note in notes if kind_of(note) == "failed_check")

    def blocks_per_year(self, given: float | None = None) -> float:
        """The rows in a year: as given, or as the source or its margins know them, or else 1."""
        if given is not None:
            return given
        return self.known_blocks_per_year or getattr(self.margins, "blocks_per_year", None) or 1.0

    def shared_out(self, n: int, offset: float = 0.5) -> Indices:
        """How many of n things each member gets. With a uniform `offset` the means are exactly the weights."""
        ends = np.cumsum([0.0, *(member.weight for member in self.members)])
        return np.diff(np.floor(n * (ends / ends[-1]) + offset).astype(int))
