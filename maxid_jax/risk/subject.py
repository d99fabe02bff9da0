"""What a risk is asked of: any source's weighted models, with the sites, margins, levels and times of the event."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.data.steps import step_of
from maxid_jax.errors import InputError
from maxid_jax.frames.times import as_index, covariates_at
from maxid_jax.margins.result import Margins, TimeCovariates, Times, reduced_levels
from maxid_jax.margins.surface.result import covariate_table
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.risk.levels import Given, Levels, exponents_at
from maxid_jax.simulation.data_scale import require_margins, sites_for
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

# So many evenly spread dates stand for a year with seasons. Their mean is exact for harmonics up to the 23rd.
DATES_IN_A_YEAR = 24
_VALUES_AT_ONCE = 500_000


def models_of(source: Source, sites: Sites | None = None, margins: Margins | None = None, *given: object) -> ModelSet:
    """`ModelSet.of`, for work that cannot be traced. `given` are the other arguments that might be."""
    models = ModelSet.of(source, sites, margins)
    if is_traced((models.model, given)):
        raise InputError("Joint probabilities sample until they are accurate, so they cannot run under jit or grad.")
    return models


def rows_in_a_year(models: ModelSet) -> float:
    """As the source or its margins know them, or else as the dates of its record show."""
    known = models.known_blocks_per_year or getattr(models.margins, "blocks_per_year", None)
    record = models.record if models.members else None
    return known or (None if record is None else step_of(record.index).per_year) or 1.0


def unit_note(models: ModelSet, given: float | None, used: float) -> Note | None:
    """Released programs rely on a default of one block a year, so where the dates say otherwise there is a warning."""
    if given is not None or (rows := rows_in_a_year(models)) == used:
        return None
    return Note("periods_in_blocks", f"These return periods are in blocks. For years, give blocks_per_year={rows:.4g}.")


def model_at(model: Model, time: Times, time_covariates: TimeCovariates) -> Model:
    """The ordinary model of one time. One that changes is refused without a time."""
    return model.at(time, time_covariates) if model.changes_in_time else model


def dates_of(margins: Margins | None, time: Any, always: bool = False) -> pd.Index | None:
    """The dates for which one time stands: with seasons, a whole year (or no time) stands for some of each season.

    With `always` it does so for all margins that change and know their dates.
    """
    whole_year = time is None or (isinstance(time, Real) and float(time).is_integer())
    if margins is not None and (margins.seasonal or (always and margins.has_trend)) and whole_year:
        dates = margins.reference_year(None if time is None else int(time), DATES_IN_A_YEAR)
        if dates is not None:
            return dates
    return None if time is None else as_index(time)


def occasions_of(times: Times, time_covariates: TimeCovariates) -> tuple[tuple[Any, Any], ...]:
    """Each time with the covariates' values then. Without times, the covariates' values alone, in their order."""
    if times is None:
        return tuple((None, row) for row in covariate_table(None, time_covariates).to_dict("records"))
    index = as_index(times)
    covariates = covariates_at(index, time_covariates)
    return tuple(zip(index, [None] * len(index) if covariates is None else covariates.to_dict("records"), strict=True))


@dataclass(frozen=True, eq=False)
class Subject:
    """Each of the `levels`' cases is the mean over some dates: those of a year if there are seasons, or else one."""

    models: ModelSet
    levels: Levels
    blocks_per_year: float
    time: Times = None
    time_covariates: TimeCovariates = None
    # The time and the covariates of each case's dependence, where they are not those of its margins.
    dependence_at: tuple[tuple[Any, Any], ...] | None = None
    whole_years: bool = False  # as `always` in `dates_of`

    @classmethod
    def of(
        cls,
        source: Source,
        sites: Sites | None = None,
        margins: Margins | None = None,
        *,
        u: Given = None,
        level: Given = None,
        period: Given = None,
        time: Times = None,
        time_covariates: TimeCovariates = None,
        blocks_per_year: float | None = None,
    ) -> "Subject":
        models = models_of(source, sites, margins, u, level, period)
        if u is not None and level is None and margins is not None:
            raise InputError("level= and margins= go together: margins turn a level on the data's scale into u.")
        if not any(member.model.changes_in_time for member in models.members):
            require_margins(models.margins, time, time_covariates)
        by_dates = period is not None and blocks_per_year is None
        rows = rows_in_a_year(models) if by_dates else models.blocks_per_year(blocks_per_year)
        reduced_levels(2.0, rows)
        asked: dict[str, Any] = {"u": u, "level": level, "period": period, "time_covariates": time_covariates}
        levels = Levels.parse(models.sites, models.margins, time=time, blocks_per_year=rows, **asked)
        return cls(models, levels, rows, time, time_covariates)

    def __len__(self) -> int:
        return len(self.levels.table)

    @property
    def sites(self) -> Sites:
        return self.models.sites

    @property
    def margins(self) -> Margins | None:
        """None where the levels are uniform. A return level is one of the values before their rounding."""
        margins = self.models.margins if self.levels.on_data_scale else None
        return margins if margins is None or self.levels.absolute else margins.unrounded

    def by_time(self, model: Model) -> list[tuple[Indices, Model]]:
        """The cases that share their dependence, with the ordinary model of their time."""
        if not model.changes_in_time:
            return [(np.arange(len(self)), model)]
        if self.dependence_at is None and not np.ndim(self.time):  # type: ignore[arg-type]
            return [(np.arange(len(self)), model.at(self.time, self.time_covariates))]
        occasions = self.dependence_at or occasions_of(self.time, self.time_covariates)
        _, first, group = np.unique(list(map(repr, occasions)), return_index=True, return_inverse=True)
        return [(np.flatnonzero(group == number), model.at(*occasions[case])) for number, case in enumerate(first)]

    def exponents(self, margins: Margins | None = None) -> Floats:
        """-log u by case, date and site: 0 where a level is never exceeded, and inf where it always is."""
        if self.margins is None:
            return -np.log(self.levels.table.to_numpy())[:, None]
        margins, (frame, covariates) = margins or self.margins, self._dated
        return self._from_reduced(margins.reduced(frame, sites_for(margins, self.sites), covariates))

    def exponents_after(self, steps: Floats, seed: int) -> Floats:
        """`exponents` with each row of `steps` added to the margins' coefficients, on a first axis."""
        assert self.margins is not None
        (frame, covariates), sites = self._dated, sites_for(self.margins, self.sites)
        parts = np.array_split(steps, min(-(-len(steps) * frame.size // _VALUES_AT_ONCE), len(steps)))
        found = [self.margins.reduced_at(frame, sites, covariates, part, seed + n) for n, part in enumerate(parts)]
        return self._from_reduced(np.concatenate(found))

    def _from_reduced(self, y: Floats) -> Floats:
        if np.isnan(y).any():
            raise InputError("The margins have no estimate at some of these sites. See margins.notes.")
        return exponents_at(y).reshape(*y.shape[:-2], len(self), -1, len(self.sites))

    @cached_property
    def _dated(self) -> tuple[pd.DataFrame, TimeCovariates]:
        """The levels, each repeated for its dates, with the covariates of those rows."""
        margins, table, covariates = self.margins, self.levels.table, self.time_covariates
        if margins is None:
            return table, covariates
        dates: list[Any] = [
            dates_of(margins, None if self.time is None else time, self.whole_years) for time in table.index
        ]
        if dates[0] is None or len(dates[0]) == 1:
            return table, covariates
        count = min(map(len, dates))
        index = dates[0][:count].append([one[:count] for one in dates[1:]])
        if isinstance(covariates, dict):
            covariates = {name: _for_dates(values, count) for name, values in covariates.items()}
        return pd.DataFrame(table.to_numpy().repeat(count, axis=0), index, table.columns), covariates


def _for_dates(values: Any, count: int) -> Any:
    """A covariate with a value for each case gets one for each of their dates. Others are looked up by time."""
    return values if isinstance(values, pd.Series) or np.size(values) == 1 else np.repeat(values, count)
