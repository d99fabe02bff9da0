"""A fitted model of dependence in space and time."""

from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, kind_of, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, plain
from maxid_jax.simulation.sources import Member, ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.clock import Clock
from maxid_jax.temporal.memory import Memory, spread_out


class InTime(NamedTuple):
    """One model of a day, with its dependence in time."""

    label: str
    weight: float
    model: Model
    memory: Memory
    structure: str = ""
    stderr: Memory = Memory(*[np.nan] * len(Memory._fields))
    replicates: tuple[Memory, ...] = ()  # from a bootstrap of the choice of structure and its fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpaceTime(Printed):
    """How events last and move, as `analysis.space_time`.

    Attributes:
        members: Each weighted model of one time step, with its `memory`.
        knots: The sites that define the field's broad patterns.
        clock: The time step, the calendar and the season.
        check: The record's own events and spells beside those of simulated records.
        durations: How many runs of each length the record has, beside those of simulated records.
        notes: What the user should know.
    """

    members: tuple[InTime, ...]
    knots: Sites
    clock: Clock = field(default_factory=Clock)
    check: pd.DataFrame = field(default_factory=pd.DataFrame)
    durations: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[Note, ...] = ()

    @classmethod
    def known(cls, model: Model, sites: Sites, memory: Memory, clock: Clock | None = None) -> "SpaceTime":
        """A model with given values, from which a truth can be simulated."""
        members = (InTime(model.name, 1.0, model, memory),)
        return cls(members=members, knots=sites.select(spread_out(sites)), clock=clock or Clock())

    @property
    def passed(self) -> bool:
        """Whether simulated records have about as many events and spells as the real one."""
        return not any(kind_of(note) == "failed_check" for note in self.notes)

    @property
    def params(self) -> pd.DataFrame:
        """Each member's parameters in time, with times in steps; NaN for a part that it lacks."""
        return self._table("memory")

    @property
    def stderr(self) -> pd.DataFrame:
        """Their sandwich standard errors; NaN also for an estimate on a limit."""
        return self._table("stderr")

    def _table(self, which: str) -> pd.DataFrame:
        def shown(member: InTime) -> list[float]:
            memory = member.memory
            used = [True] * 3 + [memory.lifetime < 1e9] + [memory.slow_share > 0] * 2 + [memory.long_share > 0] * 2
            return np.where(
                [*used, *[bool(memory.drift_x or memory.drift_y)] * 2], getattr(member, which), np.nan
            ).tolist()

        labels = pd.Index([member.label for member in self.members], name="model")
        return pd.DataFrame(list(map(shown, self.members)), labels, Memory._fields)

    def summary(self) -> str:
        """The structure that the data chose and the verdict of its check, in plain words."""
        text = f"In time, the main model has {self.members[0].structure or 'given values'}."
        if not self.passed:
            return " ".join([text, *(note for note in self.notes if kind_of(note) == "failed_check")])
        if self.check.empty:
            return text
        return f"{text} Simulated records have about as many events and spells as the real one."

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Dependence in time, with times in {self.clock.unit}s"
        others = [f"Note: {note}" for note in self.notes if kind_of(note) != "failed_check"]
        return heading, self.params.dropna(axis=1, how="all"), [self.summary(), *others]

    def to_dict(self) -> Fields:
        """Plain data, for JSON. Its version is that of the analysis that holds it."""
        tables = {name: getattr(self, name).to_dict("list") for name in ("check", "durations")}
        members = [member._asdict() for member in self.members]
        fields = {"members": members, "knots": self.knots, "clock": asdict(self.clock), "parameters": Memory._fields}
        return plain(fields | tables | notes_to_saved(self.notes))

    @classmethod
    def from_dict(cls, saved: Fields) -> "SpaceTime":
        """The inverse of `to_dict`."""

        def memory(values: list[float | None], missing: float) -> Memory:
            numbers = (missing if value is None else float(value) for value in values)
            return Memory(**dict(zip(saved["parameters"], numbers, strict=True)))

        members = tuple(
            InTime(
                one["label"],
                float(one["weight"]),
                Model.from_dict(one["model"]),
                memory(one["memory"], np.inf),
                one["structure"],
                memory(one["stderr"], np.nan),
                tuple(memory(values, np.inf) for values in one["replicates"]),
            )
            for one in saved["members"]
        )
        clock = Clock(**saved["clock"] | {"season": saved["clock"]["season"] and tuple(saved["clock"]["season"])})
        tables = {name: pd.DataFrame(saved[name]) for name in ("check", "durations")}
        knots, notes = Sites.from_dict(saved["knots"]), notes_from_saved(saved)
        return cls(members=members, knots=knots, clock=clock, notes=notes, **tables)


def models_in_time(source: Source, space_time: SpaceTime) -> ModelSet:
    """The source's models that have a fit in time, in the order of `space_time.members`."""
    if isinstance(source, SpaceTime):
        return ModelSet(tuple(Member(*one[:3]) for one in source.members), source.knots)
    models = ModelSet.of(source)
    # The evidence in time may have given weight to a candidate that has none for single rows.
    others = [Member(fit.label, 0.0, fit.model, fit) for fit in models.choice.fits.values()] if models.choice else []
    by_label = {member.label: member for member in (*others, *models.members)}
    if any(one.label not in by_label for one in space_time.members):
        raise InputError("The dependence in time was fitted with other models than this source's.")
    return replace(models, members=tuple(by_label[one.label]._replace(weight=one.weight) for one in space_time.members))
