"""Margins over a moving threshold, with a rate and a tail of its own for each site."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import reduced_values
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.newton import is_optimum
from maxid_jax.margins.piles.detection import CAPPED
from maxid_jax.margins.reporting import natural_tables, side_by_side, warn_of
from maxid_jax.margins.result import NOT_THEIR_FIT, Design, Prediction, TimeCovariates, Times, Where
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.margins.seasons.fit import Allowed, regressions, tails_by_site
from maxid_jax.margins.seasons.thresholds import MovingThreshold
from maxid_jax.margins.sitewise.fit import BY_PENALTY, LIKELIHOOD, PENALISED
from maxid_jax.margins.sitewise.search import Penalty, is_wild, verdict
from maxid_jax.margins.tables import Names, Table, labels_of
from maxid_jax.margins.threshold.clusters import inflation_of
from maxid_jax.margins.threshold.estimates import FEWEST_EXCEEDANCES
from maxid_jax.margins.threshold.levels import Year, evenly
from maxid_jax.margins.threshold.result import Peaks, SiteThresholdMargins, capped_sites, checked_floors
from maxid_jax.margins.threshold.setting import Thresholds
from maxid_jax.spatial.grid import gridded
from maxid_jax.spatial.sites import Sites

# Return levels take the extremal index at the level that is exceeded so often a year, and at least so often in all.
_HIGH_A_YEAR, _FEWEST_HIGH = 2, 60


@dataclass(frozen=True, eq=False, repr=False)
class SeasonalMargins(SiteThresholdMargins):
    """Margins whose threshold moves, from `fit_threshold_margins` with a season, or a formula or table as threshold.

    A row of `estimates` has a site's coefficients: those of the logit of the rate, then of the log of the scale, whose
    harmonics are `scale_cycles`, then the shape. `params` and `thresholds` are averages over the fitted rows, and
    `predict` gives the values on any dates.
    """

    moving: MovingThreshold = field(kw_only=True)
    scale_cycles: Cycles = field(kw_only=True)

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        cycles, count = self.moving.season.names, self._slices[0].stop
        rate = [*cycles, *(f"term {k + 1}" for k in range(count - len(cycles)))]
        terms = list(zip(self.law.parameters, (rate, self.scale_cycles.names, ["constant"]), strict=False))
        return tuple(f"{name}[{label}, {term}]" for label in self.labels for name, own in terms for term in own)

    @property
    def _slices(self) -> list[slice]:
        size, shapes = self.estimates.shape[1], len(self.law.parameters) - 2
        ends = [0, size - shapes - len(self.scale_cycles.terms), size - shapes, size]
        return [slice(ends[k], ends[k + 1]) for k in range(2 + shapes)]

    def _columns(self, moments: pd.DataFrame) -> list[Floats]:
        columns = [self.moving.rate_columns(moments), self.scale_cycles.columns(moments), np.ones((len(moments), 1))]
        return columns[: len(self.law.parameters)]

    def _slopes(self, moments: pd.DataFrame) -> Floats:
        """Those of the law's parameters in a site's coefficients: rows by parameters by coefficients."""
        slopes = np.zeros((len(moments), len(self._slices), self.estimates.shape[1]))
        for k, (matrix, part) in enumerate(zip(self._columns(moments), self._slices, strict=True)):
            slopes[:, k, part] = matrix
        return slopes

    def _parameters(self, frame: pd.DataFrame, time_covariates: TimeCovariates, estimates: Floats) -> Floats:
        parts = zip(self._columns(self.moving.moments(frame.index, time_covariates)), self._slices, strict=True)
        return np.stack([matrix @ estimates[..., part].mT for matrix, part in parts], axis=-1)

    def _predict(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> Prediction:
        chosen = self._chosen(sites)
        slopes = self._average_slopes(chosen)
        params = (slopes @ self.estimates[chosen, :, None])[..., 0]
        return Prediction(
            pd.Index(self.labels, name="site")[chosen], params, slopes @ self.covariances[chosen] @ slopes.mT
        )

    def _average_slopes(self, chosen: Indices) -> Floats:
        moments = evenly(self.moving.times, 1000)
        weights = 1.0 - self.peaks.calendar.closed_at(moments["time"].to_numpy(), chosen)
        return np.tensordot(weights / weights.sum(axis=0), self._slopes(moments), (0, 0))

    @gridded
    def predict(
        self, sites: Where = None, *, times: Times = None, time_covariates: TimeCovariates = None
    ) -> pd.DataFrame:
        """`threshold`, `rate`, `scale` and `shape` with their standard errors, on these dates or through one year."""
        dates = self._dates(times)
        chosen, moments = self._chosen(sites), self.moving.moments(dates, time_covariates)
        slopes, labels = self._slopes(moments), [self.labels[site] for site in chosen]
        params = np.einsum("rpk,sk->srp", slopes, self.estimates[chosen]).reshape(-1, slopes.shape[1])
        covariances = (slopes @ self.covariances[chosen, None] @ slopes.mT).reshape(*params.shape, -1)
        index = pd.MultiIndex.from_product([labels, dates], names=["site", "time"])
        table = side_by_side(*natural_tables(index, params, covariances, self.law))
        table.insert(0, "threshold", self._sign * self._thresholds_at(chosen, None, moments).levels.T.ravel())
        return table

    def design(self, maxima: Table) -> Design:
        from scipy.sparse import csr_array

        frame, designs = as_frame(maxima), []
        first = self.estimates.shape[1] * np.tile(self._positions(frame), len(frame))[:, None]
        for matrix, part in zip(self._columns(self.moving.moments(frame.index, None)), self._slices, strict=True):
            entries = matrix.repeat(frame.shape[1], axis=0).ravel(), (first + np.arange(part.start, part.stop)).ravel()
            starts = matrix.shape[1] * np.arange(frame.size + 1)
            designs.append(csr_array((*entries, starts), shape=(frame.size, self.estimates.size)))
        return tuple(designs)

    def influence(self, maxima: Table) -> Floats:
        values, places = self._all_sites(frame := as_frame(maxima)), np.arange(len(self.estimates))
        moments = self.moving.moments(frame.index, None)
        law = CensoredLaw(self.law, self._thresholds_at(places, None, moments).levels, self.minima)
        values, law = self._intervals(values, law, self.rounding)
        both = regressions(law.sign * values - law.floor, self.moving, moments, self.scale_cycles, law, self.penalty)
        count, shifts = self._slices[0].stop, np.empty((len(values), *self.estimates.shape))
        for regression, part in zip(both, (slice(count), slice(count, None)), strict=True):
            if not is_optimum(*regression.slopes(self.estimates[:, part], places)).all():
                raise InputError(f"{NOT_THEIR_FIT}, which these are not.")
            for site in places.tolist():
                shifts[:, site, part] = regression.influence(site, self.estimates[site, part])[0]
        return shifts.reshape(len(values), -1)

    def refit(self, maxima: Table, *, warn: bool = True) -> "SeasonalMargins":
        """The same terms fitted to other data at the same sites. Rows without dates are taken for the fitted ones."""
        values = self._all_sites(frame := as_frame(maxima))
        thresholds, cycles = self._thresholds_again(values, frame.index), Allowed(self.scale_cycles, self.scale_cycles)
        margins = seasonal_by_site(
            values, frame.index, self.names, self.law, thresholds, self.peaks, self.penalty, cycles
        )
        warn_of(margins.notes if warn else ())
        return margins

    def _years(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> tuple[pd.Index, list[Year]]:
        chosen, tables = self._chosen(sites), self.occasions(times, time_covariates)
        years = []
        for moments in map(Year.rows_of, tables):
            slopes = self._slopes(moments)
            params = np.einsum("rpk,sk->rsp", slopes, self.estimates[chosen])
            years.append(Year(params, slopes[:, None], self.covariances[chosen], moments))
        return self._by_years(pd.Index(self.labels, name="site")[chosen], tables), years

    def reduced_draws(
        self, levels: Floats, sites: Sites | None, occasions: list[pd.DataFrame], count: int, seed: int
    ) -> Iterator[list[Floats]]:
        """`reduced` at each site's level and each of the `occasions`: for the estimates, then for `count` draws."""
        frame = pd.DataFrame([levels], columns=self.names if sites is None else sites.names)
        places, edges, calendar = self._columns_of(frame, sites), self._edges(frame, sites), self.peaks.calendar
        parts = [
            (
                self._law_during(frame, sites, table),
                self._slopes(table),
                calendar.closed_at(table["time"].to_numpy(), places),
            )
            for table in occasions
        ]
        for step in [np.zeros(self.estimates.size), *self.coefficient_steps(count, seed)]:
            own = (self.estimates + step.reshape(self.estimates.shape))[places]
            yield [
                np.where(closed, np.inf, reduced_values(*seen, edges.repeat(len(slopes), 0), own @ slopes.mT, True))
                for seen, slopes, closed in parts
            ]

    def _wild(self) -> Flags:
        y = np.log(100 * self.peaks.calendar.rows_at(np.arange(len(self.estimates)))) + self.peaks.log_indices
        return is_wild(self.law, *self._predict(None, None, None)[1:], y)

    def _title(self) -> str:
        return f"{super()._title()}; the scale has {self.scale_cycles}"

    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        return self._parameters(frame, time_covariates, self.estimates[self._columns_of(frame, sites)])

    def _stepped(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int
    ) -> Floats:
        estimates = self.estimates + steps.reshape(len(steps), *self.estimates.shape)
        return self._parameters(frame, time_covariates, estimates[:, self._columns_of(frame, sites)])


def seasonal_by_site(
    values: Floats,
    index: pd.Index,
    names: Names,
    law: Law,
    thresholds: Thresholds,
    peaks: Peaks,
    penalty: Penalty,
    cycles: Allowed,
) -> SeasonalMargins:
    """A rate and a tail for each column, above thresholds that move."""
    (taken, seen), levels, moving = thresholds.intervals(values, law), thresholds.levels, thresholds.moving
    assert moving is not None
    floors = checked_floors(seen.sign * taken, labels_of(names, values.shape[1]), levels, FEWEST_EXCEEDANCES)
    peaks, excesses = peaks.measured(seen.sign * values, levels, index), seen.sign * taken - levels
    found, scale_cycles = tails_by_site(excesses, moving, cycles, seen, penalty, inflation_of(peaks.log_indices))
    if not moving.has_trend:
        # Yearly maxima come from the high season, and their clusters are shorter than those over the threshold.
        peaks = peaks.measured(seen.sign * values, np.maximum(levels, _high_levels(seen.sign * values, peaks)), index)
    capped = capped_sites(seen.sign * values, levels)
    outcomes = zip(law.tail_index(found.estimates), found.converged, capped, strict=True)
    remarks = tuple(CAPPED if cap else verdict(shape, good, BY_PENALTY) for shape, good, cap in outcomes)
    fields = (names, found.estimates, found.covariances, (excesses > 0).sum(axis=0), found.logliks, found.converged)
    margins = SeasonalMargins(
        *fields,
        remarks,
        PENALISED if penalty else LIKELIHOOD,
        np.full(len(remarks), found.shifts.shape[1] - 1.0),
        penalty,
        law=law,
        minima=seen.minima,
        rounding=thresholds.rounding,
        floors=floors,
        peaks=peaks,
        moving=moving,
        scale_cycles=scale_cycles,
    )
    return replace(margins, shifts=found.shifts)


def _high_levels(values: Floats, peaks: Peaks) -> Floats:
    counts = np.isfinite(values).sum(axis=0)
    wanted = np.maximum(_HIGH_A_YEAR * counts / peaks.calendar.rows_at(np.arange(len(counts))), _FEWEST_HIGH)
    shares = np.minimum(wanted / counts, 1.0)
    return np.array([np.nanquantile(column, 1 - share) for column, share in zip(values.T, shares, strict=True)])
