"""The covariates of sites and of times, and the linear model that formulas make of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.times import as_times as as_times
from maxid_jax.margins.result import TimeCovariates
from maxid_jax.margins.surface.formulas import Basis, ParsedFormula
from maxid_jax.margins.tables import is_numbered
from maxid_jax.spatial.sites import Sites

_LEAST_OPENING = 30.0
_MOST_VALUES = 2e8


def site_table(sites: Sites) -> pd.DataFrame:
    """`site`, the coordinates and the covariates, a row for each site."""
    return pd.DataFrame({**sites.variables, "site": sites.labels})


def western_end(sites: Sites) -> float | None:
    """Where to cut the circle of longitudes so that formulas see the sites in one piece, as 177 to 183 degrees."""
    if sites.lonlat is None:
        return None
    east = np.sort(sites.lonlat[:, 0])
    gaps, outside = np.diff(east, append=east[-1]), 360 - np.ptp(east)
    # A network that rings the Earth has no better cut than the usual one.
    if gaps.max() > max(2 * outside, _LEAST_OPENING):
        return float(east[gaps.argmax()] + gaps.max() / 2)
    return float(east[0] - outside / 2)


def time_table(times: Floats, covariates: TimeCovariates) -> pd.DataFrame:
    """`time` and the covariates at those times. A table with an index of its own is looked up, not taken in order."""
    if covariates is None:
        return pd.DataFrame({"time": times})
    if isinstance(covariates, pd.Series) and isinstance(covariates.name, str):
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame | Mapping):
        raise InputError("time_covariates must be a DataFrame, or a dict from name to values.")
    columns = {str(name): _at_times(str(name), values, times) for name, values in covariates.items()}
    return pd.DataFrame({"time": times, **columns})


def times_to_saved(times: pd.DataFrame) -> dict[str, list[object]]:
    return {str(name): column.astype(object).where(column.notna(), None).tolist() for name, column in times.items()}


def times_from_saved(saved: Mapping[str, list[object]], sites: int) -> pd.DataFrame:
    times = pd.DataFrame(saved).astype({"time": float})
    if sites * len(times) > _MOST_VALUES:
        raise InputError(f"Margins of {sites:,} sites at {len(times):,} times are more than can be fitted or read.")
    return times


def _at_times(name: str, values: ArrayLike, times: Floats) -> np.ndarray:
    if isinstance(values, pd.Series) and not is_numbered(values.index):
        own = pd.Index(as_times(values.index))
        if own.equals(pd.Index(times)):
            return values.to_numpy()
        if own.has_duplicates:
            raise InputError(f"The time covariate {name!r} needs one value at each time, indexed by date or year.")
        rows = own.get_indexer(pd.Index(times))
        if (own == np.floor(own)).all() and values.index.dtype.kind in "iu":
            rows = own.get_indexer(pd.Index(np.floor(times)))
        if (rows < 0).any():
            raise InputError(f"The time covariate {name!r} has no value at time {list_some(times[rows < 0].round(3))}.")
        return values.to_numpy()[rows]
    if np.ndim(values) > 1 or np.size(values) not in (1, len(times)):
        raise InputError(f"The time covariate {name!r} has {np.size(values)} values for {len(times)} times.")
    return np.broadcast_to(values, times.shape)


@dataclass(frozen=True)
class LinearModel:
    """A formula for each parameter, tied to the sites and times that they were fitted at.

    Formulas see longitudes from `west` to `west` + 360, or from -180 to 180 if it is None.
    """

    bases: tuple[Basis, ...]
    sites: pd.DataFrame
    times: pd.DataFrame
    west: float | None = None

    @classmethod
    def of(
        cls, formulas: Mapping[str, str], sites: pd.DataFrame, times: pd.DataFrame, west: float | None = None
    ) -> "LinearModel":
        parsed = [ParsedFormula.of(name, formulas[name], [*sites, *times]) for name in formulas]
        used = frozenset().union(*(formula.variables for formula in parsed))
        if both := used & set(sites) & set(times):
            raise InputError(f"{list_some(sorted(both))} is a covariate of both the sites and time. Rename one.")
        sites = sites[[name for name in sites if name in used or name == "site"]]
        times = times[[name for name in times if name in used or name == "time"]]
        bases = tuple(Basis.of(formula, _rows(formula, _unwrapped(sites, west), times)) for formula in parsed)
        return cls(bases, sites, times, west)

    @property
    def formulas(self) -> dict[str, str]:
        return {basis.parsed.parameter: basis.parsed.text for basis in self.bases}

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(basis.parsed.variables for basis in self.bases))

    @property
    def has_trend(self) -> bool:
        return bool(self.variables & set(self.times))

    @cached_property
    def periodic(self) -> bool:
        """Whether the formulas use time only through the day of the year."""
        if self.variables & set(self.times) != {"time"} or not (self.times["time"] % 1).any():
            return False
        sample = self.times[:: -(-len(self.times) // 50)]
        try:
            moved = [self.matrices(self.sites, sample.assign(time=sample["time"] + years)) for years in (0, 1, -97)]
        except InputError:
            return False
        return all(np.allclose(a, b, atol=1e-7) for other in moved[1:] for a, b in zip(moved[0], other, strict=True))

    @property
    def slices(self) -> list[slice]:
        """Each parameter's part of the coefficients."""
        ends = np.cumsum([len(basis.columns) for basis in self.bases])
        return [slice(end - len(basis.columns), end) for basis, end in zip(self.bases, ends, strict=True)]

    def matrices(self, sites: pd.DataFrame, times: pd.DataFrame) -> list[Floats]:
        """For each parameter an array (times, sites, coefficients), with 1 for the times where it has no trend."""
        for given, fitted, kind in ((sites, self.sites, "sites"), (times, self.times, "time_covariates")):
            if lacking := [name for name in fitted if name not in given]:
                raise InputError(f"The formulas need {list_some(lacking)}, which the {kind} lack.")
        sites, times = _unwrapped(sites[list(self.sites)], self.west), times[list(self.times)]
        rows = [_rows(basis.parsed, sites, times) for basis in self.bases]
        return [
            basis.matrix(table).reshape(len(table) // len(sites), len(sites), len(basis.columns))
            for basis, table in zip(self.bases, rows, strict=True)
        ]

    def times_at(self, times: Floats, covariates: TimeCovariates) -> pd.DataFrame:
        """The table for these times, with the fitted covariates where none are given."""
        if not self.has_trend:
            return self.times[:1]
        if "time" in self.variables and covariates is not None and "time" in covariates:
            return time_table(times, covariates)
        if "time" in self.variables and not self.periodic:
            first, last = self.times["time"].min(), self.times["time"].max()
            reach = max(500.0, 10 * (last - first))
            for time in times[(times < first - reach) | (times > last + reach)][:1]:
                raise InputError(f"Time {time:g} is not on the fit's axis, which runs from {first:g} to {last:g}.")
        if covariates is not None or self.times.shape[1] == 1:
            return time_table(times, covariates)
        if np.array_equal(times, self.times["time"]):
            return self.times
        fitted = self.times.drop_duplicates()
        if not fitted["time"].is_unique or not np.isin(times, fitted["time"]).all():
            raise InputError(f"Give time_covariates: these times have no fitted {list_some(fitted.columns[1:])}.")
        return fitted.set_index("time").loc[times].reset_index()

    def times_of(self, frame: pd.DataFrame, covariates: TimeCovariates) -> pd.DataFrame:
        """The table for the rows of `frame`. Rows that are only numbered are taken for the fitted ones."""
        if not self.has_trend or not is_numbered(frame.index):
            return self.times_at(as_times(frame.index) if self.has_trend else np.zeros(1), covariates)
        if len(frame) == len(self.times):
            return self.times if covariates is None else time_table(self.times["time"].to_numpy(), covariates)
        if covariates is not None and ("time" in covariates or "time" not in self.variables):
            return time_table(as_times(frame.index), covariates)
        raise InputError(
            f"The margins change with time, and the {len(frame)} rows have no times and are not the {len(self.times)} "
            'that were fitted. Index them by time, or give time_covariates={"time": ...}.'
        )


def _unwrapped(sites: pd.DataFrame, west: float | None) -> pd.DataFrame:
    if west is None or "lon" not in sites:
        return sites
    return sites.assign(lon=sites["lon"] - 360 * np.floor((sites["lon"] - west) / 360))


def _rows(formula: ParsedFormula, sites: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
    """The covariates of every site, at every time in turn if the formula has a trend."""
    for table, key in ((sites, "site"), (times, "time")):
        for name in sorted(formula.variables & set(table)):
            if (missing := table[name].isna()).any():
                if name == "time":
                    raise InputError("time needs dates or numbers: as the index of the maxima, or in times.")
                raise InputError(f"The covariate {name!r} is missing at {key} {list_some(table[key][missing])}.")
    if not formula.variables & set(times):
        return sites
    return times.merge(sites, how="cross")
