"""A GEV law for each site."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.data.blocks import numeric_frame
from maxid_jax.errors import InputError, list_some
from maxid_jax.margins import starts
from maxid_jax.margins.likelihood import derivatives, log_density
from maxid_jax.margins.newton import is_optimum
from maxid_jax.margins.profile import profile_ends
from maxid_jax.margins.reporting import problems_by_site, side_by_side, warn_of
from maxid_jax.margins.result import (
    NOT_THEIR_FIT,
    Margins,
    Prediction,
    TimeCovariates,
    Where,
    critical_value,
    reduced_levels,
)
from maxid_jax.margins.site_search import SiteLikelihoods, Standardised, search, verdict
from maxid_jax.margins.tables import Names, Table, labels_of, match_columns, positions_of, require_samples
from maxid_jax.spatial.sites import Floats, Sites

_FALLBACK = "; L-moment estimates stand in, with no standard errors (try shorter blocks, a shape formula or ranks)"
_OPEN_ENDED = "the likelihood does not fix an end of the interval, which is left missing"
_NEEDS_FORMULAS = "These margins were fitted site by site and are constant in time. Give fit_margins a formula."


@dataclass(frozen=True, eq=False, repr=False)
class SiteMargins(Margins):
    """A GEV law for each site. `estimates` has a row of location, log scale and shape for each."""

    names: Names
    estimates: Floats
    covariances: Floats
    counts: NDArray[np.int64]
    logliks: Floats
    at_optimum: NDArray[np.bool_]
    notes: tuple[str, ...]
    method: str = "maximum likelihood"
    degrees_of_freedom: Floats | None = None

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
        columns = {"n": self.counts, "loglik": self.logliks, "converged": self.at_optimum, "note": self.notes}
        return pd.DataFrame(columns, index=pd.Index(self.labels, name="site"))

    @property
    def problems(self) -> tuple[str, ...]:
        return problems_by_site(self.labels, self.notes)

    @property
    def coefficients(self) -> Floats:
        return self.estimates.flatten()

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(f"{name}[{label}]" for label in self.labels for name in ("loc", "log_scale", "shape"))

    def summary(self) -> pd.DataFrame:
        return side_by_side(self.params, self.stderr).assign(n=self.counts, converged=self.at_optimum)

    def profile_return_level(
        self, maxima: Table, period: ArrayLike, *, blocks_per_year: float = 1.0, confidence: float = 0.95
    ) -> pd.DataFrame:
        """`return_level` with profile-likelihood intervals, which cover better. `maxima` are those that were fitted.

        An end that the likelihood does not fix is NaN, with a warning.
        """
        periods, y = reduced_levels(period, blocks_per_year)
        drop = critical_value(confidence) ** 2 / 2
        values, good = self._all_sites(maxima), np.flatnonzero(self.at_optimum)
        self._scores_and_information(values, good)
        table = self.return_level(period, blocks_per_year=blocks_per_year, confidence=confidence)
        ends = np.full((len(self.estimates), len(periods), 2), np.nan)
        errors = table["stderr"].to_numpy().reshape(-1, len(periods))
        ends[good] = profile_ends(values.T[good], self.estimates[good], y, errors[good], drop)
        open_ended = np.isnan(ends).any(axis=(1, 2)) & self.at_optimum
        warn_of(problems_by_site(self.labels, [_OPEN_ENDED * int(flag) for flag in open_ended]))
        return table.assign(lower=ends[..., 0].ravel(), upper=ends[..., 1].ravel())

    def design(self, maxima: Table) -> tuple[Any, Any, Any]:
        from scipy.sparse import csr_array

        frame = numeric_frame(maxima)
        first, size = 3 * np.tile(self._positions(frame), len(frame)), (frame.size, self.estimates.size)
        loc, log_scale, shape = (
            csr_array((np.ones(frame.size), first + k, np.arange(frame.size + 1)), shape=size) for k in range(3)
        )
        return loc, log_scale, shape

    def influence(self, maxima: Table) -> Floats:
        values = self._all_sites(maxima)
        scores, information = self._scores_and_information(values, np.arange(len(self.estimates)))
        return np.einsum("sij,jrs->rsi", np.linalg.inv(information), scores).reshape(len(values), -1)

    def with_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike, *, converged: bool = True) -> Self:
        vector, matrix = self._checked_coefficients(coefficients, covariance)
        count = len(self.estimates)
        return replace(
            self,
            estimates=vector.reshape(count, 3),
            covariances=np.einsum("sisj->sij", matrix.reshape(count, 3, count, 3)).copy(),
            logliks=np.full(count, np.nan),
            at_optimum=np.full(count, converged),
            notes=tuple(verdict(shape, True) if converged else "the fit did not converge" for shape in vector[2::3]),
            method="given coefficients",
            degrees_of_freedom=None,
        )

    def refit(self, maxima: Table, *, warn: bool = True) -> Any:
        """Each site's maximum-likelihood fit to these maxima alone, however the present estimates were made."""
        margins = fit_sitewise(self._all_sites(maxima), self.names)
        changed = () if self.method == margins.method else (f"The refit is by {margins.method}, not {self.method}.",)
        warn_of(margins.problems + changed if warn else ())
        return margins

    def _scores_and_information(self, values: Floats, sites: NDArray[np.intp]) -> tuple[Floats, Floats]:
        scores, second = derivatives(values[:, sites], self.estimates[sites])
        information = -second.sum(axis=2).T
        if not (optimal := is_optimum(scores.sum(axis=1).T, information)).all():
            others = list_some(repr(self.labels[site]) for site in sites[~optimal])
            raise InputError(f"{NOT_THEIR_FIT}, which those of site {others} are not.")
        return scores, information

    def _positions(self, frame: pd.DataFrame) -> NDArray[np.intp]:
        return match_columns(frame, self.names, len(self.estimates))

    def _all_sites(self, maxima: Table) -> Floats:
        """The values in the order of the fitted sites."""
        frame = numeric_frame(maxima)
        positions = self._positions(frame)
        if len(positions) < len(self.estimates):
            raise InputError(f"The maxima lack site {list_some(np.delete(np.array(self.labels), positions))}.")
        return frame.to_numpy()[:, np.argsort(positions)]

    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        if time_covariates is not None:
            raise InputError(_NEEDS_FORMULAS)
        if sites is None:
            return self.estimates[self._positions(frame)]
        return self.estimates[self._chosen(sites)][match_columns(frame, sites.names, len(sites))]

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

    def _predict(self, sites: Where, times: Any, time_covariates: TimeCovariates) -> Prediction:
        if times is not None or time_covariates is not None:
            raise InputError(_NEEDS_FORMULAS)
        chosen = self._chosen(sites)
        return Prediction(pd.Index(self.labels, name="site")[chosen], self.estimates[chosen], self.covariances[chosen])

    def _problems_at(self, index: pd.Index) -> tuple[str, ...]:
        return problems_by_site(list(index), [self.notes[site] for site in self._chosen(list(index))])

    def _degrees_of_freedom(self, index: pd.Index) -> Floats | None:
        return None if self.degrees_of_freedom is None else self.degrees_of_freedom[self._chosen(list(index))]

    def _title(self) -> str:
        return f"GEV margins at {len(self.estimates)} sites ({self.method}); {self.at_optimum.sum()} converged"

    def _fields(self) -> dict[str, Any]:
        return {"kind": "sitewise", **vars(self)}


def fit_sitewise(values: Floats, names: Names) -> SiteMargins:
    """Maximum likelihood for each column, with standard errors from the observed information."""
    require_samples(values, labels_of(names, values.shape[1]))
    scaled = Standardised.of(values.T)
    params, _, converged = search(scaled.samples)
    notes = tuple(
        verdict(shape, found) + ("" if found else _FALLBACK)
        for shape, found in zip(params[:, 2], converged, strict=True)
    )
    if not converged.all():
        params[~converged] = starts.from_l_moments(scaled.samples[~converged])
    covariances = np.full((len(params), 3, 3), np.nan)
    _, information = SiteLikelihoods(scaled.samples).slopes(params[converged], np.flatnonzero(converged))
    covariances[converged] = np.linalg.inv(information)
    estimates = scaled.restore(params)
    logliks = log_density(values, estimates).sum(axis=0)
    counts = np.isfinite(values).sum(axis=0)
    return SiteMargins(names, estimates, scaled.restore_covariances(covariances), counts, logliks, converged, notes)
