"""A law for each site."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import Floors, levels_of
from maxid_jax.margins.gev import l_moments
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.newton import is_optimum
from maxid_jax.margins.piles.detection import CAPPED, piled_sites
from maxid_jax.margins.reporting import notes_by_site, side_by_side, warn_of
from maxid_jax.margins.result import (
    NOT_THEIR_FIT,
    Design,
    Margins,
    Prediction,
    TimeCovariates,
    Times,
    Where,
    critical_value,
    normal_draws,
    reduced_levels,
)
from maxid_jax.margins.rounding.result import Rounding, widths_of
from maxid_jax.margins.sitewise.fit import (
    L_MOMENTS,
    LIKELIHOOD,
    PENALISED,
    by_l_moments,
    by_likelihood,
    scores_and_information,
)
from maxid_jax.margins.sitewise.profile import profile_ends
from maxid_jax.margins.sitewise.search import WILD, Penalty, Standardised, is_wild, verdict
from maxid_jax.margins.tables import Names, Table, labels_of, match_columns, positions_of, require_samples
from maxid_jax.notes import Note, notes_to_saved
from maxid_jax.saving import Fields
from maxid_jax.spatial.grid import gridded
from maxid_jax.spatial.sites import Sites

_OPEN_ENDED = Note("open_interval", "the likelihood does not fix an end of the interval, which is left missing")
_FEW_STEPS = Note(
    "few_values",
    "there are too few distinct values to fix the law (two or three, as under very coarse rounding), so its levels "
    "cannot be trusted",
)
_UNCERTAIN = Note(WILD.kind, "the record is short for its tail, so quote rare levels only with their intervals")
_FAILED = Note("not_converged", "the fit did not converge")
_NEEDS_FORMULAS = "These margins were fitted site by site and are constant in time. Give fit_margins a formula."


@dataclass(frozen=True, eq=False, repr=False)
class SiteMargins(Margins):
    """A law for each site. `estimates` has a row of the law's parameters for each, and `remarks` a clause or ""."""

    names: Names
    estimates: Floats
    covariances: Floats
    counts: NDArray[np.int64]
    logliks: Floats
    at_optimum: NDArray[np.bool_]
    remarks: tuple[str, ...]
    method: str = LIKELIHOOD
    degrees_of_freedom: Floats | None = None
    penalty: Penalty = None
    # Sites by stretches of time by coefficients: each stretch's share of the error, which tells how the sites' errors
    # go together.
    shifts: Floats | None = field(default=None, kw_only=True)
    by_site = True
    _wild_remark = WILD
    one_step_ready = property(lambda self: self.method not in (PENALISED, L_MOMENTS))

    @property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.names, len(self.estimates))

    @property
    def converged(self) -> bool:
        return bool(self.at_optimum.all())

    @property
    def loglik(self) -> float:
        """The sum of the sites' log-likelihoods. NaN where the estimates come from another fit."""
        return float(self.logliks.sum())

    @property
    def status(self) -> pd.DataFrame:
        """For each site: its number of maxima, `loglik`, `converged` and a `note` on any trouble."""
        columns = {"n": self.counts, "loglik": self.logliks, "converged": self.at_optimum, "note": self._remarks}
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="site"))

    @property
    def notes(self) -> tuple[Note, ...]:
        return notes_by_site(self.labels, self._remarks) + self.pile_notes

    @property
    def _remarks(self) -> list[str]:
        advice = _UNCERTAIN if self.penalty else self._wild_remark
        return [remark or (advice if wild else "") for remark, wild in zip(self.remarks, self._wild(), strict=True)]

    def _wild(self) -> Flags:
        return is_wild(
            self.law, self.estimates * CensoredLaw(self.law, minima=self.minima).signs, self._upright_covariances
        )

    @property
    def _upright_covariances(self) -> Floats:
        signs = CensoredLaw(self.law, minima=self.minima).signs
        return self.covariances * signs * signs[:, None]

    @property
    def coefficients(self) -> Floats:
        return self.estimates.flatten()

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(f"{name}[{label}]" for label in self.labels for name in self.law.parameters)

    def summary(self) -> pd.DataFrame:
        tables = replace(self, grid=None)
        return side_by_side(tables.params, tables.stderr).assign(n=self.counts, converged=self.at_optimum)

    @gridded
    def profile_return_level(
        self,
        maxima: Table,
        period: ArrayLike,
        sites: Where = None,
        *,
        blocks_per_year: float = 1.0,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """`return_level` with profile-likelihood intervals, which cover better (Coles, 2001, section 3.3.4).

        `maxima` are those that were fitted. An end that the likelihood does not fix is NaN, with a warning.
        """
        if self.method == L_MOMENTS:
            raise InputError("L-moment estimates have no likelihood to profile. Use return_level.")
        periods, y = reduced_levels(period, blocks_per_year)
        drop, chosen = float(critical_value(confidence)) ** 2 / 2, self._chosen(sites)
        values, found = self._all_sites(maxima, chosen), self.at_optimum[chosen]
        good, law = chosen[found], CensoredLaw(self.law, minima=self.minima)
        self._scores_and_information(values, good)
        table = self.return_level(period, sites, blocks_per_year=blocks_per_year, confidence=confidence)
        ends, floors = np.full((len(chosen), len(periods), 2), np.nan), levels_of(self.floors, len(self.estimates))
        # A level within a pile has no error to measure a search by.
        errors = table["stderr"].to_numpy().reshape(-1, len(periods))[found]
        widths = np.broadcast_to(widths_of(self.rounding, values), values.shape).T[good]
        scaled = Standardised.of(law.sign * values.T[good], self.law, floors[good], self.penalty, widths)
        errors = np.where(errors > 0, errors, scaled.spread)
        ends[found] = profile_ends(scaled, self.estimates[good] * law.signs, y, errors, drop)
        if self.floors is not None:
            ends = np.where(ends <= floors[chosen, None, None], self.floors.lowest[chosen, None, None], ends)
        ends = -ends[..., ::-1] if self.minima else ends
        open_ended = np.isnan(ends).any(axis=(1, 2)) & found
        warn_of(
            notes_by_site(table["site"][:: len(periods)].tolist(), [_OPEN_ENDED if one else "" for one in open_ended])
        )
        return table.assign(lower=ends[..., 0].ravel(), upper=ends[..., 1].ravel())

    def design(self, maxima: Table) -> Design:
        from scipy.sparse import csr_array

        frame = as_frame(maxima)
        count, rows = self.estimates.shape[1], np.arange(frame.size + 1)
        first, size = count * np.tile(self._positions(frame), len(frame)), (frame.size, self.estimates.size)
        return tuple(csr_array((np.ones(frame.size), first + k, rows), shape=size) for k in range(count))

    def influence(self, maxima: Table) -> Floats:
        values = self._all_sites(maxima)
        if self.method == L_MOMENTS:
            if not np.allclose(self.refit(values, warn=False).estimates, self.estimates):
                raise InputError("This needs margins that were fitted to these same maxima.")
            law = CensoredLaw(self.law, minima=self.minima)
            shifts = l_moments.influence(law.sign * values.T, self.law.fixed.get("shape"))[..., : len(law.signs)]
            return (shifts * law.signs).swapaxes(0, 1).reshape(len(values), -1)
        scores, information = self._scores_and_information(values, np.arange(len(self.estimates)))
        return np.einsum("sij,jsr->rsi", np.linalg.inv(information), scores).reshape(len(values), -1)

    def with_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike, *, converged: bool = True) -> Self:
        vector, matrix = self._checked_coefficients(coefficients, covariance)
        count, size = self.estimates.shape
        estimates = vector.reshape(count, size)
        return replace(
            self,
            estimates=estimates,
            covariances=np.einsum("sisj->sij", matrix.reshape(count, size, count, size)).copy(),
            logliks=np.full(count, np.nan),
            at_optimum=np.full(count, converged),
            remarks=tuple(verdict(shape, True) if converged else _FAILED for shape in self.law.tail_index(estimates)),
            method="given coefficients",
            degrees_of_freedom=None,
        )

    def refit(self, maxima: Table, *, warn: bool = True) -> "SiteMargins":
        """Each site's fit to these maxima alone, by the same method; by likelihood for estimates from elsewhere."""
        values = self._all_sites(maxima)
        (floors, rounding), by_moments = self._again(values), self.method == L_MOMENTS
        floors = None if by_moments else floors
        margins = fit_sitewise(values, self.names, self.law, floors, self.minima, self.penalty, by_moments, rounding)
        changed = () if self.method == margins.method else (f"The refit is by {margins.method}, not {self.method}.",)
        warn_of(margins.notes + changed if warn else ())
        return margins

    def _scores_and_information(self, values: Floats, sites: NDArray[np.intp]) -> tuple[Floats, Floats]:
        law = CensoredLaw(self.law, levels_of(self.floors, len(self.estimates))[sites], self.minima)
        values, law = self._intervals(values[:, sites], law, self.rounding and self.rounding.at(sites))
        law = replace(law, width=law.width.T if isinstance(law.width, np.ndarray) else law.width)
        scores, information = scores_and_information(values.T, law, self.estimates[sites], self.penalty)
        if not (optimal := is_optimum(scores.sum(axis=2).T, information)).all():
            others = list_some(repr(self.labels[site]) for site in sites[~optimal])
            raise InputError(f"{NOT_THEIR_FIT}, which those of site {others} are not.")
        return scores, information

    def _positions(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        return match_columns(frame, self.names, len(self.estimates))

    def _all_sites(self, maxima: Table, needed: Indices | None = None) -> Floats:
        """The values in the order of the fitted sites, of which those that are not `needed` may be left out."""
        frame = as_frame(maxima)
        positions, count = self._positions(frame), len(self.estimates)
        if (lacking := np.setdiff1d(np.arange(count) if needed is None else needed, positions)).size:
            raise InputError(f"The maxima lack site {list_some(self.labels[site] for site in lacking)}.")
        values = np.full((len(frame), count), np.nan)
        values[:, positions] = frame.to_numpy()
        return values

    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        if time_covariates is not None:
            raise InputError(_NEEDS_FORMULAS)
        return self.estimates[self._columns_of(frame, sites)]

    def _columns_of(self, frame: pd.DataFrame, sites: Sites | None) -> Indices:
        return self._positions(frame) if sites is None else super()._columns_of(frame, sites)

    def _stepped(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int
    ) -> Floats:
        own = steps.reshape(len(steps), 1, *self.estimates.shape)[:, :, self._columns_of(frame, sites)]
        return self._observed(frame, sites, time_covariates) + own

    def coefficient_steps(self, count: int, seed: int = 0) -> Floats:
        """Each site's draws have its own covariance. Without `shifts` all sites err together, to be safe."""
        size = self.estimates.shape[1]
        variances, axes = np.linalg.eigh(np.nan_to_num(self.covariances))
        roots = axes * np.sqrt(np.maximum(variances, 0.0))[:, None]
        if self.shifts is None:
            roots = roots @ axes.mT
        else:
            # The orthonormal rows that lie nearest to the whitened shifts.
            white = np.linalg.pinv(roots) @ np.nan_to_num(self.shifts).mT
            left, _, right = np.linalg.svd(white, full_matrices=False)
            roots = roots @ left @ right
        return normal_draws(count, roots.shape[2], seed) @ roots.reshape(len(roots) * size, -1).T

    def _chosen(self, sites: Where) -> NDArray[np.intp]:
        if sites is None:
            return np.arange(len(self.estimates))
        if not isinstance(sites, Sites):
            return positions_of([str(name).strip() for name in np.ravel(sites)], self.labels)
        if sites.names and self.names:
            return positions_of(sites.names, self.names)
        if len(sites) != len(self.estimates):
            raise InputError(f"There are margins for {len(self.estimates)} sites, not {len(sites)}. {_NEEDS_FORMULAS}")
        return np.arange(len(sites))

    def _predict(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> Prediction:
        if times is not None or time_covariates is not None:
            raise InputError(_NEEDS_FORMULAS)
        chosen = self._chosen(sites)
        return Prediction(pd.Index(self.labels, name="site")[chosen], self.estimates[chosen], self.covariances[chosen])

    def _notes_at(self, index: pd.Index) -> tuple[Note, ...]:
        remarks = self._remarks
        return notes_by_site(list(index), [remarks[site] for site in self._chosen(list(index))])

    def _fitted(self, sites: Sites) -> Indices:
        return self._chosen(sites)

    def _degrees_of_freedom(self, index: pd.Index) -> Floats | None:
        return None if self.degrees_of_freedom is None else self.degrees_of_freedom[self._chosen(list(index))]

    def _title(self) -> str:
        return f"{self._heading} ({self.method}); {self.at_optimum.sum()} converged"

    def _fields(self) -> Fields:
        return {"kind": "sitewise", **site_fields(vars(self)), **self._law_fields()}


def site_fields(fields: Fields) -> Fields:
    """The fields to save, where the remarks go by the name of notes."""
    return {name: value for name, value in fields.items() if name != "remarks"} | notes_to_saved(fields["remarks"])


def fit_sitewise(
    values: Floats,
    names: Names,
    law: Law,
    floors: Floors | None = None,
    minima: bool = False,
    penalty: Penalty = None,
    by_moments: bool = False,
    rounding: Rounding | None = None,
) -> SiteMargins:
    """A law for each column."""
    labels = labels_of(names, values.shape[1])
    require_samples(values, labels)
    seen = CensoredLaw(law, levels_of(floors, len(labels)), minima, widths_of(rounding, values))
    for site in np.flatnonzero(~(seen.sign * values > seen.floor).any(axis=0))[:1]:
        raise InputError(f"Every value of site {labels[site]!r} lies in its pile. Drop the site.")
    upright = seen.sign * values.T
    found = (
        by_l_moments(upright, law)
        if by_moments
        else by_likelihood(upright, law, seen.floor, penalty, np.transpose(seen.width))
    )
    estimates, covariances = found.estimates * seen.signs, found.covariances * seen.signs * seen.signs[:, None]
    counts, logliks = np.isfinite(values).sum(axis=0), seen.log_density(values, estimates).sum(axis=0)
    # The chances of k steps have k - 1 degrees of freedom.
    few = (np.diff(np.sort(values, axis=0), axis=0) > 0).sum(axis=0) < len(law.parameters) - bool(penalty)
    covariances[few] = np.nan
    remarks = tuple(
        _FEW_STEPS if lacking else CAPPED if cap else one
        for one, cap, lacking in zip(found.remarks, piled_sites(-upright.T), few, strict=True)
    )
    method = L_MOMENTS if by_moments else PENALISED if penalty else LIKELIHOOD
    fields = (names, estimates, covariances, counts, logliks, found.converged & ~few, remarks, method, None, penalty)
    return SiteMargins(*fields, law=law, floors=floors, minima=minima, rounding=rounding)
