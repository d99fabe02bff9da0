"""Margins over a threshold, site by site or by formula, and their return levels in years."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import Floors, quantiles
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.piles.detection import CAPPED, piled_sites
from maxid_jax.margins.reporting import notes_by_site, warn_of
from maxid_jax.margins.result import Margins, TimeCovariates, Times, Where, critical_value, reduced_levels
from maxid_jax.margins.sitewise.fit import LIKELIHOOD, PENALISED
from maxid_jax.margins.sitewise.result import SiteMargins
from maxid_jax.margins.sitewise.search import WILD, Penalty, is_wild
from maxid_jax.margins.surface.covariates import LinearModel, as_times
from maxid_jax.margins.surface.result import FormulaMargins, covariate_table, fit_surface
from maxid_jax.margins.surface.search import Serial
from maxid_jax.margins.tables import Names, Table, labels_of, match_columns, require_samples
from maxid_jax.margins.threshold.clusters import DAYS_IN_YEAR, Calendar, extremal_indices, inflation_of, stretches
from maxid_jax.margins.threshold.estimates import FEWEST_EXCEEDANCES, pareto_by_site, thresholds_at
from maxid_jax.margins.threshold.levels import Year, yearly_levels
from maxid_jax.notes import Note
from maxid_jax.saving import Fields, plain
from maxid_jax.spatial.grid import gridded
from maxid_jax.spatial.sites import Sites

_UNDATED = Note(
    "undated",
    "The rows have no dates that span a year, so they are taken as the days of whole years. Otherwise give "
    "blocks_per_year, the number of rows in a year.",
)
_BELOW = Note(
    "below_threshold",
    "Some levels lie below the threshold. They are empirical, and have no standard error or interval.",
)


@dataclass(frozen=True, eq=False)
class Peaks:
    """How the thresholds were set, and how the exceedances cluster. A given `extremal_index` is not estimated."""

    quantile: float | None
    extremal_index: float | None
    calendar: Calendar
    log_indices: Floats = field(default_factory=lambda: np.zeros(0))
    index_variances: Floats = field(default_factory=lambda: np.zeros(0))

    def measured(self, values: Floats, thresholds: Floats, index: pd.Index) -> "Peaks":
        logs, variances = np.full(len(thresholds), np.log(self.extremal_index or 1.0)), np.zeros(len(thresholds))
        if self.extremal_index is None:
            logs, variances = extremal_indices(values > thresholds, ~np.isnan(values), index)
        return replace(self, log_indices=logs, index_variances=variances)

    def at(self, places: Indices) -> tuple[Floats, Floats]:
        """The log indices and their variances. A new site, at -1, could be like any of the others."""
        logs, variances = self.log_indices, self.index_variances
        return np.append(logs, logs.mean())[places], np.append(variances, max(logs.var(), variances.mean()))[places]

    def to_dict(self) -> Fields:
        return plain(vars(self) | {"calendar": vars(self.calendar)})


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdMargins(Margins):
    """Generalised Pareto above each site's threshold and empirical below, from `fit_threshold_margins`.

    `rate` is the chance that a row exceeds the threshold. A dependence fit censors the values at the threshold.
    """

    floors: Floors = field(kw_only=True)
    peaks: Peaks = field(kw_only=True)

    blocks_per_year = property(lambda self: self.peaks.calendar.rows_per_year)
    one_step_ready = property(lambda _: False)

    @property
    def thresholds(self) -> pd.Series:
        """Each site's threshold."""
        return self._by_site((-1 if self.minima else 1) * self.floors.levels + 0.0, "threshold")

    @property
    def extremal_index(self) -> pd.Series:
        """At each site, the reciprocal of the mean number of exceedances in a cluster."""
        return self._by_site(np.exp(self.peaks.log_indices), "extremal_index")

    @property
    @gridded
    def params(self) -> pd.DataFrame:
        """`threshold`, `rate`, `scale`, `shape` and `extremal_index` by site, and by time where they change."""
        return self._framed(super().params, self.thresholds, self.extremal_index)

    @property
    @gridded
    def stderr(self) -> pd.DataFrame:
        """The standard errors of `params`. The threshold is a choice, and has none."""
        errors = self.extremal_index * np.sqrt(self.peaks.index_variances)
        return self._framed(super().stderr, self.thresholds * np.nan, errors)

    def _by_site(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, pd.Index(self.labels, name="site"), name=name)

    def _framed(self, table: pd.DataFrame, first: pd.Series, last: pd.Series) -> pd.DataFrame:
        sites = table.index.get_level_values("site")
        table.insert(0, "threshold", first[sites].to_numpy())
        return table.assign(extremal_index=last[sites].to_numpy())

    @gridded
    def return_level(
        self,
        period: ArrayLike,
        sites: Where = None,
        *,
        times: Times = None,
        time_covariates: TimeCovariates = None,
        blocks_per_year: float | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The level that a year's most extreme value passes with probability 1 / period, allowing for clusters.

        A year of n rows with the extremal index θ stays below x with probability F(x)^(nθ). Where F changes with time,
        each time stands for its calendar year, with all its seasons.

        Args:
            period: Return periods in years.
            sites: Names of fitted sites; or new sites, for formulas with one threshold for all.
            times: The years, for formulas with a trend; by default those fitted.
            time_covariates: Their covariates. Those not given keep their fitted values through the year.
            blocks_per_year: The rows in a year, in place of the number that the dates gave.
            confidence: That of the intervals, which are skewed as the law of the estimate is.

        Returns:
            A row for each site, year and period: `site`, `time` (with a trend), `period`, `level`, `stderr`, `lower`
            and `upper`.
        """
        rows = self.blocks_per_year if blocks_per_year is None else blocks_per_year
        periods, y = reduced_levels(period, DAYS_IN_YEAR if rows is None else rows)
        index, years = self._years(sites, times, time_covariates)
        first = index[:: len(years)]
        law, floors = self._law_in(first, sites)
        clusters = self.peaks.at(self._places_in(first, sites))
        reach = critical_value(confidence, self._degrees_of_freedom(first))
        # Years, periods, quantities, sites.
        found = np.array([[yearly_levels(law, year, one, *clusters, reach) for one in y] for year in years])
        if (below := law.censored(found[:, :, 0])).any():
            centre = np.array([year.params.mean(axis=0) for year in years])[:, None, None]
            own = [[quantiles(law, floors, (one + clusters[0])[None], at[0, 0]) for one in y] for at in centre]
            found = np.where(below[:, :, None], np.array(own) * np.array([[1], [np.nan], [np.nan], [np.nan]]), found)
        warn_of(self._notes_at(first) + (_UNDATED,) * (rows is None) + (_BELOW,) * bool(below.any()))
        table = index.repeat(len(periods)).to_frame(index=False).assign(period=np.tile(periods, len(index)))
        columns = found.transpose(2, 3, 0, 1).reshape(4, -1)
        return table.assign(**dict(zip(("level", "stderr", "lower", "upper"), columns, strict=True)))

    def _years(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> tuple[pd.Index, list[Year]]:
        """The index of sites by years, and each year's laws."""
        index, params, covariances = self._predict(sites, times, time_covariates)
        return index, [Year(params[None], np.eye(params.shape[1])[None, None], covariances)]

    def _law_fields(self) -> Fields:
        return super()._law_fields() | {"peaks": self.peaks}

    def _thresholds_again(self, values: Floats) -> Floats:
        if self.peaks.quantile is None:
            return self.floors.levels
        return thresholds_at(-values if self.minima else values, self.peaks.quantile)


@dataclass(frozen=True, eq=False, repr=False)
class SiteThresholdMargins(ThresholdMargins, SiteMargins):
    """Margins over a threshold with a law for each site. `counts` are those of the exceedances."""

    _wild_remark = Note(
        WILD.kind,
        "the exceedances are too few for the tail: rare levels may be wrong by a large factor (try {penalty}, a fixed "
        "shape or a lower threshold)",
        penalty=True,
    )

    def summary(self) -> pd.DataFrame:
        return super().summary().drop(columns="threshold_se").rename(columns={"n": "exceedances"})

    def profile_return_level(
        self,
        maxima: Table,
        period: ArrayLike,
        sites: Where = None,
        *,
        blocks_per_year: float | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The same as `return_level`. A profile would take the exceedances as independent, and be too short."""
        return self.return_level(period, sites, blocks_per_year=blocks_per_year, confidence=confidence)

    def refit(self, maxima: Table, *, warn: bool = True) -> "SiteThresholdMargins":
        """The same model, with thresholds set in the same way, fitted to other data at the same sites."""
        values = self._all_sites(frame := as_frame(maxima))
        thresholds = self._thresholds_again(values)
        law = CensoredLaw(self.law, thresholds, self.minima)
        margins = threshold_by_site(values, frame.index, self.names, law, self.peaks, self.penalty)
        warn_of(margins.notes if warn else ())
        return margins

    def _wild(self) -> Flags:
        y = np.log(100 * (self.blocks_per_year or DAYS_IN_YEAR)) + self.peaks.log_indices
        return is_wild(self.law, self.estimates, self.covariances, y)


@dataclass(frozen=True, eq=False, repr=False)
class FormulaThresholdMargins(ThresholdMargins, FormulaMargins):
    """Margins over a threshold whose logit rate, log scale and shape are linear in covariates."""

    def refit(self, maxima: Table, *, warn: bool = True) -> Self:
        """The same terms, with thresholds set in the same way, fitted to other data at the same sites."""
        frame = as_frame(maxima)
        places = match_columns(frame, self.sites.names, len(self.sites))
        if len(places) < len(self.sites):
            raise InputError(f"The data lack site {list_some(np.delete(np.array(self.labels), places))}.")
        values = frame.to_numpy()[:, np.argsort(places)]
        law = CensoredLaw(self.law, self._thresholds_again(values), self.minima)
        times = self.model.times_of(frame, None)
        margins = threshold_by_formula(values, frame.index, self.sites, self.model, times, law, self.peaks)
        warn_of(margins.notes if warn else ())
        return replace(self, **vars(margins))

    def occasions(self, times: Times, time_covariates: TimeCovariates) -> list[pd.DataFrame]:
        """For each time, the rows of its calendar year. A year beyond the record takes the nearest one's seasons."""
        if not self.has_trend or not self.peaks.calendar.dated:
            return super().occasions(times, time_covariates)
        fitted = self.model.times.drop_duplicates("time").sort_values("time")
        clock = fitted["time"].to_numpy()
        given = None if time_covariates is None else covariate_table(times, time_covariates)
        if times is None and given is not None and "time" in self.model.variables and "time" not in given:
            raise InputError("The formulas use time as well. Give times.")
        if times is None and given is not None:
            wanted = given["time"].to_numpy() if "time" in given else np.full(len(given), clock[-1])
        else:
            wanted = np.unique(np.floor(clock)) if times is None else as_times(times)
        years = []
        for place, time in enumerate(wanted):
            start = max(min(np.floor(time), clock[-1] - 1 + 1e-3), clock[0])
            year = fitted[(clock >= start) & (clock < start + 1)].reset_index(drop=True)
            lacking = [name for name in fitted.columns[1:] if given is None or name not in given]
            if not len(year) or (lacking and not np.floor(clock[0]) <= time < np.floor(clock[-1]) + 1):
                raise InputError(
                    f"The record has nothing in the year of {time:g}. Give {list_some(lacking) or 'another'}."
                )
            year["time"] = np.floor(time) + year["time"] % 1
            own = {} if given is None else {name: given[name].iloc[place] for name in given if name != "time"}
            year = year.assign(**own)
            year.attrs["time"] = float(time) if times is not None or given is None else given.index[place]
            years.append(year)
        return years

    def _years(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> tuple[pd.Index, list[Year]]:
        places, tables = self._places(sites), self.occasions(times, time_covariates)
        index = pd.Index(places["site"], name="site")
        if self.has_trend:
            index = pd.MultiIndex.from_product([index, [one.attrs["time"] for one in tables]], names=["site", "time"])
        return index, [Year.of(self.model, places, table, self.estimates, self.covariance) for table in tables]


def _upright(values: Floats, labels: Sequence[str], law: CensoredLaw, fewest: int) -> tuple[Floats, Floors]:
    require_samples(values, labels)
    values = -values if law.minima else values
    over, seen = (values > law.floor).sum(axis=0), np.isfinite(values).sum(axis=0)
    for faulty, fault in ((over < fewest, f"has fewer than {fewest} values"), (over == seen, "has all its values")):
        if faulty.any():
            raise InputError(
                f"Site {list_some(repr(labels[site]) for site in np.flatnonzero(faulty).tolist())} {fault} beyond its "
                "threshold. Choose another quantile or threshold, or drop the site."
            )
    return values, Floors.of_bulk(np.array(law.floor), values)


def _capped(values: Floats, thresholds: Floats) -> Flags:
    """The sites whose exceedances pile up at their highest. Only the top of each column is looked at."""
    most = max(int((values > thresholds).sum(axis=0).max()), 1)
    return piled_sites(np.partition(-values, most - 1, axis=0)[:most])


def threshold_by_site(
    values: Floats, index: pd.Index, names: Names, law: CensoredLaw, peaks: Peaks, penalty: Penalty
) -> SiteThresholdMargins:
    """A law for each column, above the floors of `law`."""
    upright, floors = _upright(values, labels_of(names, values.shape[1]), law, FEWEST_EXCEEDANCES)
    peaks = peaks.measured(upright, floors.levels, index)
    found, freedom, logliks = pareto_by_site(upright, floors.levels, law.law, penalty, inflation_of(peaks.log_indices))
    remarks = tuple(
        CAPPED if cap else one for one, cap in zip(found.remarks, _capped(upright, floors.levels), strict=True)
    )
    counts, method = (upright > floors.levels).sum(axis=0), PENALISED if penalty else LIKELIHOOD
    fields = (
        names,
        found.estimates,
        found.covariances,
        counts,
        logliks,
        found.converged,
        remarks,
        method,
        freedom,
        penalty,
    )
    return SiteThresholdMargins(*fields, law=law.law, minima=law.minima, floors=floors, peaks=peaks)


def threshold_by_formula(
    values: Floats,
    index: pd.Index,
    sites: Sites,
    model: LinearModel,
    times: pd.DataFrame,
    law: CensoredLaw,
    peaks: Peaks,
) -> FormulaThresholdMargins:
    """One likelihood for all columns, whose sandwich takes stretches of time as independent."""
    upright, floors = _upright(values, sites.labels, law, 0)
    peaks = peaks.measured(upright, floors.levels, index)
    serial = Serial(stretches(len(values)), float(np.median(inflation_of(peaks.log_indices))))
    found = fit_surface(values, sites, model, model.matrices(model.sites, times), law, floors, serial)
    capped = notes_by_site(sites.labels, [CAPPED if cap else "" for cap in _capped(upright, floors.levels)])
    fields: Fields = vars(found) | {"remarks": found.remarks + capped}
    return FormulaThresholdMargins(**fields, peaks=peaks)
