"""What all fitted margins offer, whether fitted site by site or by formula."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import (
    Below,
    Floors,
    censoring_levels,
    levels_of,
    quantiles,
    reduced_values,
)
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import LAWS, CensoredLaw, Law, halfway, with_shape
from maxid_jax.margins.piles.detection import marked, pile_floors
from maxid_jax.margins.reporting import Reported, natural_tables, warn_of
from maxid_jax.margins.rounding.result import Rounding, floors_between_steps, rounding_again, widths_of
from maxid_jax.margins.tables import (
    InKind,
    Table,
    by_site,
    first_place,
    frame_for,
    in_kind,
    labels_of,
    match_columns,
    require_uniform,
)
from maxid_jax.notes import Note
from maxid_jax.saving import Fields
from maxid_jax.spatial.grid import Grid, gridded
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Where: TypeAlias = Sites | Sequence[str] | str | None
TimeCovariates: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike] | None
Times: TypeAlias = ArrayLike | pd.Index | pd.Timestamp | None
Design: TypeAlias = "tuple[csr_array, ...]"

_OUTSIDE = ("raise", "missing", "clip")
_NEAREST_TO_END = 1e-10
_VALUES_AT_ONCE = 500_000
NOT_THEIR_FIT = "This needs margins that are the converged maximum-likelihood fit to these same maxima"


class Prediction(NamedTuple):
    """The law's parameters at some sites and times, a row for each, with their covariances."""

    index: pd.Index
    params: Floats
    covariances: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Reported):
    """Fitted margins, from `fit_margins`, `fit_threshold_margins` or a multi-scale model's `for_block`.

    Data are replicates by sites. Columns are matched by name where both sides have names, NaN stays NaN, and a
    DataFrame gives a DataFrame. `sites`, `times` and `time_covariates` reach beyond the fit, for margins by formula.

    Attributes:
        law: The family of distributions.
        minima: Whether low values are the extremes. A uniform value near 1 is then a very low one.
        floors: Where each site's law is censored, at a pile or a threshold; None if nowhere.
        rounding: The steps in which the values were recorded; None if they show none. See `resolution`.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel(30, 4, (80, 2))
        >>> margins = mx.fit_margins(maxima)
        >>> bool(np.allclose(margins.from_uniform(margins.to_uniform(maxima)), maxima))
        True
    """

    law: Law = field(default=GEV(), kw_only=True)
    minima: bool = field(default=False, kw_only=True)
    floors: Floors | None = field(default=None, kw_only=True)
    rounding: Rounding | None = field(default=None, kw_only=True)
    # That of maxima given as an xarray grid. Tables by site then come back as Datasets on it.
    grid: Grid | None = field(default=None, kw_only=True)
    # Whether each site has a law of its own, which knows no coordinates and has a stand-in if its fit fails.
    by_site: ClassVar[bool] = False
    has_trend = property(lambda _: False, doc="Whether the parameters change with time.")
    seasonal = property(lambda _: False, doc="Whether the laws follow the day of the year or the hour.")
    blocks_per_year = property(lambda _: None, doc="The rows in a year, where the margins know it.")
    one_step_ready = property(lambda _: True, doc="Whether the estimates maximise the plain likelihood.")

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The fitted sites' names, or their positions from 0."""

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether every estimate is a checked optimum. If not, `notes` says where and why."""

    @property
    @abstractmethod
    def coefficients(self) -> Floats:
        """The flat vector in which the law's parameters are linear."""

    @property
    @abstractmethod
    def coefficient_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def design(self, maxima: Table) -> Design:
        """Sparse matrices that take `coefficients` to each of the law's parameters at `maxima.ravel()`."""

    @abstractmethod
    def influence(self, maxima: Table) -> Floats:
        """Each replicate's first-order share of the error in `coefficients`: replicates by coefficients.

        `maxima` are those that were fitted. `influence.T @ influence` is the sandwich covariance.
        """

    @abstractmethod
    def with_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike, *, converged: bool = True) -> Self:
        """The same model with estimates from elsewhere, such as a joint fit. The caller says if that converged."""

    @abstractmethod
    def refit(self, maxima: Table, *, warn: bool = True) -> Self:
        """The same model fitted to other maxima at the same sites."""

    @abstractmethod
    def _observed(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        """The law's parameters on a last axis, after axes that broadcast to the frame."""

    @abstractmethod
    def _stepped(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int
    ) -> Floats:
        """`_observed` with each row of `steps` added to the coefficients, on a first axis and then three more."""

    @abstractmethod
    def coefficient_steps(self, count: int, seed: int = 0) -> Floats:
        """Draws of the error in `coefficients`, a row for each, from what the margins know without their data."""

    @abstractmethod
    def _predict(self, sites: Where, times: Times, time_covariates: TimeCovariates) -> Prediction: ...

    @abstractmethod
    def _degrees_of_freedom(self, index: pd.Index) -> Floats | float | None:
        """Those of the Student quantile in the intervals at `index`, or None for the normal."""

    def _notes_at(self, index: pd.Index) -> tuple[Note, ...]:
        return self.notes_on_levels

    @property
    def resolution(self) -> pd.Series:
        """The step in which each site's latest values were recorded, or 0 where they count as exact.

        A level is exceeded when the recorded value is greater, and `from_uniform` gives values in these steps.
        Parameters and return levels are those of the values before rounding.
        """
        steps = 0.0 if self.rounding is None else self.rounding.latest.step
        return pd.Series(steps, pd.Index(self.labels, name="site"), name="resolution")

    @property
    def unrounded(self) -> Self:
        """The same laws for the values before rounding, in which `from_uniform` is smooth."""
        return self if self.rounding is None else replace(self, rounding=None)

    @property
    def notes_on_levels(self) -> tuple[Note, ...]:
        """The notes that cast doubt on levels and probabilities."""
        return tuple(note for note in self.notes if note.kind not in ("pile", "rounded"))

    @property
    def pile_notes(self) -> tuple[Note, ...]:
        """The note on the sites that are censored at a pile, if any are."""
        if self.floors is None or self.law.from_floor:
            return ()
        piled = np.flatnonzero(np.isfinite(self.floors.levels))
        values = np.unique((-1 if self.minima else 1) * self.floors.lowest[piled]) + 0.0
        sites = list_some(repr(self.labels[site]) for site in piled)
        higher = (self.floors.shares < 1).any()
        sequel = "The law is censored " + (
            "beyond it, where it starts to fit, and is empirical up to there." if higher else "there."
        )
        text = f"At site {sites} the values pile up at {list_some(map('{:g}'.format, values))}. {sequel}"
        return (Note("pile", text),)

    @property
    def _heading(self) -> str:
        held = "".join(f" with {name} {value:g}" for name, value in self.law.fixed.items())
        steps = f", recorded in steps of {self.rounding}" if self.rounding and self.rounding.scales.any() else ""
        return f"{self.law.name} margins{' of minima' * self.minima}{held} at {len(self.labels)} sites{steps}"

    def _law_fields(self) -> Fields:
        return {
            "law": self.law.name,
            "fixed": self.law.fixed,
            "minima": self.minima,
            "floors": self.floors,
            "rounding": self.rounding,
            "grid": self.grid,
        }

    def _fitted(self, sites: Sites) -> Indices:
        """The places of these sites among the fitted ones, with -1 for a new one."""
        if sites.names and self.labels != labels_of(None, len(self.labels)):
            return pd.Index(self.labels).get_indexer(sites.names)
        same = np.array_equal(sites.coords, getattr(self, "sites", sites).coords) and len(sites) == len(self.labels)
        return np.arange(len(sites)) if same else np.full(len(sites), -1)

    def _floors_at(self, places: Indices) -> Floors | None:
        floors = None if self.floors is None else self.floors.at(places, thresholds=self.law.from_floor)
        if self.law.from_floor and np.isinf(levels_of(floors, len(places))).any():
            raise InputError("A new site has no threshold. For new sites, fit the margins with one threshold for all.")
        return floors

    def _columns_of(self, frame: pd.DataFrame, sites: Sites | None) -> Indices:
        """Each column's place among the fitted sites, with -1 for a new one."""
        if sites is not None:
            return self._fitted(sites)[match_columns(frame, sites.names, len(sites))]
        count = len(self.labels)
        return match_columns(frame, None if self.labels == labels_of(None, count) else self.labels, count)

    def _law_of(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates = None
    ) -> tuple[CensoredLaw, Below | None]:
        """The law of these columns, and their floors."""
        if self.floors is None:
            return CensoredLaw(self.law, minima=self.minima), None
        floors = self._floors_at(places := self._columns_of(frame, sites))
        return CensoredLaw(self.law, levels_of(floors, len(places)), self.minima), floors

    def _rounding_of(self, frame: pd.DataFrame, sites: Sites | None) -> Rounding | None:
        return self.rounding and self.rounding.at(self._columns_of(frame, sites))

    def _edges(self, frame: pd.DataFrame, sites: Sites | None) -> Floats:
        """What values must pass before rounding, to be recorded as beyond these levels."""
        rounding = self._rounding_of(frame, sites)
        return frame.to_numpy() if rounding is None else rounding.edges(frame.to_numpy(), self.minima)

    def _intervals(self, values: Floats, law: CensoredLaw, rounding: Rounding | None) -> tuple[Floats, CensoredLaw]:
        """The values as the likelihood takes them, and their law with the widths of their intervals."""
        return values, replace(law, width=widths_of(rounding, values))

    def _closed(self, frame: pd.DataFrame, sites: Sites | None) -> Flags | bool:
        """Where a site has no law, since it is never recorded on that day of the year."""
        return False

    def _again(self, values: Floats) -> tuple[Floors | None, Rounding | None]:
        """The floors and the rounding for a refit to these values of all the sites. It keeps the present floors."""
        rounding = rounding_again(self.rounding, values)
        if self.floors is not None:
            return self.floors, rounding
        found = pile_floors(values, self.labels, sign=-1 if self.minima else 1)
        return floors_between_steps(found, values, rounding, self.minima, found=True), rounding

    def law_at(self, data: Table) -> CensoredLaw:
        """The law of `data.ravel()`, whose parameters `design(data)` gives."""
        law = self._law_of(frame := as_frame(data), None)[0]
        if np.any(widths := widths_of(self._rounding_of(frame, None), frame.to_numpy())):
            law = replace(law, width=np.ravel(widths))
        return law if self.floors is None else replace(law, floor=np.broadcast_to(law.floor, frame.shape).ravel())

    def censoring_levels(self, data: Table) -> Floats:
        """For each column of `data`, the level on the uniform scale at or below which it is censored, or 0."""
        law, floors = self._law_of(frame := as_frame(data), None)
        return censoring_levels(law, floors, self._observed(frame, None, None)) + np.zeros(frame.shape[1])

    def reduced(self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        """-log(-log u), where u is the chance that the recorded value does not exceed the level in `frame`.

        It keeps its digits in the tail, and is infinite beyond the support and below a pile.
        """
        return self._reduced(frame, sites, time_covariates, self._observed(frame, sites, time_covariates))

    def reduced_at(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, steps: Floats, seed: int = 0
    ) -> Floats:
        """`reduced` with each row of `steps` added to `coefficients`: draws by rows by columns.

        For pooled margins, a step that is not zero also gets a draw of the error that smoothing makes.
        """
        return self._reduced(frame, sites, time_covariates, self._stepped(frame, sites, time_covariates, steps, seed))

    def _reduced(
        self, frame: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates, params: Floats
    ) -> Floats:
        y = reduced_values(*self._law_of(frame, sites, time_covariates), self._edges(frame, sites), params, True)
        return np.where(self._closed(frame, sites), np.inf, y)

    def reference_year(self, year: int | None = None, most: int | None = None) -> pd.Index | None:
        """The dates of one year's rows, or `most` of them spread evenly; None unless the margins know their dates."""
        return None

    def uniform_levels(
        self,
        levels: ArrayLike | Mapping[str, float] | pd.Series,
        dates: pd.Index,
        sites: Sites | None = None,
        *,
        time_covariates: TimeCovariates = None,
        draws: int = 0,
        seed: int = 0,
    ) -> Floats:
        """The chance on each date that a site does not exceed its level, which is in the data's unit.

        The result is (1 + draws) by dates by sites: first at the estimates, then at draws of the coefficients.
        """
        labels = self.labels if sites is None else sites.labels
        names = None if labels == labels_of(None, len(labels)) else list(labels)
        frame = pd.DataFrame(np.tile(by_site("level", levels, labels), (len(dates), 1)), dates, names)
        steps = np.vstack([np.zeros(len(self.coefficients)), self.coefficient_steps(draws, seed)])
        parts = np.array_split(steps, -(-len(steps) * frame.size // _VALUES_AT_ONCE))
        found = [
            self.reduced_at(frame, sites, time_covariates, part, seed + k) for k, part in enumerate(parts) if len(part)
        ]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(-np.concatenate(found)))

    @property
    @gridded
    def params(self) -> pd.DataFrame:
        """`loc`, `scale` and `shape` by site, and by time where they change."""
        return natural_tables(*self._predict(None, None, None), self.law)[0]

    @property
    @gridded
    def stderr(self) -> pd.DataFrame:
        """The standard errors of `params`."""
        return natural_tables(*self._predict(None, None, None), self.law)[1]

    def to_uniform(
        self,
        data: InKind,
        sites: Sites | None = None,
        *,
        time_covariates: TimeCovariates = None,
        outside: str = "raise",
    ) -> InKind:
        """The distribution function at the data, strictly between 0 and 1; for minima, the chance of a higher value.

        A pile goes to the level at its top, and a coarsely rounded value to the middle of its interval's probability.
        A DataFrame keeps the censoring levels in `attrs`, where fits find them.

        Args:
            data: Replicates by sites. With a trend, the index gives their times.
            sites: Other sites than the fitted ones, for margins by formula.
            time_covariates: Their values at these rows, if they are not the fitted ones.
            outside: What becomes of a value that would give 0 or 1: "raise" an error; or, with a warning, make it
                "missing", or "clip" it to 1e-10 or 1 - 1e-10.

        Returns:
            Uniform data, in the form of `data`.
        """
        if outside not in _OUTSIDE:
            raise unknown_name("choice of outside", outside, _OUTSIDE)
        frame = frame_for(data, self.labels if sites is None else sites.labels)
        law, floors = self._law_of(frame, sites, time_covariates)
        params = self._observed(frame, sites, time_covariates)
        y = reduced_values(law, floors, x := frame.to_numpy(), params, False)
        if np.any(widths := widths_of(self._rounding_of(frame, sites), x)):
            sides = (reduced_values(law, floors, x + side * widths, params, False) for side in (-0.5, 0.5))
            y = np.where(
                (widths > 0) & (law.sign * x > (-np.inf if floors is None else floors.lowest)), halfway(*sides), y
            )
        with np.errstate(over="ignore"):
            u = np.exp(-np.exp(-y))
        if (ends := (u < np.finfo(float).tiny) | (u == 1)).any():
            fault = (
                f"The value {first_place(frame, ends)} lies outside the fitted law's support, or too far into a tail, "
                "to have a probability between 0 and 1."
            )
            if outside == "raise":
                raise InputError(
                    f"{fault} Check that it is a maximum of the fitted block size, refit the margins with it, "
                    'or pass outside="missing" or outside="clip".'
                )
            u[ends] = np.nan if outside == "missing" else np.clip(u[ends], _NEAREST_TO_END, 1 - _NEAREST_TO_END)
            warn_of([fault, "It is now missing." if outside == "missing" else "It was clipped."])
        levels = self._censor(u, frame, sites, (law, floors), params)
        marked(result := in_kind(u, frame, data), levels)
        return result

    def _censor(
        self,
        u: Floats,
        frame: pd.DataFrame,
        sites: Sites | None,
        seen: tuple[CensoredLaw, Below | None],
        params: Floats,
    ) -> Floats:
        """The censoring levels of these uniform values, which it may change in place to suit them."""
        return censoring_levels(*seen, params)

    def from_uniform(self, u: InKind, sites: Sites | None = None, *, time_covariates: TimeCovariates = None) -> InKind:
        """The inverse of `to_uniform`, which gives back piles, values below a threshold and the data's `resolution`.

        Args:
            u: Uniform data, replicates by sites. A single number gives a quantile for each site.
            sites: Other sites than the fitted ones, for margins by formula.
            time_covariates: Their values at these rows, if they are not the fitted ones.

        Returns:
            Values on the data's scale, in the form of `u`.
        """
        frame = frame_for(u, self.labels if sites is None else sites.labels)
        require_uniform(frame)
        values = self._quantiles(frame, sites, time_covariates)
        return in_kind(values, frame, u, self.grid.units if self.grid else None)

    def quantiles_at(self, chances: Sequence[float], frame: pd.DataFrame) -> list[Floats]:
        """For each chance, the quantiles before rounding at the rows and columns of `frame`."""
        seen, params = self._law_of(frame, None), self._observed(frame, None, None)
        return [quantiles(*seen, np.full(frame.shape, -np.log(-np.log(chance))), params) for chance in chances]

    def _quantiles(self, u: pd.DataFrame, sites: Sites | None, time_covariates: TimeCovariates) -> Floats:
        params = self._observed(u, sites, time_covariates)
        values = quantiles(*self._law_of(u, sites, time_covariates), -np.log(-np.log(u.to_numpy())), params)
        return values if (rounding := self._rounding_of(u, sites)) is None else rounding.recorded(values)

    @gridded
    def return_level(
        self,
        period: ArrayLike,
        sites: Where = None,
        *,
        times: Times = None,
        time_covariates: TimeCovariates = None,
        blocks_per_year: float = 1.0,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The level exceeded with probability 1 / period in a block; for minima, the level fallen below.

        Args:
            period: Return periods, in blocks.
            sites: Names of fitted sites; or new sites, for margins by formula.
            times: For margins with a trend, the times; by default those fitted.
            time_covariates: Their values at those times.
            blocks_per_year: Count the periods in years of so many independent blocks.
            confidence: That of the intervals, which are by the delta method, and skewed for pooled margins.

        Returns:
            A row for each site, time and period: `site`, `time` (with a trend), `period`, `level`, `stderr`, `lower`
            and `upper`.
        """
        periods, y = reduced_levels(period, blocks_per_year)
        index, params, covariances = self._predict(sites, times, time_covariates)
        reach = np.broadcast_to(critical_value(confidence, self._degrees_of_freedom(index)), len(index)).repeat(len(y))
        warn_of(self._notes_at(index))
        law, floors = self._law_in(index, sites)
        level, gradient = (
            quantiles(law, floors, y[:, None], params).T.ravel(),
            law.unreduced_gradient(y[:, None], params),
        )
        error = np.sqrt(np.maximum(np.einsum("pmi,mij,pmj->mp", gradient, covariances, gradient), 0.0)).ravel()
        table = index.repeat(len(periods)).to_frame(index=False).assign(period=np.tile(periods, len(index)))
        direction = np.einsum("mij,pmj->pmi", covariances, gradient)
        below, above = self._half_widths(
            law, y, params, direction, (reach * error).reshape(-1, len(y)).T, reach[:: len(y)]
        )
        return table.assign(level=level, stderr=error, lower=level - below.T.ravel(), upper=level + above.T.ravel())

    def _half_widths(
        self, law: CensoredLaw, y: Floats, params: Floats, direction: Floats, plain: Floats, reach: Floats
    ) -> tuple[Floats, Floats]:
        """How far the intervals extend below and above the levels at y, periods by rows.

        `plain` is `reach` standard errors, and `direction` the covariance of the parameters with the level.
        """
        return plain, plain

    def _places_in(self, index: pd.Index, sites: Where) -> Indices:
        """`_fitted` for each row of a prediction at these sites."""
        if isinstance(sites, Sites):
            return self._fitted(sites).repeat(len(index) // len(sites))
        return pd.Index(self.labels).get_indexer(index.get_level_values("site"))

    def _law_in(self, index: pd.Index, sites: Where) -> tuple[CensoredLaw, Floors | None]:
        floors = None if self.floors is None else self._floors_at(self._places_in(index, sites))
        return CensoredLaw(self.law, levels_of(floors, len(index)), self.minima), floors

    def _checked_coefficients(self, coefficients: ArrayLike, covariance: ArrayLike) -> tuple[Floats, Floats]:
        vector, matrix = np.array(coefficients, dtype=float), np.array(covariance, dtype=float)
        size = len(self.coefficients)
        if vector.shape != (size,) or matrix.shape != (size, size):
            raise InputError(
                f"These margins need {size} coefficients and a {size} x {size} covariance; "
                f"got the shapes {vector.shape} and {matrix.shape}."
            )
        for position in np.flatnonzero(~np.isfinite(vector))[:1]:
            raise InputError(f"The coefficient {self.coefficient_names[position]} is not finite.")
        for position in np.flatnonzero(np.diag(matrix) < 0)[:1]:
            raise InputError(f"The coefficient {self.coefficient_names[position]} has a negative variance.")
        return vector, matrix


def law_from_fields(saved: Fields, count: int) -> Fields:
    """The inverse of `Margins._law_fields`, for `count` sites."""
    if (name := saved.get("law", GEV.name)) not in LAWS:
        raise InputError(f"These margins have the law {name!r}. Import the module that defines it, then load them.")
    floors = None if saved.get("floors") is None else Floors.from_dict(saved["floors"], count)
    law = with_shape(LAWS[name](), saved.get("fixed", {}).get("shape"))
    grid = saved.get("grid") and Grid.from_dict(saved["grid"])
    rounding = saved.get("rounding") and Rounding.from_dict(saved["rounding"], count)
    return {"law": law, "minima": bool(saved.get("minima")), "floors": floors, "grid": grid, "rounding": rounding}


def normal_draws(count: int, size: int, seed: int) -> Floats:
    """Standard normal rows in opposite pairs, so that their median is 0."""
    half = np.random.default_rng(seed).normal(size=(-(-count // 2), size))
    return np.stack([half, -half], axis=1).reshape(-1, size)[:count]


def covariance_root(covariance: Floats) -> Floats:
    """A square root that keeps its digits when the variances differ by many orders of magnitude."""
    errors = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))[..., None]
    variances, axes = np.linalg.eigh(covariance / errors / errors.mT)
    return errors * (axes * np.sqrt(np.maximum(variances, 0.0))[..., None, :])[..., ::-1]


def reduced_levels(period: ArrayLike, blocks_per_year: float) -> tuple[Floats, Floats]:
    """The periods, and the standard Gumbel return level of each."""
    if not isinstance(blocks_per_year, Real) or not 0 < blocks_per_year < np.inf:
        raise InputError(f"blocks_per_year must be a positive number; got {blocks_per_year!r}.")
    try:
        periods = np.ravel(np.asarray(period, dtype=float))
    except (TypeError, ValueError):
        periods = np.array([])
    if not periods.size or not ((periods > 1) & np.isfinite(periods)).all():
        raise InputError(f"A return period must be a finite number above 1; got {period!r}.")
    return periods, -np.log(-np.log1p(-1 / periods) / blocks_per_year)


def critical_value(confidence: float, degrees_of_freedom: Floats | float | None = None) -> Floats:
    """How many standard errors a two-sided interval reaches."""
    from scipy.special import ndtri, stdtrit

    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence!r}.")
    upper = (1 + confidence) / 2
    return ndtri(upper) if degrees_of_freedom is None else stdtrit(degrees_of_freedom, upper)
