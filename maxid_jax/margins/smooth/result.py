"""Margins pooled over space: the fit and its result."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import Floors, levels_of
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import (
    NOT_THEIR_FIT,
    Design,
    Prediction,
    TimeCovariates,
    Times,
    Where,
    covariance_root,
    normal_draws,
)
from maxid_jax.margins.rounding.result import widths_of
from maxid_jax.margins.smooth.fields import Local, SpatialFields
from maxid_jax.margins.smooth.pooling import Pooling, pool
from maxid_jax.margins.smooth.search import Errors, PooledSample
from maxid_jax.margins.surface.covariates import LinearModel, site_table
from maxid_jax.margins.surface.result import FormulaMargins, require_estimable, sandwich_notes, shape_notes
from maxid_jax.margins.surface.search import SurfaceLikelihood
from maxid_jax.margins.tables import Table, match_columns
from maxid_jax.notes import Note
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.saving import Fields
from maxid_jax.spatial.sites import Sites

Smooth: TypeAlias = bool | str | Sequence[str]

_FEWEST_PLACES = 3
_FEW_VALUES = 100
_STRAY_CHANCE = 0.005
# It keeps an interval finite, at five times the plain half-width.
_MOST_GROWTH = 0.8
_PARAMETERS = ("loc", "log_scale", "shape")


@dataclass(frozen=True, eq=False, repr=False)
class SmoothMargins(FormulaMargins):
    """Margins pooled over space, from `fit_margins(maxima, sites, smooth=True)`.

    Each parameter is its formula, plus a Gaussian-process surface, plus an effect of each site's own. `summary` and
    `covariance` are those of the formulas; `coefficients` go on with each smoothed parameter's departure from its
    formula at each site. Intervals include the error that smoothing makes, and away from the fitted sites also the
    unknown effect of the place.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(30, 2)))
        >>> maxima = np.random.default_rng(1).gumbel(20 + 10 * sites.coords[:, 0], 3, (15, 30))
        >>> margins = mx.fit_margins(maxima, sites, smooth=True)
        >>> round(float(margins.predict(mx.Sites.from_xy([[0.5, 0.5]]))["loc"].iloc[0]))
        25
    """

    spatial: SpatialFields

    one_step_ready = property(lambda _: False)

    @property
    def smoothing(self) -> pd.DataFrame:
        """What the data chose for each smoothed parameter.

        The surface has the covariance `sd`² exp{-(h/`range`)^`smoothness`} and rests on `knots` sites. `site_sd` is
        the standard deviation of the sites' own effects.
        """
        smoothers = zip(self.law.parameters, self.spatial.pooling.smoothers, strict=True)
        rows = {name: {**asdict(one.variation), "knots": len(one.knots)} for name, one in smoothers if len(one.knots)}
        return pd.DataFrame.from_dict(rows, orient="index")[["sd", "range", "smoothness", "site_sd", "knots"]]

    @property
    def coefficients(self) -> Floats:
        return np.append(self.estimates, self.spatial.fitted.values.T[self.spatial.smoothed])

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        own = (f"{name}[field at {label}]" for name in self.smoothing.index for label in self.labels)
        return (*super().coefficient_names, *own)

    def summary(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The formulas' coefficients, with standard errors and intervals."""
        return self._formulas().summary(confidence=confidence)

    def _formulas(self) -> FormulaMargins:
        return FormulaMargins(**{one.name: getattr(self, one.name) for one in fields(FormulaMargins)})

    def design(self, maxima: Table) -> Design:
        frame, count = as_frame(maxima), len(self.sites)
        columns = np.tile(match_columns(frame, self.sites.names, count), len(frame))
        own = sparse.csr_array((np.ones(frame.size), columns, np.arange(frame.size + 1)), (frame.size, count))
        none, smoothed = sparse.csr_array(own.shape), np.flatnonzero(self.spatial.smoothed)
        return tuple(
            sparse.hstack([formula, *(own if j == k else none for j in smoothed)], format="csr")
            for k, formula in enumerate(super().design(frame))
        )

    @one_blas_thread()
    def influence(self, maxima: Table) -> Floats:
        """Each replicate's share of the sampling error in `coefficients`, with the amounts of smoothing held."""
        values, matrices = self._in_fitted_order(maxima)
        law = CensoredLaw(
            self.law, levels_of(self.floors, len(self.sites)), self.minima, widths_of(self.rounding, values)
        )
        sample, to_raw, _ = _sample(values, self.model, matrices, law)
        likelihood = self.spatial.pooling.likelihood(sample, self.sites.coords)
        point = likelihood.point_at(np.linalg.solve(to_raw, self.estimates).astype(float), self.spatial.fitted.values)
        loglik = sample.law.log_density(values, likelihood.params(point)).sum()
        if not (self.converged and np.isclose(loglik, self.loglik, rtol=1e-10, atol=1e-8)):
            raise InputError(f"{NOT_THEIR_FIT}, which these are not.")
        shifts = likelihood.influence(point)[0]
        by_site = likelihood.fields(shifts).mT[:, self.spatial.smoothed].reshape(len(values), -1)
        return np.hstack([shifts.shared[:, : len(to_raw)] @ to_raw.T, by_site])

    def with_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike, *, converged: bool = True) -> Self:
        vector, matrix = self._checked_coefficients(coefficients, covariance)
        count, free = len(self.estimates), np.array(self.spatial.smoothed)
        places = np.zeros((len(self.sites), len(free)), dtype=np.intp)
        places[:, free] = np.arange(count, len(vector)).reshape(-1, len(self.sites)).T
        between = matrix[places[:, :, None], places[:, None, :]] * np.outer(free, free)
        spatial = self.spatial.moved_to(Local(vector[places] * free, between, matrix[places, :count] * free[:, None]))
        remarks = () if converged else (Note("not_converged", "The fit did not converge."),)
        moved = replace(self, estimates=vector[:count], covariance=matrix[:count, :count], spatial=spatial)
        return replace(moved, loglik=np.nan, at_optimum=converged, remarks=remarks)

    def refit(self, maxima: Table, *, warn: bool = True) -> "SmoothMargins":
        """The same terms, with the same amounts of smoothing, fitted to other maxima at the same sites."""
        values, matrices = self._in_fitted_order(maxima)
        (floors, rounding), spatial = self._again(values), self.spatial
        law = CensoredLaw(self.law, levels_of(floors, len(self.sites)), self.minima, widths_of(rounding, values))
        margins = _fitted(values, self.sites, self.model, matrices, law, floors, spatial.smoothed, spatial.pooling)
        warn_of(margins.notes if warn else ())
        return replace(margins, rounding=rounding)

    def _in_fitted_order(self, maxima: Table) -> tuple[Floats, list[Floats]]:
        frame = as_frame(maxima)
        values = np.full((len(frame), len(self.sites)), np.nan)
        values[:, match_columns(frame, self.sites.names, len(self.sites))] = frame.to_numpy()
        return values, self.model.matrices(self.model.sites, self.model.times_of(frame, None))

    def _own_effects(self, sites: Sites | None, *, errors: bool = True) -> Local:
        if sites is None:
            return self.spatial.fitted
        matrices = self.model.matrices(site_table(sites), self.model.times.iloc[[len(self.model.times) // 2]])
        typical = [one[0] @ self.estimates[part] for one, part in zip(matrices, self.model.slices, strict=True)]
        return self.spatial.at(
            sites, CensoredLaw(self.law, minima=self.minima), np.column_stack(typical), errors=errors
        )

    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        known = self.sites if sites is None else sites
        columns = match_columns(frame, known.names, len(known))
        return super()._observed(frame, sites, time_covariates) + self._own_effects(sites, errors=False).values[columns]

    def coefficient_steps(self, count: int, seed: int = 0) -> Floats:
        """The fields move as far as the formulas' errors predict. `_stepped` adds the rest."""
        steps = super().coefficient_steps(count, seed)
        fields = self._expected_moves(self.spatial.fitted, steps).mT[:, self.spatial.smoothed]
        return np.hstack([steps, fields.reshape(count, len(self.coefficients) - steps.shape[1])])

    def _expected_moves(self, local: Local, steps: Floats) -> Floats:
        """Those of the fields, given these steps of the formulas' coefficients: draws by sites by parameters."""
        inverse = np.linalg.pinv(covariance_root(np.nan_to_num(self.covariance)))
        return np.einsum("npk,dk->dnp", np.nan_to_num(local.cross) @ inverse.T, steps @ inverse.T)

    def _stepped(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int
    ) -> Floats:
        known, count, drawn = self.sites if sites is None else sites, len(self.estimates), steps.any(axis=1)
        local, places = self._own_effects(sites), self._fitted(known)
        moves = np.zeros((len(steps), *self.spatial.fitted.values.shape))
        moves[..., self.spatial.smoothed] = steps[:, count:].reshape(len(steps), -1, len(self.sites)).mT
        moves = np.where(places[:, None] < 0, self._expected_moves(local, steps[:, :count]), moves[:, places])
        if drawn.any():
            # The steps hold the sampling error. What the fields' covariance has beyond it is drawn for each site apart.
            rest = np.nan_to_num(local.covariances) - np.einsum("dni,dnj->nij", moves, moves) / drawn.sum()
            sizes = np.sqrt(np.maximum(np.einsum("nii->ni", np.nan_to_num(local.covariances)), 1e-300))[..., None]
            variances, axes = np.linalg.eigh(rest / sizes / sizes.mT)
            normals = normal_draws(drawn.sum(), moves[0].size, seed).reshape(-1, *moves.shape[1:])
            moves[drawn] += np.einsum("nij,dnj->dni", sizes * axes, normals * np.sqrt(np.maximum(variances, 0.0)))
        own = (local.values + moves)[:, None, match_columns(frame, known.names, len(known))]
        return super()._stepped(frame, sites, time_covariates, steps, seed) + own

    def _predict(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> Prediction:
        if not isinstance(sites, Sites):
            return super()._predict(sites, times, time_covariates)
        return self._with_fields(site_table(sites), self._moments(times, time_covariates), self._own_effects(sites))

    def _predict_at(self, places: pd.DataFrame, moments: pd.DataFrame) -> Prediction:
        return self._with_fields(places, moments, self.spatial.rows(places.index.to_numpy()))

    def _with_fields(self, places: pd.DataFrame, moments: pd.DataFrame, local: Local) -> Prediction:
        index, params, covariances = super()._predict_at(places, moments)
        added = np.zeros((len(places), len(moments), *covariances.shape[1:]))
        for k, (matrix, part) in enumerate(zip(self.model.matrices(places, moments), self.model.slices, strict=True)):
            added[..., k] = np.einsum("nip,tnp->nti", local.cross[..., part], matrix)
        added = (added + added.mT + local.covariances[:, None]).reshape(covariances.shape)
        return Prediction(index, params + local.values.repeat(len(moments), axis=0), covariances + added)

    def _half_widths(
        self, law: CensoredLaw, y: Floats, params: Floats, direction: Floats, plain: Floats, reach: Floats
    ) -> tuple[Floats, Floats]:
        """Skewed, since a record without a severe year gives both a low level and a small standard error.

        The inner end is the level at `reach` standard errors along the line of parameters that moves it most. The outer
        end lies `reach` of its own standard errors from the estimate, as in Wilson's (1927) score interval: if the
        error grows by the share g over the plain half-width, that is 1 / (1 - g) half-widths.
        """
        step = law.sign * direction * (reach**2 / np.where(plain > 0, plain, np.inf))[..., None]
        level = law.unreduced(y[:, None], params)
        inner, outer = (np.abs(law.unreduced(y[:, None], params + side * step) - level) for side in (-1, 1))
        growth = np.log(np.where(inner > 0, np.maximum(outer, inner), 1.0) / np.where(inner > 0, inner, 1.0))
        outer = plain / (1 - np.minimum(growth, _MOST_GROWTH))
        return (outer, inner) if self.minima else (inner, outer)

    def _title(self) -> str:
        return f"{super()._title()}; {list_some(self.smoothing.index)} pooled over space"

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        title, table, notes = super()._text()
        amounts = [
            f"{name}: a surface of sd {row['sd']:.3g} and range {row['range']:.3g} {self.sites.distance_unit}; "
            f"site effects of sd {row['site_sd']:.3g}"
            for name, row in self.smoothing.iterrows()
        ]
        return title, table, [*amounts, *notes]

    def _fields(self) -> Fields:
        return {**self._formulas()._fields(), "kind": "smooth", "spatial": self.spatial.to_dict()}


def smooth_from_fields(saved: Fields, formulas: FormulaMargins) -> SmoothMargins:
    """The saved margins, whose formulas have been read."""
    sizes = len(formulas.law.parameters), len(formulas.estimates)
    return SmoothMargins(
        **{one.name: getattr(formulas, one.name) for one in fields(formulas)},
        spatial=SpatialFields.from_dict(saved["spatial"], formulas.sites, *sizes),
    )


def fit_smooth(
    values: Floats, sites: Sites, model: LinearModel, law: CensoredLaw, floors: Floors | None, smooth: Smooth
) -> SmoothMargins:
    """Pool over space the parameters that `smooth` names; True names all whose formula is not "~ 0"."""
    smoothed = _smoothed(smooth, model, law.law)
    if len(np.unique(sites.coords, axis=0)) < _FEWEST_PLACES:
        raise InputError(f"Pooling over space needs sites=, with the coordinates of {_FEWEST_PLACES} places or more.")
    return _fitted(values, sites, model, model.matrices(model.sites, model.times), law, floors, smoothed, None)


def _smoothed(smooth: Smooth, model: LinearModel, law: Law) -> list[bool]:
    if tuple(law.parameters) not in (_PARAMETERS, _PARAMETERS[:2]):
        raise InputError(f"Pooling over space needs a law with a location and a scale; this one has {law.columns}.")
    free = [basis.parsed.parameter for basis in model.bases if basis.columns]
    names = free if isinstance(smooth, bool | np.bool_) else [smooth] if isinstance(smooth, str) else smooth
    if not isinstance(names, list | tuple):
        raise InputError(f'smooth must be True, False or names of parameters, as ["loc", "scale"]; got {smooth!r}.')
    for name in names:
        if name not in free:
            raise unknown_name("parameter to smooth:", name, free)
        if "site" in model.bases[law.columns.index(name)].parsed.variables:
            raise InputError(
                f"The formula for {name} uses `site`, and pooling gives each site an effect already. Take `site` out, "
                f"or leave {name} out of smooth=[...]."
            )
    return [name in names for name in law.columns]


def _sample(
    values: Floats, model: LinearModel, matrices: list[Floats], law: CensoredLaw
) -> tuple[PooledSample, Floats, tuple[Note, ...]]:
    """The sample with orthogonal columns, the map to the formulas' own coefficients, and notes on the terms."""
    require_estimable(values, model)
    plain = SurfaceLikelihood.of(model, values, matrices, law)
    columns = [matrix @ plain.to_raw[part, part] for matrix, part in zip(matrices, model.slices, strict=True)]
    return PooledSample(values, law, columns, model.slices), plain.to_raw, sandwich_notes(model, plain)


@one_blas_thread()
def _fitted(
    values: Floats,
    sites: Sites,
    model: LinearModel,
    matrices: list[Floats],
    law: CensoredLaw,
    floors: Floors | None,
    smoothed: list[bool],
    pooling: Pooling | None,
) -> SmoothMargins:
    sample, to_raw, notes = _sample(values, model, matrices, law)
    pooling, likelihood, point, converged = pool(sample, sites.coords, smoothed, pooling)
    count, params = len(to_raw), likelihood.params(point)
    shapes = law.law.tail_index(params)
    if converged:
        shared, between, cross = likelihood.errors(point)
        notes += shape_notes(shapes) + _sample_notes(sample, pooling) + _stray_notes(sample, params, sites)
    else:
        size, own = len(point.shared), point.own.shape
        shared, between, cross = (np.full(shape, np.nan) for shape in ((size, size), (*own, own[1]), (*own, count)))
        advice = 'Look for values that are no maxima, or give all sites one shape with smooth=["loc", "scale"].'
        text = f"The pooled margins did not converge, with shapes from {shapes.min():.2f} to {shapes.max():.2f}."
        notes = (Note("not_converged", f"{text} {advice}"),)
    shared[:count] = to_raw @ shared[:count]
    shared[:, :count] = shared[:, :count] @ to_raw.T
    errors = Errors(shared, between * np.outer(smoothed, smoothed), cross @ to_raw.T * np.c_[smoothed])
    weights = (point.shared + likelihood.kriging @ point.shared)[count:]
    margins = SmoothMargins(
        sites,
        model,
        to_raw @ point.shared[:count],
        shared[:count, :count].copy(),
        float(law.log_density(values, params).sum()),
        converged,
        notes,
        int(sample.seen.any(axis=1).sum()) - 1,
        SpatialFields.of(sites, pooling, likelihood.fields(point) * smoothed, weights, errors),
        law=law.law,
        minima=law.minima,
        floors=floors,
    )
    return replace(margins, remarks=notes + margins._site_notes(values)) if converged else margins


def _stray_notes(sample: PooledSample, params: Floats, sites: Sites) -> tuple[Note, ...]:
    """Pooled, one wrong value misleads every site."""
    y, chance = sample.law.middle(sample.values, params), _STRAY_CHANCE / sample.seen.sum()
    stray = ((y > -np.log(chance)) | (y < -np.log(-np.log(chance)))) & ~sample.law.censored(sample.values)
    values = [f"{sample.values[row, site]:g} at site {sites.labels[site]!r}" for row, site in np.argwhere(stray)]
    text = (
        f"The pooled laws can hardly give the value {list_some(values)}. If it is wrong, it misleads other sites too."
    )
    return (Note("stray_value", text),) if values else ()


def _sample_notes(sample: PooledSample, pooling: Pooling) -> tuple[Note, ...]:
    if not pooling.shape_inflation or (worth := sample.seen.sum() / pooling.shape_inflation) >= _FEW_VALUES:
        return ()
    text = (
        f"The sites are so few or so dependent that all their values say as much of the shape as {worth:.0f} "
        "independent ones. Levels far beyond the record are very uncertain."
    )
    return (Note("few_values", text),)
