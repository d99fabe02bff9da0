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
from maxid_jax.frames.calendars import show_date
from maxid_jax.margins.floors import Below, Floors, floor_chances
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.piles.detection import CAPPED, piled_sites
from maxid_jax.margins.reporting import notes_by_site, warn_of
from maxid_jax.margins.result import Margins, TimeCovariates, Times, Where, critical_value, reduced_levels
from maxid_jax.margins.rounding.result import Rounding, rounding_again
from maxid_jax.margins.seasons.thresholds import MovingThreshold
from maxid_jax.margins.sitewise.fit import LIKELIHOOD, PENALISED
from maxid_jax.margins.sitewise.result import SiteMargins
from maxid_jax.margins.sitewise.search import WILD, Penalty, is_wild
from maxid_jax.margins.surface.covariates import LinearModel, as_times, site_table
from maxid_jax.margins.surface.result import FormulaMargins, covariate_table, fit_surface
from maxid_jax.margins.surface.search import Serial
from maxid_jax.margins.tables import Names, Table, is_numbered, labels_of, match_columns, require_samples
from maxid_jax.margins.threshold.calendar import Calendar, moments_of
from maxid_jax.margins.threshold.clusters import extremal_indices, inflation_of, stretches
from maxid_jax.margins.threshold.estimates import FEWEST_EXCEEDANCES, pareto_by_site
from maxid_jax.margins.threshold.levels import Year, evenly, yearly_levels
from maxid_jax.margins.threshold.setting import Thresholds, intervals_over
from maxid_jax.notes import Note
from maxid_jax.saving import Fields, plain
from maxid_jax.spatial.grid import gridded
from maxid_jax.spatial.sites import Sites

_UNDATED = Note(
    "undated",
    "The rows have no dates that span a year, so they are taken as the days of whole years. Otherwise give "
    "blocks_per_year, the number of rows in a year.",
)
_VALUES_AT_ONCE, _LAWS_AT_ONCE = 30_000, 1_000_000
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
        logs, variances = np.full(values.shape[1], np.log(self.extremal_index or 1.0)), np.zeros(values.shape[1])
        if self.extremal_index is None:
            logs, variances = extremal_indices(values > thresholds, ~np.isnan(values), index)
        return replace(self, log_indices=logs, index_variances=variances)

    def at(self, places: Indices) -> tuple[Floats, Floats]:
        """The log indices and their variances. A new site, at -1, could be like any of the others."""
        logs, variances = self.log_indices, self.index_variances
        return np.append(logs, logs.mean())[places], np.append(variances, max(logs.var(), variances.mean()))[places]

    def to_dict(self) -> Fields:
        return plain(vars(self))


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdMargins(Margins):
    """Generalised Pareto above each site's threshold and empirical below, from `fit_threshold_margins`.

    `rate` is the chance that a row exceeds the threshold. A dependence fit censors the values at the threshold.
    """

    floors: Floors = field(kw_only=True)
    peaks: Peaks = field(kw_only=True)
    # Where the threshold moves, `floors` hold its averages.
    moving: MovingThreshold | None = field(default=None, kw_only=True)

    _sign = property(lambda self: -1.0 if self.minima else 1.0)
    blocks_per_year = property(lambda self: self.peaks.calendar.rows_per_year)
    one_step_ready = property(lambda _: False)

    @property
    def has_trend(self) -> bool:
        return bool(super().has_trend or (self.moving is not None and self.moving.has_trend))

    @property
    def seasonal(self) -> bool:
        return self.moving is not None and (any(self.moving.season) or not self.moving.has_trend)

    @property
    def notes(self) -> tuple[Note, ...]:
        return super().notes + self.peaks.calendar.notes(self.labels)  # type: ignore[safe-super]

    @property
    def _heading(self) -> str:
        if self.moving is None:
            return super()._heading
        parts = ["a table"] * bool(self.moving.table) + [str(self.moving.cycles)] * any(self.moving.cycles)
        parts += self.moving.terms.model.formulas.values() if self.moving.terms else []
        return super()._heading + f", whose threshold follows {' and '.join(parts)}" * bool(parts)

    @property
    def thresholds(self) -> pd.Series:
        """Each site's threshold; or its average, where it moves."""
        return self._by_site(self._sign * self.floors.levels + 0.0, "threshold")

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
        periods, y = reduced_levels(period, 1.0 if blocks_per_year is None else blocks_per_year)
        index, years = self._years(sites, times, time_covariates)
        first, calendar = index.get_level_values("site")[:: len(years)], self.peaks.calendar
        places = self._places_in(first, sites)
        shift, variances = self.peaks.at(places)
        shift = shift + np.log(calendar.rows_at(places)) * (blocks_per_year is None)
        reach = critical_value(confidence, self._degrees_of_freedom(first))
        by_year = []
        for year in years:
            floors, closed = self._floors_at(places) if self.moving is None else None, np.zeros((1, len(places)), bool)
            below: Below = floors or self._thresholds_at(places, sites, year.moments)
            if year.moments is not None:
                closed = calendar.closed_at(year.moments["time"].to_numpy(), places)
            law = CensoredLaw(self.law, below.levels, self.minima)
            by_year.append([yearly_levels(law, below, year, closed, one + shift, variances, reach) for one in y])
        # Years, periods, quantities, sites.
        found, undated = np.array(by_year), blocks_per_year is None and self.blocks_per_year is None
        empirical = bool((np.isnan(found[:, :, 1]) & self.converged).any())
        warn_of(self._notes_at(first) + (_UNDATED,) * undated + (_BELOW,) * empirical)
        table = index.repeat(len(periods)).to_frame(index=False).assign(period=np.tile(periods, len(index)))
        columns = found.transpose(2, 3, 0, 1).reshape(4, -1)
        return table.assign(**dict(zip(("level", "stderr", "lower", "upper"), columns, strict=True)))

    def _years(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> tuple[pd.Index, list[Year]]:
        """The index of sites by years, and each year's laws."""
        index, params, covariances = self._predict(sites, times, time_covariates)
        return index, [Year(params[None], np.eye(params.shape[1])[None, None], covariances)]

    def _by_years(self, sites: pd.Index, years: list[pd.DataFrame]) -> pd.Index:
        if not self.has_trend:
            return sites
        return pd.MultiIndex.from_product([sites, [one.attrs["time"] for one in years]], names=["site", "time"])

    @property
    def _times(self) -> pd.DataFrame:
        """The fitted rows' times and covariates."""
        return pd.DataFrame({"time": [np.nan]}) if self.moving is None else self.moving.times

    def occasions(self, times: Times, time_covariates: TimeCovariates) -> list[pd.DataFrame]:
        """For each time, the rows of its calendar year, with the time's label in `attrs`."""
        if self.has_trend and self.peaks.calendar.dated:
            return years_of(self._times, self._uses_time, times, time_covariates)
        if self.has_trend:
            moments = (
                self._times if times is None and time_covariates is None else covariate_table(times, time_covariates)
            )
            moments = moments.assign(**{name: 0.0 for name in ("time", "hour") if name not in moments})
            tables = [moments.iloc[[row]] for row in range(len(moments))]
            for table in tables:
                table.attrs["time"] = table["time"].iloc[0]
            return tables
        if (dates := self.reference_year()) is None or self.moving is None:
            return [evenly(self._times, 366)]
        return [self.moving.moments(dates, None)]

    @property
    def _uses_time(self) -> bool:
        moving = self.moving
        return moving is not None and moving.has_trend and (not moving.terms or "time" in moving.terms.model.variables)

    def reference_year(self, year: int | None = None, most: int | None = None) -> pd.Index | None:
        calendar = self.peaks.calendar
        return None if calendar.offsets is None else calendar.dates(calendar.year if year is None else year, most)

    def _dates(self, times: Times) -> pd.Index:
        if times is not None:
            return times if isinstance(times, pd.Index) else pd.Index([*times] if np.ndim(times) else [times])  # type: ignore
        dates = self.reference_year()
        return pd.RangeIndex(len(self._times)) if dates is None else dates

    def _site_table(self, places: Indices, sites: Where) -> pd.DataFrame:
        """The covariates that a threshold's formula may use: those of `sites`, or else those that were fitted."""
        if self.moving is None or self.moving.terms is None or not self.moving.shared:
            return pd.DataFrame()
        return (
            site_table(sites)
            if (places < 0).any() and isinstance(sites, Sites)
            else self.moving.terms.model.sites.iloc[places]
        )

    def _thresholds_at(self, places: Indices, sites: Where, moments: pd.DataFrame | None) -> Below:
        """Those that move. `places` are the `sites` among the fitted ones."""
        assert self.moving is not None and self.moving.bulk is not None and moments is not None
        moments = moments if "hour" in moments else moments.assign(hour=0.0)
        return self.moving.bulk.at(
            places, self.moving.levels(places, self._site_table(places, sites), moments), moments
        )

    def _law_of(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates = None
    ) -> tuple[CensoredLaw, Below | None]:
        if self.moving is None:
            return super()._law_of(frame, sites)
        return self._law_during(frame, sites, self.moving.moments(frame.index, time_covariates))

    def _law_during(
        self, frame: pd.DataFrame, sites: Sites | None, moments: pd.DataFrame
    ) -> tuple[CensoredLaw, Below | None]:
        if self.moving is None:
            return super()._law_of(frame, sites)
        ordered = None if sites is None else sites.select(match_columns(frame, sites.names, len(sites)).tolist())
        floors = self._thresholds_at(self._columns_of(frame, sites), ordered, moments)
        return CensoredLaw(self.law, floors.levels, self.minima), floors

    def _closed(self, frame: pd.DataFrame, sites: Sites | None) -> Flags | bool:
        calendar = self.peaks.calendar
        if calendar.closed is None or self.moving is None or is_numbered(frame.index):
            return False
        times = as_times(frame.index)
        if (never := calendar.closed_at(times, np.array([-1]), slack=True)).any():
            raise InputError(
                "The margins were fitted to a part of the year, and know nothing of "
                f"{show_date(frame.index[never.argmax()])}. margins.reference_year() gives the dates that they cover."
            )
        return calendar.closed_at(times, self._columns_of(frame, sites), slack=True)

    def censoring_levels(self, data: Table) -> Floats:
        if self.moving is None:
            return super().censoring_levels(data)
        return self._usual_levels[self._columns_of(as_frame(data), None)]

    @property
    def _usual_levels(self) -> Floats:
        """The share of each site's values that lie at or below a moving threshold; and last, that for a new site."""
        return np.append(self.floors.shares, self.floors.shares.mean())

    def _censor(
        self,
        u: Floats,
        frame: pd.DataFrame,
        sites: Sites | None,
        seen: tuple[CensoredLaw, Below | None],
        params: Floats,
    ) -> Floats:
        law, floors = seen
        if self.moving is None or floors is None:
            return super()._censor(u, frame, sites, seen, params)
        # In a dry season the pile of zeros reaches above the one level at which a site is censored.
        levels = self._usual_levels[self._columns_of(frame, sites)]
        np.minimum(u, levels, out=u, where=u <= floor_chances(law, params) * floors.shares * (1 + 1e-12))
        u[self._closed(frame, sites) & np.ones(u.shape, dtype=bool)] = np.nan
        return levels

    def _quantiles(self, u: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        first, kind = self._alike_rows(u.index, time_covariates)
        shown, rounding, uniform = u.iloc[first], self._rounding_of(u, sites), u.to_numpy()
        most = max(_LAWS_AT_ONCE // u.shape[1], 1)
        if len(first) > most and time_covariates is None and not is_numbered(u.index):
            parts = (u.iloc[start : start + most] for start in range(0, len(u), most))
            return np.concatenate([self._quantiles(part, sites, None) for part in parts])
        (law, floors), params = (
            self._law_of(shown, sites, time_covariates),
            self._observed(shown, sites, time_covariates),
        )
        assert floors is not None
        params, values = np.broadcast_to(params, (*shown.shape, params.shape[-1])), np.empty(u.shape)
        chances, levels = floor_chances(law, params), np.broadcast_to(law.floor, shown.shape)
        size = max(_VALUES_AT_ONCE // u.shape[1], 1)
        for part in (slice(start, start + size) for start in range(0, len(u), size)):
            own, shares = kind[part], uniform[part] / chances[kind[part]]
            x = law.sign * floors.rows(own).values_at(shares) + 0.0
            # Few values lie above the threshold, so the law is evaluated at those alone.
            rows, columns = np.nonzero(~(shares <= 1 + 1e-9))
            tail, y = replace(law, floor=levels[own[rows], columns]), -np.log(-np.log(uniform[part][rows, columns]))
            x[rows, columns] = tail.unreduced(y, params[own[rows], columns])
            values[part] = x if rounding is None else rounding.recorded(x)
        if np.any(closed := self._closed(shown, sites)):
            values[np.asarray(closed)[kind]] = np.nan
        return values

    def _alike_rows(self, index: pd.Index, time_covariates: TimeCovariates) -> tuple[Indices, Indices]:
        """One row of each set that has the same laws, and the set of each row."""
        if time_covariates is None and self.moving is None and not self.has_trend:
            return np.zeros(1, dtype=np.intp), np.zeros(len(index), dtype=np.intp)
        # Rows that stand for the fitted ones, or that covariates follow in order, cannot be taken apart.
        if time_covariates is not None or is_numbered(index):
            return np.arange(len(index)), np.arange(len(index))
        moments = moments_of(index)
        times = moments["time"] if self.has_trend else (moments["time"] % 1).round(8)
        _, first, kind = np.unique(times + 1e-5 * moments["hour"], return_index=True, return_inverse=True)
        return first, kind

    def _law_fields(self) -> Fields:
        return super()._law_fields() | {"peaks": self.peaks, "moving": self.moving}

    def _intervals(self, values: Floats, law: CensoredLaw, rounding: Rounding | None) -> tuple[Floats, CensoredLaw]:
        return intervals_over(values, law, rounding)

    def _thresholds_again(self, values: Floats, index: pd.Index) -> Thresholds:
        """Those that are set in the same way for these values of all the sites."""
        rounding = rounding_again(self.rounding, values)
        if self.moving is None:
            given = self.floors.levels if self.peaks.quantile is None else None
            return Thresholds.fixed(values, self.minima, rounding, self.peaks.quantile, given)
        moving = replace(self.moving, times=self.moving.moments(index, None))
        sites = self._site_table(np.arange(values.shape[1]), None)
        return Thresholds.moved(values, self.minima, rounding, self.peaks.quantile, moving, sites)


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
        thresholds = self._thresholds_again(values, frame.index)
        margins = threshold_by_site(values, frame.index, self.names, self.law, thresholds, self.peaks, self.penalty)
        warn_of(margins.notes if warn else ())
        return margins

    def _wild(self) -> Flags:
        y = np.log(100 * self.peaks.calendar.rows_at(np.arange(len(self.estimates)))) + self.peaks.log_indices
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
        thresholds, times = self._thresholds_again(values, frame.index), self.model.times_of(frame, None)
        margins = threshold_by_formula(
            values, frame.index, self.sites, self.model, times, self.law, thresholds, self.peaks
        )
        warn_of(margins.notes if warn else ())
        return replace(self, **vars(margins))

    @property
    def _times(self) -> pd.DataFrame:
        if self.moving is None:
            return self.model.times
        return (
            self.moving.times
            if not self.model.has_trend
            else self.moving.times.assign(**self.model.times.to_dict("list"))
        )

    @property
    def _uses_time(self) -> bool:
        return super()._uses_time or "time" in self.model.variables

    def occasions(self, times: Times, time_covariates: TimeCovariates) -> list[pd.DataFrame]:
        if self.moving is None and not (self.has_trend and self.peaks.calendar.dated):
            return FormulaMargins.occasions(self, times, time_covariates)
        return super().occasions(times, time_covariates)

    def _years(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> tuple[pd.Index, list[Year]]:
        places, tables = self._places(sites), self.occasions(times, time_covariates)
        index = self._by_years(pd.Index(places["site"], name="site"), tables)
        return index, [Year.of(self.model, places, table, self.estimates, self.covariance) for table in tables]


def years_of(
    fitted: pd.DataFrame, uses_time: bool, times: Times, time_covariates: TimeCovariates
) -> list[pd.DataFrame]:
    """For each time, the `fitted` rows of its calendar year. Beyond the record, those of the nearest year."""
    keys = [name for name in ("time", "hour") if name in fitted]
    fitted = fitted.drop_duplicates(keys).sort_values(keys)
    clock, covariates = fitted["time"].to_numpy(), [name for name in fitted if name not in keys]
    given = None if time_covariates is None else covariate_table(times, time_covariates)
    if times is None and given is not None and uses_time and "time" not in given:
        raise InputError("The formulas use time as well. Give times.")
    if times is None and given is not None:
        wanted = given["time"].to_numpy() if "time" in given else np.full(len(given), clock[-1])
    else:
        wanted = np.unique(np.floor(clock)) if times is None else as_times(times)
    years = []
    for place, time in enumerate(wanted):
        start = max(min(np.floor(time), clock[-1] - 1 + 1e-3), clock[0])
        year = fitted[(clock >= start) & (clock < start + 1)].reset_index(drop=True)
        lacking = [name for name in covariates if given is None or name not in given]
        if not len(year) or (lacking and not np.floor(clock[0]) <= time < np.floor(clock[-1]) + 1):
            raise InputError(f"The record has nothing in the year of {time:g}. Give {list_some(lacking) or 'another'}.")
        year["time"] = np.floor(time) + year["time"] % 1
        year = year.assign(
            **{} if given is None else {name: given[name].iloc[place] for name in given if name != "time"}
        )
        year.attrs["time"] = float(time) if times is not None or given is None else given.index[place]
        years.append(year)
    return years


def checked_floors(upright: Floats, labels: Sequence[str], thresholds: Floats, fewest: int) -> Floors:
    """The floors at these thresholds. For moving ones they hold the averages, and the share of values not above."""
    require_samples(upright, labels)
    over, seen = (upright > thresholds).sum(axis=0), np.isfinite(upright).sum(axis=0)
    for faulty, fault in ((over < fewest, f"has fewer than {fewest} values"), (over == seen, "has all its values")):
        if faulty.any():
            raise InputError(
                f"Site {list_some(repr(labels[site]) for site in np.flatnonzero(faulty).tolist())} {fault} beyond its "
                "threshold. Choose another quantile or threshold, or drop the site."
            )
    if thresholds.ndim == 1:
        return Floors.of_bulk(thresholds, upright)
    averages = np.mean(thresholds, axis=0, where=np.isfinite(upright))
    return Floors(averages, np.nanmin(upright, axis=0), 1 - over / seen, np.empty((len(seen), 0)))


def capped_sites(values: Floats, thresholds: Floats) -> Flags:
    """The sites whose exceedances pile up at their highest. Only the top of each column is looked at."""
    most = max(int((values > thresholds).sum(axis=0).max()), 1)
    return piled_sites(np.partition(-values, most - 1, axis=0)[:most])


def threshold_by_site(
    values: Floats, index: pd.Index, names: Names, law: Law, thresholds: Thresholds, peaks: Peaks, penalty: Penalty
) -> SiteThresholdMargins:
    """A law for each column."""
    taken, seen = thresholds.intervals(values, law)
    upright, recorded = seen.sign * taken, seen.sign * values
    floors = checked_floors(upright, labels_of(names, values.shape[1]), thresholds.levels, FEWEST_EXCEEDANCES)
    peaks = peaks.measured(recorded, floors.levels, index)
    found, freedom, logliks = pareto_by_site(upright, seen, penalty, inflation_of(peaks.log_indices))
    capped = capped_sites(recorded, thresholds.levels)
    remarks = tuple(CAPPED if cap else one for one, cap in zip(found.remarks, capped, strict=True))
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
    return SiteThresholdMargins(
        *fields, law=law, minima=seen.minima, floors=floors, peaks=peaks, rounding=thresholds.rounding
    )


def threshold_by_formula(
    values: Floats,
    index: pd.Index,
    sites: Sites,
    model: LinearModel,
    times: pd.DataFrame,
    law: Law,
    thresholds: Thresholds,
    peaks: Peaks,
) -> FormulaThresholdMargins:
    """One likelihood for all columns, whose sandwich takes stretches of time as independent."""
    (taken, seen), levels = thresholds.intervals(values, law), thresholds.levels
    floors = checked_floors(seen.sign * taken, sites.labels, levels, 0)
    peaks = peaks.measured(seen.sign * values, levels, index)
    serial = Serial(stretches(len(values)), float(np.median(inflation_of(peaks.log_indices))))
    found = fit_surface(taken, sites, model, model.matrices(model.sites, times), seen, floors, serial)
    capped = notes_by_site(sites.labels, [CAPPED if cap else "" for cap in capped_sites(seen.sign * values, levels)])
    fields: Fields = vars(found) | {"remarks": found.remarks + capped, "rounding": thresholds.rounding}
    return FormulaThresholdMargins(**fields, peaks=peaks, moving=thresholds.moving)
