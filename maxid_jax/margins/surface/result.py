"""Margins whose parameters are formulas in site covariates and time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import Below, Floors, levels_of, reduced_values
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.newton import is_optimum
from maxid_jax.margins.piles.detection import CAPPED, piled_sites
from maxid_jax.margins.reporting import natural_tables, notes_by_site, side_by_side, warn_of
from maxid_jax.margins.result import (
    NOT_THEIR_FIT,
    Design,
    Margins,
    Prediction,
    TimeCovariates,
    Times,
    Where,
    covariance_root,
    critical_value,
    normal_draws,
)
from maxid_jax.margins.rounding.result import widths_of
from maxid_jax.margins.sitewise.search import IRREGULAR, IRREGULAR_SHAPE, WILD, is_wild, verdict
from maxid_jax.margins.surface.covariates import LinearModel, as_times, site_table, time_table, times_to_saved
from maxid_jax.margins.surface.search import Serial, SurfaceLikelihood, estimate
from maxid_jax.margins.tables import FEWEST_MAXIMA, Table, is_numbered, match_columns, positions_of
from maxid_jax.notes import Note, notes_to_saved
from maxid_jax.saving import Fields
from maxid_jax.spatial.grid import gridded
from maxid_jax.spatial.sites import Sites

_MOST_LEVERAGE = 0.7
_TIMES_CHECKED = 100
_WILD = Note(
    WILD.kind, "the data are too few for the tail: rare levels may be wrong by a large factor (try fewer terms)"
)


@dataclass(frozen=True, eq=False, repr=False)
class FormulaMargins(Margins):
    """A law's parameters that are linear in covariates. `covariance` is that of `coefficients`."""

    sites: Sites
    model: LinearModel
    estimates: Floats
    covariance: Floats
    loglik: float
    at_optimum: bool
    remarks: tuple[Note, ...]
    degrees_of_freedom: float | None

    @property
    def labels(self) -> tuple[str, ...]:
        return self.sites.labels

    @property
    def converged(self) -> bool:
        return self.at_optimum

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.remarks + self.pile_notes

    @property
    def has_trend(self) -> bool:
        return self.model.has_trend

    @property
    def formulas(self) -> dict[str, str]:
        return self.model.formulas

    @property
    def coefficients(self) -> Floats:
        return self.estimates.copy()

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return coefficient_names(self.model, self.law)

    def summary(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The coefficients, with standard errors and intervals."""
        errors = np.sqrt(np.diag(self.covariance))
        reach = critical_value(confidence, self.degrees_of_freedom) * errors
        table = pd.DataFrame({"estimate": self.estimates, "stderr": errors}, index=list(self.coefficient_names))
        return table.assign(lower=self.estimates - reach, upper=self.estimates + reach)

    @gridded
    def predict(
        self, sites: Where = None, *, times: Times = None, time_covariates: TimeCovariates = None
    ) -> pd.DataFrame:
        """`loc`, `scale` and `shape` with their standard errors, at any sites and times (by default those fitted)."""
        prediction = self._predict(sites, times, time_covariates)
        warn_of(self._notes_at(prediction.index))
        return side_by_side(*natural_tables(*prediction, self.law))

    def design(self, maxima: Table) -> Design:
        from scipy.sparse import csr_array

        frame = as_frame(maxima)
        designs = []
        for matrix, part in zip(self._matrices(frame, None, None), self.model.slices, strict=True):
            rows = csr_array(
                np.broadcast_to(matrix, (*frame.shape, matrix.shape[2])).reshape(frame.size, matrix.shape[2])
            )
            size = (frame.size, len(self.estimates))
            designs.append(csr_array((rows.data, rows.indices + part.start, rows.indptr), shape=size))
        return tuple(designs)

    def influence(self, maxima: Table) -> Floats:
        frame = as_frame(maxima)
        values, law = self._intervals(frame.to_numpy(), self._law_of(frame, None)[0], self._rounding_of(frame, None))
        likelihood = SurfaceLikelihood.of(self.model, values, self._matrices(frame, None, None), law)
        params = np.linalg.solve(likelihood.to_raw, self.estimates).astype(float)
        if not is_optimum(*likelihood.slopes(params[None], np.zeros(1, dtype=np.intp)))[0]:
            raise InputError(f"{NOT_THEIR_FIT}, which these are not.")
        return likelihood.influence(params, len(frame))

    def with_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike, *, converged: bool = True) -> Self:
        vector, matrix = self._checked_coefficients(coefficients, covariance)
        sample = self.model.times[:: -(-len(self.model.times) // _TIMES_CHECKED)]
        shapes = self.law.tail_index(_parameters(self.model, self.model.matrices(self.model.sites, sample), vector))
        notes = shape_notes(shapes) if converged else (Note("not_converged", "The fit did not converge."),)
        return replace(self, estimates=vector, covariance=matrix, loglik=np.nan, at_optimum=converged, remarks=notes)

    def refit(self, maxima: Table, *, warn: bool = True) -> "FormulaMargins":
        """The same terms fitted to other maxima. Rows without times are taken to be at the fitted times."""
        frame = as_frame(maxima)
        values, places = frame.to_numpy(), match_columns(frame, self.sites.names, len(self.sites))
        whole = len(places) == len(self.sites)
        floors, rounding = self._again(values[:, np.argsort(places)]) if whole else (self.floors, self.rounding)
        widths = widths_of(rounding and rounding.at(places), values)
        law = CensoredLaw(self.law, levels_of(floors, len(self.sites))[places], self.minima, widths)
        margins = fit_surface(values, self.sites, self.model, self._matrices(frame, None, None), law, floors)
        warn_of(margins.notes if warn else ())
        return replace(margins, rounding=rounding)

    def _site_notes(self, values: Floats) -> tuple[Note, ...]:
        """Of wild estimates at the last time, and of piles at the extreme end."""
        law, count = CensoredLaw(self.law, minima=self.minima), len(self.sites)
        _, params, covariances = self._predict_at(self.model.sites, self.model.times[-1:])
        wild = is_wild(self.law, params * law.signs, covariances * law.signs * law.signs[:, None])
        remarks = [_WILD if flag else "" for flag in wild]
        for site in np.flatnonzero(piled_sites(-law.sign * values)) if values.shape[1] == count else ():
            remarks[site] = CAPPED
        return notes_by_site(self.labels, remarks)

    def _matrices(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> list[Floats]:
        table, sites = (self.model.sites, self.sites) if sites is None else (site_table(sites), sites)
        columns = match_columns(frame, sites.names, len(sites))
        return self.model.matrices(table.iloc[columns], self.model.times_of(frame, time_covariates))

    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        return _parameters(self.model, self._matrices(frame, sites, time_covariates), self.estimates)

    def _stepped(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int
    ) -> Floats:
        coefficients = (self.estimates + steps[:, : len(self.estimates)]).T
        return np.moveaxis(_parameters(self.model, self._matrices(frame, sites, time_covariates), coefficients), 2, 0)

    def coefficient_steps(self, count: int, seed: int = 0) -> Floats:
        return normal_draws(count, len(self.estimates), seed) @ covariance_root(np.nan_to_num(self.covariance)).T

    def _places(self, sites: Where) -> pd.DataFrame:
        if isinstance(sites, Sites):
            return site_table(sites)
        names = self.labels if sites is None else [str(name).strip() for name in np.ravel(sites)]
        return self.model.sites if sites is None else self.model.sites.iloc[positions_of(names, self.labels)]

    def _predict(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> Prediction:
        return self._predict_at(self._places(sites), self._moments(times, time_covariates))

    def occasions(self, times: Times, time_covariates: TimeCovariates) -> list[pd.DataFrame]:
        """For each time, the table of times and covariates that it stands for, with its label in `attrs`."""
        given = covariate_table(None, time_covariates) if times is None and time_covariates is not None else None
        if given is not None and "time" in self.model.variables and "time" not in given and is_numbered(given.index):
            raise InputError("The formulas use time as well. Give times.")
        moments = self._moments(times, time_covariates)
        tables = [moments.iloc[[row]] for row in range(len(moments))]
        for table in tables:
            table.attrs["time"] = table["time"].iloc[0]
        return tables

    def reduced_draws(
        self, levels: Floats, sites: Sites | None, occasions: list[pd.DataFrame], count: int, seed: int
    ) -> Iterator[list[Floats]]:
        """`reduced` at each site's level and each of the `occasions`: for the estimates, then for `count` draws."""
        from scipy.stats import qmc

        frame = pd.DataFrame([levels], columns=(self.sites if sites is None else sites).names)
        seen, levels = [self._law_during(frame, sites, table) for table in occasions], self._edges(frame, sites)[0]
        matrices = [self.model.matrices(self._places(sites), table) for table in occasions]
        root = covariance_root(self.covariance)
        normals = qmc.MultivariateNormalQMC(np.zeros(len(root)), rng=seed).random(1 << (count - 1).bit_length())
        size = len(levels), len(self.law.parameters)
        none = np.zeros(size), np.zeros((*size, size[1])), np.zeros((*size, len(root)))
        own, between, cross = self._own_effects(sites) or none
        shared = cross @ np.linalg.pinv(root).T
        apart, rng = covariance_root(between - shared @ shared.mT), np.random.default_rng(seed)
        for draw, normal in enumerate([0 * normals[0], *normals[:count]]):
            effects = own + shared @ normal + (apart @ rng.normal(size=(*size, 1)))[..., 0] * (draw > 0)
            laws = [_parameters(self.model, one, self.estimates + root @ normal) + effects for one in matrices]
            yield [
                reduced_values(*own, np.broadcast_to(levels, (len(table), len(levels))), one, True)
                for own, table, one in zip(seen, occasions, laws, strict=True)
            ]

    def _law_during(
        self, frame: pd.DataFrame, sites: Sites | None, moments: pd.DataFrame
    ) -> tuple[CensoredLaw, Below | None]:
        """The law of the columns of `frame` at these times."""
        return self._law_of(frame, sites)

    def _own_effects(self, sites: Sites | None) -> tuple[Floats, Floats, Floats] | None:
        """What each site adds to the formulas: values, their covariances, and those with the coefficients."""
        return None

    def _predict_at(self, places: pd.DataFrame, moments: pd.DataFrame) -> Prediction:
        matrices = self.model.matrices(places, moments)
        index = pd.Index(places["site"], name="site")
        if self.model.has_trend:
            index = pd.MultiIndex.from_product([index, moments["time"]], names=["site", "time"])
        rows = [
            np.broadcast_to(matrix, (len(moments), *matrix.shape[1:]))
            .swapaxes(0, 1)
            .reshape(len(index), matrix.shape[2])
            for matrix in matrices
        ]
        parts = list(zip(rows, self.model.slices, strict=True))
        covariances = np.array([[((a @ self.covariance[i, j]) * b).sum(axis=1) for a, i in parts] for b, j in parts])
        return Prediction(index, _parameters(self.model, rows, self.estimates), covariances.T)

    def _moments(self, times: Times, time_covariates: TimeCovariates) -> pd.DataFrame:
        if times is None and time_covariates is None:
            return self.model.times if self.model.has_trend else self.model.times[:1]
        if not self.model.has_trend:
            raise InputError('These margins are constant in time. For a trend fit a formula such as loc="~ time".')
        if times is not None:
            return self.model.times_at(as_times(times), time_covariates)
        given = covariate_table(None, time_covariates)
        return self.model.times_at(as_times(given.index), given)

    def _degrees_of_freedom(self, index: pd.Index) -> float | None:
        return self.degrees_of_freedom

    def _title(self) -> str:
        formulas = zip(self.law.parameters, self.formulas.values(), strict=True)
        terms = "".join(f"{name} ~ {text.strip(' ~')}; " for name, text in formulas)
        return f"{self._heading}: {terms}{'' if self.at_optimum else 'NOT '}converged"

    def _fields(self) -> Fields:
        return {
            "kind": "formula",
            **{name: value for name, value in vars(self).items() if name not in ("model", "remarks")},
            **notes_to_saved(self.remarks),
            **self._law_fields(),
            "sites": self.sites.to_dict(),
            "formulas": self.formulas,
            "west": self.model.west,
            "site_covariates": list(self.model.sites),
            "times": times_to_saved(self.model.times),
            "coefficient_names": self.coefficient_names,
            "column_sizes": column_sizes(self.model),
        }


def covariate_table(times: Times, time_covariates: TimeCovariates) -> pd.DataFrame:
    """The covariates that a user gave, a row for each time."""
    if times is not None:
        return time_table(as_times(times), time_covariates)
    if isinstance(time_covariates, pd.DataFrame | pd.Series):
        return pd.DataFrame(time_covariates)
    columns = dict(time_covariates or {})
    try:
        return pd.DataFrame(dict(zip(columns, np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True)))
    except ValueError:
        raise InputError("Each time covariate needs one value, or as many as the others.") from None


def coefficient_names(model: LinearModel, law: Law) -> tuple[str, ...]:
    bases = zip(law.parameters, model.bases, strict=True)
    return tuple(f"{name}[{term}]" for name, basis in bases for term in basis.columns)


def column_sizes(model: LinearModel) -> Floats:
    """A fingerprint of the terms, by which loading checks that it has rebuilt the same ones."""
    return np.concatenate([np.abs(matrix).mean(axis=(0, 1)) for matrix in model.matrices(model.sites, model.times)])


def fit_surface(
    values: Floats,
    sites: Sites,
    model: LinearModel,
    matrices: list[Floats],
    law: CensoredLaw,
    floors: Floors | None,
    serial: Serial | None = None,
) -> FormulaMargins:
    """Maximise the likelihood that takes all values as independent. `matrices` match the columns of `values`."""
    used = require_estimable(values, model)
    likelihood = SurfaceLikelihood.of(model, values, matrices, law)
    if serial is not None:
        likelihood, used = (
            replace(likelihood, replicate=serial.stretches[likelihood.replicate]),
            serial.stretches.max() + 1,
        )
    found = estimate(likelihood, len(values), serial)
    if found.converged:
        notes = shape_notes(found.shapes) + sandwich_notes(model, likelihood)
    else:
        extreme = found.shapes.min() if found.shapes.min() < -0.9 else found.shapes.max()
        cause = verdict(extreme, False, ". Try fewer terms, above all for the shape.")
        notes = (Note("not_converged", f"The margins did not converge: {cause}"),)
    loglik = float(law.log_density(values, _parameters(model, matrices, found.coefficients)).sum())
    fields = (sites, model, found.coefficients, found.covariance, loglik, found.converged, notes, int(used) - 1)
    margins = FormulaMargins(*fields, law=law.law, floors=floors, minima=law.minima)
    return margins if serial is not None else replace(margins, remarks=notes + margins._site_notes(values))


def require_estimable(values: Floats, model: LinearModel) -> int:
    """Refuse too few values for these terms, and count the rows that have any."""
    used = int(np.isfinite(values).any(axis=1).sum())
    size = model.slices[-1].stop
    if any(not basis.columns and basis.parsed.parameter != "shape" for basis in model.bases):
        raise InputError('The formulas for loc and scale need at least one term, such as "~ 1".')
    seen = values[np.isfinite(values)]
    if used < FEWEST_MAXIMA or len(seen) < size + 2:
        raise InputError(
            f"Too few replicates: {len(seen)} values in {used} rows, for {size} coefficients. "
            f"At least {size + 2} values in {FEWEST_MAXIMA} rows are needed."
        )
    if seen.min() == seen.max():
        raise InputError("The maxima are constant: all their values are equal.")
    return used


def _parameters(model: LinearModel, matrices: list[Floats], coefficients: Floats) -> Floats:
    parts = (matrix @ coefficients[part] for matrix, part in zip(matrices, model.slices, strict=True))
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def shape_notes(shapes: Floats) -> tuple[Note, ...]:
    return (Note(IRREGULAR.kind, f"At some sites or times {IRREGULAR}."),) if shapes.min() < IRREGULAR_SHAPE else ()


def sandwich_notes(model: LinearModel, likelihood: SurfaceLikelihood) -> tuple[Note, ...]:
    """A term that rests on one replicate absorbs that replicate's score, and the sandwich cannot see its error."""
    firsts = np.flatnonzero(np.diff(likelihood.replicate, prepend=-1))
    resting = []
    for basis, matrix in zip(model.bases, likelihood.columns, strict=True):
        if basis.parsed.variables & set(model.times):
            unit = matrix / np.linalg.norm(matrix, axis=0)
            suspects = np.flatnonzero(np.add.reduceat((unit**2).sum(axis=1), firsts) > _MOST_LEVERAGE)
            rows = np.split(unit, firsts[1:]) if suspects.size else []
            if any(np.linalg.norm(rows[suspect], 2) ** 2 > _MOST_LEVERAGE for suspect in suspects):
                resting.append(basis.parsed.parameter)
    text = f"A term of {list_some(resting)} rests on one replicate: its standard error is too small."
    return (Note("leverage", text),) if resting else ()
