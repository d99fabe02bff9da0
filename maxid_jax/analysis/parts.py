"""What an analysis consists of. Answers and reports are made from this."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.analysis.question import Question
from maxid_jax.data.record import Record
from maxid_jax.data.steps import Step
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note, kind_of
from maxid_jax.selection.result import Selection
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.result import SpaceTime


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Parts:
    """`Analysis` describes the fields."""

    record: Record
    margins: Margins | None
    choice: Selection
    space_time: SpaceTime | None = None
    step: Step
    reasons: tuple[str, ...] = ()
    suspects: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[Note, ...] = ()
    question: Question = field(default_factory=Question)
    seed: int = 0

    @property
    def sites(self) -> Sites:
        """The sites that were analysed."""
        return self.record.sites

    @property
    def blocks_per_year(self) -> float | None:
        """The record's rows in a year; None if they have no dates."""
        return self.step.per_year

    @property
    def passed(self) -> bool:
        """Whether the models passed their checks against the record, in space and, where there is one, in time."""
        return not self.failed_checks

    @property
    def failed_checks(self) -> tuple[Note, ...]:
        """What each check that failed has found."""
        notes = (*self.choice.notes, *(self.space_time.notes if self.space_time else ()))
        return tuple(note for note in notes if kind_of(note) == "failed_check")

    @property
    def last_time(self) -> float | None:
        """The end of the record, for which risks are given if the margins or the dependence change; else None."""
        changes = self.choice.model.changes_in_time or (self.margins is not None and self.margins.has_trend)
        if not changes:
            return None
        # With seasons, a whole number stands for all of that year, and any other time for its one date.
        end = np.nanmax(self.record.times)
        return float(np.floor(end) if self.margins is not None and self.margins.seasonal else end)

    @cached_property
    def _answers(self) -> dict[Question, Any]:
        """Kept, so that a summary and a report of one question compute it once."""
        return {}
