"""A threshold that moves: a quantile regression on cycles and a formula, or the user's table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.margins.result import TimeCovariates
from maxid_jax.margins.seasons.bulk import Bulk
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.margins.seasons.regressions import QuantileRegression
from maxid_jax.margins.seasons.tables import ThresholdTable
from maxid_jax.margins.surface.covariates import LinearModel, times_from_saved, times_to_saved
from maxid_jax.margins.tables import is_numbered
from maxid_jax.margins.threshold.calendar import moments_of
from maxid_jax.margins.threshold.clusters import stretches
from maxid_jax.saving import Fields, plain

# Of the prior on a threshold's first harmonic, in standard deviations of the data.
_SPREAD = 5.0
_WEAK = 1e-2
UNDATED = (
    "These margins follow the season, so the rows need dates. Index them by date; "
    "margins.reference_year() gives the dates of one year."
)


class Terms(NamedTuple):
    """A formula, and the map from its columns to orthonormal ones: (columns - centre) @ rotation."""

    model: LinearModel
    centre: Floats
    rotation: Floats

    @classmethod
    def of(cls, model: LinearModel) -> "Terms":
        """Columns that are constant, or follow from the others, are dropped."""
        matrix = model.matrices(model.sites, model.times)[0]
        matrix = matrix.reshape(-1, matrix.shape[2])
        centre, size = matrix.mean(axis=0), np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        _, spreads, axes = np.linalg.svd((matrix - centre) / size / np.sqrt(len(matrix)), full_matrices=False)
        kept = spreads > 1e-11
        return cls(model, centre, axes[kept].T / spreads[kept] / size[:, None])

    @property
    def shared(self) -> bool:
        """Whether the formula names the sites or their covariates, and so is one regression for all of them."""
        return bool(self.model.variables & set(self.model.sites))

    def columns(self, sites: pd.DataFrame, moments: pd.DataFrame) -> Floats:
        """Rows by sites (one, unless `shared`) by terms."""
        matrix = self.model.matrices(sites if self.shared else self.model.sites, moments)[0]
        return np.broadcast_to((matrix - self.centre) @ self.rotation, (len(moments), matrix.shape[1], self.size))

    @property
    def size(self) -> int:
        return self.rotation.shape[1]


@dataclass(frozen=True, eq=False)
class MovingThreshold:
    """The thresholds of the upright data, which for minima are negated, and the empirical law below them.

    Attributes:
        times: The fitted rows' `time` in years, their `hour` and their covariates.
        season: The cycles of the rate and of the law below the threshold.
        cycles: Those of the threshold itself.
        coefficients: Of `cycles` and then `terms`: a row for each site, or one for all. With a `table` there are none.
    """

    times: pd.DataFrame
    season: Cycles
    cycles: Cycles
    terms: Terms | None = None
    table: ThresholdTable | None = None
    coefficients: Floats | None = None
    bulk: Bulk | None = None

    @cached_property
    def has_trend(self) -> bool:
        """Whether one year differs from another."""
        if self.terms is None:
            return self.table is not None and not self.table.periodic
        return self.terms.model.has_trend and not self.terms.model.periodic

    @property
    def shared(self) -> bool:
        return self.terms is not None and self.terms.shared

    def moments(self, index: pd.Index, time_covariates: TimeCovariates) -> pd.DataFrame:
        """The table of times for these rows. Rows that are only numbered are taken for the fitted ones."""
        fitted = is_numbered(index) and len(index) == len(self.times)
        if fitted and time_covariates is None:
            return self.times
        moments = self.times[["time", "hour"]] if fitted else moments_of(index)
        undated = (is_numbered(index) and not fitted) or moments["time"].isna().any()
        if undated and (any(self.season) or self.terms is None or "time" in self.terms.model.variables):
            raise InputError(UNDATED)
        if self.terms is None or not self.terms.model.has_trend:
            return moments
        return self.terms.model.times_at(moments["time"].to_numpy(), time_covariates).assign(
            hour=moments["hour"].to_numpy()
        )

    def levels(self, places: Indices, sites: pd.DataFrame, moments: pd.DataFrame) -> Floats:
        """Rows by sites. `places` are those of the `sites` among the fitted ones, with -1 for a new one."""
        if (places < 0).any() and not (self.shared or (self.table is not None and self.table.common)):
            raise InputError(
                "A new site has no threshold. For new sites, fit the margins with one threshold for all, or with a "
                'formula in the covariates of the sites, such as threshold="~ lon + lat".'
            )
        if self.table is not None:
            return self.table.at(moments)[:, places]
        assert self.coefficients is not None
        own = self.coefficients[np.zeros_like(places) if self.shared else places]
        count = len(self.cycles.terms)
        levels = self.cycles.columns(moments) @ own[:, :count].T
        if self.terms is not None:
            columns = self.terms.columns(sites, moments)
            levels += columns @ own[0, count:] if self.shared else columns[:, 0] @ own[:, count:].T
        # Below the lowest value, as in a dry season, a threshold would count the zeros as exceedances.
        return levels if self.bulk is None else np.maximum(levels, np.append(self.bulk.starts, -np.inf)[places])

    def rate_columns(self, moments: pd.DataFrame) -> Floats:
        """The rate has the threshold's own terms in time. So its standard errors are also those of the threshold."""
        own = [] if self.terms is None or self.shared else [self.terms.columns(pd.DataFrame(), moments)[:, 0]]
        return np.hstack([self.season.columns(moments), *own])

    def fitted_to(
        self, values: Floats, starts: Floats, sites: pd.DataFrame, quantile: float | None, least: Cycles | None = None
    ) -> tuple["MovingThreshold", Floats]:
        """The threshold of these upright values, and its levels at their rows. With `least`, cycles may be dropped.

        `starts` are where the values above each site's lowest begin: at that value, or half a step above it.
        """
        found = self
        if quantile is not None:
            found = self._regressed(values, sites, quantile, least)
        levels = replace(found, bulk=None).levels(np.arange(values.shape[1]), sites, self.times)
        levels = np.maximum(levels, starts)
        return replace(found, bulk=Bulk.of(values, starts, levels, self.times, found.season)), levels

    def _regressed(
        self, values: Floats, sites: pd.DataFrame, quantile: float, least: Cycles | None
    ) -> "MovingThreshold":
        columns, groups = self.cycles.columns(self.times)[:, None], stretches(len(values))
        if self.terms is not None:
            own = self.terms.columns(sites, self.times)
            columns = np.concatenate([np.broadcast_to(columns, (*own.shape[:2], columns.shape[2])), own], axis=2)
        if self.shared:
            values, groups = values.reshape(-1, 1), groups.repeat(values.shape[1])
        centre, unit = np.nanmean(values, axis=0)[:, None], np.nanstd(values, axis=0)[:, None]
        matrix, count = columns.reshape(len(values), -1), len(self.cycles.terms)
        precisions = np.append(self.cycles.precisions(_SPREAD), np.full(matrix.shape[1] - count, _WEAK))
        regression = QuantileRegression((values.T - centre) / unit, [matrix], precisions, quantile=quantile)
        found, moving = regression.solved(regression.start(), groups), self
        if least is not None and (cycles := self.cycles.simplified(*found[:2], found.sandwiches, least)) != self.cycles:
            kept = np.append(cycles.places_in(self.cycles), np.arange(count, len(precisions)))
            regression = replace(regression, columns=[matrix[:, kept]], precisions=precisions[kept])
            found, moving = regression.solved(regression.start(), groups), replace(self, cycles=cycles, season=cycles)
        # A search that stops short still gives a threshold, since the rate is fitted to whatever it is.
        coefficients = found.estimates * unit
        coefficients[:, :1] += centre
        return replace(moving, coefficients=coefficients)

    def to_dict(self) -> Fields:
        terms = self.terms and {
            "formula": self.terms.model.formulas["threshold"],
            "sites": self.terms.model.sites.to_dict("list"),
            "west": self.terms.model.west,
            "centre": self.terms.centre,
            "rotation": self.terms.rotation,
        }
        kept = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return plain(kept | {"times": times_to_saved(self.times), "terms": terms})

    @classmethod
    def from_dict(cls, saved: Fields, count: int) -> "MovingThreshold":
        times, terms, table = times_from_saved(saved["times"], count), saved["terms"], saved["table"]
        if terms is not None:
            model = LinearModel.of({"threshold": terms["formula"]}, pd.DataFrame(terms["sites"]), times, terms["west"])
            terms = Terms(model, np.array(terms["centre"], dtype=float), np.array(terms["rotation"], dtype=float))
        season, cycles = (Cycles(*map(int, saved[key])) for key in ("season", "cycles"))
        coefficients = None if table else np.array(saved["coefficients"], dtype=float)
        size = 1 if terms and terms.shared else count, len(cycles.terms) + (terms.size if terms else 0)
        if coefficients is not None and (coefficients.shape != size or not np.isfinite(coefficients).all()):
            raise ValueError(f"the threshold's coefficients should be numbers of shape {size}")
        table = table and ThresholdTable.from_dict(table, count)
        return cls(times, season, cycles, terms, table, coefficients, Bulk.from_dict(saved["bulk"], count))
