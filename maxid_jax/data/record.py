"""The data as one immutable value, checked once where they enter the package."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.frames import Table, in_pandas
from maxid_jax.frames.times import TimeCovariates, as_times, covariates_at, index_from_saved, index_to_saved
from maxid_jax.saving import Fields, plain
from maxid_jax.spatial.matching import column_names, match_sites
from maxid_jax.spatial.sites import Sites


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Values in their own unit, with their dates and sites. `Record.of` makes one from a user's table.

    Attributes:
        values: Rows by sites, read-only, with NaN where missing.
        index: The rows' labels: dates in any calendar, years, (member, date) for an ensemble, or 0, 1, 2, ...
        sites: In the order of the columns.
        columns: The columns' names as the table spelt them, by which its margins know them; None if it had none.
        time_covariates: Their values in each row, with NaN where they have none.
        unit: That of the values, where it is known.
        minima: Whether low values are the extremes.
    """

    values: Floats
    index: pd.Index
    sites: Sites
    columns: tuple[str, ...] | None = None
    time_covariates: pd.DataFrame | None = None
    unit: str | None = None
    minima: bool = False

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.index), len(self.sites)):
            raise ValueError(f"values of shape {self.values.shape} for {len(self.index)} rows, {len(self.sites)} sites")
        view = self.values.view()
        view.flags.writeable = False
        object.__setattr__(self, "values", view)

    @classmethod
    def of(
        cls,
        table: Table,
        sites: Sites,
        time_covariates: TimeCovariates = None,
        unit: str | None = None,
        minima: bool | None = None,
    ) -> "Record":
        """From any table of rows by sites. `unit` and `minima` default to what its reader left in its `attrs`."""
        data = in_pandas(table)
        values, ordered = match_sites(data, sites)
        index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(values))
        for row, site in np.argwhere(np.isinf(values))[:1]:
            raise InputError(f"Site {ordered.labels[site]!r} has an infinite value in row {index[row]}.")
        left = {**getattr(table, "attrs", {}), **getattr(data, "attrs", {})}
        minima = bool(left.get("minima") if minima is None else minima)
        covariates = covariates_at(index, time_covariates)
        return cls(values, index, ordered, column_names(data), covariates, unit or left.get("units"), minima)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        unit = f" in {self.unit}" if self.unit else ""
        return f"Record({len(self)} rows of {'minima' if self.minima else 'values'}{unit} at {len(self.sites)} sites)"

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the values as a table."""
        return pd.DataFrame(self.values, self.index, self.columns, copy=True)

    @cached_property
    def times(self) -> Floats:
        """Each row's time: a date as a decimal year, a number as it is, and NaN for any other label."""
        return as_times(self.index)

    def rows(self, keep: Indices | Flags | slice) -> "Record":
        """These rows, with their dates and covariates."""
        covariates = None if self.time_covariates is None else self.time_covariates.iloc[keep]
        return replace(self, values=self.values[keep], index=self.index[keep], time_covariates=covariates)

    def select(self, columns: Sequence[int] | Indices | Flags) -> "Record":
        """The sites at these positions."""
        places = np.arange(len(self.sites))[np.asarray(columns)]
        names = self.columns and tuple(self.columns[place] for place in places)
        return replace(self, values=self.values[:, places], sites=self.sites.select(places), columns=names)

    def to_dict(self) -> Fields:
        """Plain data, for JSON."""
        covariates = None if self.time_covariates is None else self.time_covariates.to_dict("list")
        fields = {name: getattr(self, name) for name in ("values", "sites", "columns", "unit", "minima")}
        return plain({**fields, "index": index_to_saved(self.index), "time_covariates": covariates})

    @classmethod
    def from_dict(cls, saved: Fields) -> "Record":
        """The inverse of `to_dict`."""
        index, values = index_from_saved(saved["index"]), np.array(saved["values"], dtype=float)
        covariates = None if saved["time_covariates"] is None else pd.DataFrame(saved["time_covariates"], index)
        columns = saved["columns"] and tuple(saved["columns"])
        return cls(values, index, Sites.from_dict(saved["sites"]), columns, covariates, saved["unit"], saved["minima"])
