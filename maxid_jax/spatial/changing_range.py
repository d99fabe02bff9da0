"""A range that changes from row to row: with time, the season, or a covariate such as global temperature."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames.calendars import show_date
from maxid_jax.frames.times import TimeCovariates, as_index, as_times, covariates_at, is_numbered
from maxid_jax.notes import Note, warn
from maxid_jax.parameters import declared, parameter
from maxid_jax.spatial.deformation import Deformed
from maxid_jax.spatial.dependence import Correlation, Dependence, Reduced, Separations, Variogram
from maxid_jax.spatial.sites import Sites
from maxid_jax.spatial.varying_range import VaryingRange, reason_not_to_vary, slope_name
from maxid_jax.spatial.wrappers import Wrapper, innermost

SEASON = ("season_cos", "season_sin")
# The covariates that the rows' dates give, as functions of the decimal year.
FROM_DATES: dict[str, Callable[[Floats], Floats]] = {
    "time": lambda years: years,
    "season_cos": lambda years: np.cos(2 * np.pi * years),
    "season_sin": lambda years: np.sin(2 * np.pi * years),
}
# A covariate further outside the record than this share of its range in the record draws a warning.
_FAR_OUTSIDE = 1 / 3
# By covariate: its reference value, or None to leave that to the fit; and its slope.
Slopes = dict[str, tuple[float | None, Any]]


class ChangingRange(Wrapper):
    """A row has the range multiplied by exp{Σ range_c (c - reference)}, summed over covariates c of the rows.

    All sites share the factor, so every valid function stays valid (Zhong, Huser and Opitz). A fit fills in `spans`,
    each covariate's lowest and highest value, and `history`, a time followed by the covariates that dates do not give.
    """

    slopes: dict[str, Array] = parameter(low=-np.inf, start=0.0, neutral=0.0)
    references: tuple[tuple[str, float | None], ...] = eqx.field(default=(), static=True)
    spans: tuple[tuple[float, float], ...] = eqx.field(default=(), static=True, repr=False)
    history: tuple[tuple[float, ...], ...] = eqx.field(default=(), static=True, repr=False)

    @property
    def row_covariates(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.references)

    def lags(self, sites: Sites, first: Indices, second: Indices) -> Separations:
        if set(self.row_covariates) & set(sites.variables) and (reason := reason_not_to_vary(self.base)):
            raise InputError(reason)
        raise InputError(
            Note(
                "needs_time",
                f"This model's dependence changes with {list_some(self.row_covariates)}, so it needs a time. "
                "Give {time}, or take the model of one time with model.at(time).",
                time=("time=", "--compare-times"),
            )
        )

    def row_lags(self, sites: Sites, first: Indices, second: Indices, values: Floats) -> Separations:
        return self.base.lags(sites, first, second), self._centred(values)

    def lags_at(self, distance: Array) -> Separations:
        """Two sites in a row whose covariates have their reference values."""
        return self.base.lags_at(distance), jnp.zeros((*jnp.shape(distance), len(self.references)))

    def reduced(self, lags: Separations) -> Reduced:
        inner, centred = cast(tuple[Separations, Array], lags)
        return self.base.reduced(inner).stretched(jnp.exp(-self._log_factor(centred)))

    def given(self, values: Floats) -> Dependence:
        """The ordinary function of a row with these covariates."""
        return _with_ranges_times(self.base, jnp.exp(self._log_factor(self._centred(values))))

    def _centred(self, values: Floats) -> Floats:
        return values - np.array([reference or 0.0 for _, reference in self.references])

    def _log_factor(self, centred: Array | Floats) -> Array:
        return jnp.asarray(centred) @ jnp.stack([self.slopes[slope_name(name)] for name in self.row_covariates])


class ChangingCorrelation(ChangingRange, Correlation):
    pass


class ChangingVariogram(ChangingRange, Variogram):
    pass


def with_covariates(base: Dependence, terms: Slopes, of_rows: Container[str]) -> Dependence:
    """`base` with a range that depends on these covariates: of the rows if they are in `of_rows`, else of the sites."""

    def fields(names: list[str]) -> tuple[Any, Any]:
        return {slope_name(name): terms[name][1] for name in names}, tuple((name, terms[name][0]) for name in names)

    if names := sorted(name for name in terms if name not in of_rows):
        base = VaryingRange(base, *fields(names))
    if names := sorted(name for name in terms if name in of_rows):
        _require_scalable(innermost(base))
        base = (ChangingCorrelation if isinstance(base, Correlation) else ChangingVariogram)(base, *fields(names))
    return base


def row_references(dependence: Dependence) -> dict[str, float]:
    """The values of the rows' covariates at which the parameter `range` applies."""
    if isinstance(dependence, Deformed):
        return row_references(dependence.base)
    return {name: at or 0.0 for name, at in dependence.references} if isinstance(dependence, ChangingRange) else {}


def changing_with(dependence: Dependence, names: Iterable[str]) -> Dependence:
    """The same function, with a slope of 0 for each of these covariates of the rows that it lacks."""
    if isinstance(dependence, Deformed):
        return replace(dependence, base=changing_with(dependence.base, names))
    base, terms = _without_covariates(dependence)
    added: Slopes = dict.fromkeys(names, (None, 0.0))
    return with_covariates(base, added | terms, {*added, *dependence.row_covariates})


class Dated(Protocol):
    """What the dependence needs of a `Record`, which is made in a folder above this one."""

    @property
    def index(self) -> pd.Index: ...
    @property
    def times(self) -> Floats: ...
    @property
    def sites(self) -> Sites: ...
    @property
    def time_covariates(self) -> pd.DataFrame | None: ...


def with_row_covariates(dependence: Dependence, record: Dated) -> Dependence:
    """With the record's time covariates known as those of the rows. Unlike `anchored_in_time`, it moves no value."""
    if isinstance(dependence, Deformed):
        return replace(dependence, base=with_row_covariates(dependence.base, record))
    named = {*(() if record.time_covariates is None else record.time_covariates)} & {
        *_without_covariates(dependence)[1]
    }
    return dependence if named <= {*dependence.row_covariates} else changing_with(dependence, named)


def anchored_in_time(dependence: Dependence, record: Dated) -> Dependence:
    """With each covariate found among the sites' or the rows', and with what `dependence_at` needs of the record."""
    if isinstance(dependence, Deformed):
        return replace(dependence, base=anchored_in_time(dependence.base, record))
    base, terms = _without_covariates(dependence)
    if not terms:
        return dependence
    of_sites, columns = record.sites.variables, () if record.time_covariates is None else tuple(record.time_covariates)
    if set(SEASON) <= set(terms) and "season" in (*of_sites, *columns):
        terms = {"season" if name in SEASON else name: term for name, term in terms.items()}
    for name in terms:
        if name in of_sites and name in columns:
            raise InputError(f"{name!r} is a covariate of both the sites and time. Rename one.")
        if name not in (*of_sites, *columns, *FROM_DATES):
            raise unknown_name("covariate of the sites or of time:", name, [*of_sites, *columns, "time", "season"])
    of_rows = sorted(name for name in terms if name not in of_sites)
    if not of_rows:
        return with_covariates(base, terms, ()) if dependence.row_covariates else dependence
    values = row_values(of_rows, record.index, record.time_covariates)
    spans = dict(zip(of_rows, zip(values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True), strict=True))
    if is_numbered(record.index) and "time" not in columns:
        _require_no_dates(terms, of_rows, len(record.index))
    for name in [name for name in of_rows if terms[name][0] is None]:
        terms[name] = (reference := _reference(name, *spans[name]), terms[name][1])
        base = _with_ranges_times(base, jnp.exp(reference * terms[name][1]))
    history = _history(record.times, values[:, [name not in FROM_DATES for name in of_rows]])
    changing = cast(ChangingRange, with_covariates(base, terms, of_rows))
    return replace(changing, spans=tuple(spans.values()), history=history)


def _require_no_dates(terms: Slopes, of_rows: Container[str], rows: int) -> None:
    """Numbered rows can stand for the time, unless it is counted from a year, but never for the season."""
    from_a_year = "time" in of_rows and (terms["time"][0] or 0.0) > rows
    if from_a_year or SEASON[0] in of_rows:
        raise InputError(
            f"The range changes with {'the year' if from_a_year else 'the season'}, but the rows are only numbered. "
            'Index them by year or date, or give time_covariates={"time": years}.'
        )


def _reference(name: str, low: float, high: float) -> float:
    """0, unless the range there would be a far extrapolation, as for years or kelvins; then about the middle."""
    if name == "time":
        return float(np.round((low + high) / 2))
    if name in SEASON or low == high or 2 * low - high <= 0 <= 2 * high - low:
        return 0.0
    return round((low + high) / 2, 1 - int(np.floor(np.log10(high - low))))


def row_values(names: Sequence[str], index: pd.Index, covariates: pd.DataFrame | None) -> Floats:
    """Rows by these covariates, from the columns of `covariates` or else from the dates. A gap is an error."""
    given = {} if covariates is None else dict(covariates.items())
    times, columns = as_times(pd.Index(given["time"]) if "time" in given else index), []
    for name in names:
        if name in given and name != "time":
            column = pd.to_numeric(given[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        elif name in FROM_DATES:
            column = FROM_DATES[name](times)
        else:
            raise InputError(f"The range depends on {name!r}. Give its values in time_covariates.")
        if (gaps := ~np.isfinite(column)).any():
            dates = list_some(map(show_date, index[gaps]), 8)
            if name not in given and "time" not in given:
                raise InputError(f"The range changes with {name}, which needs years or dates; got {dates}.")
            raise InputError(
                f"The time covariate {name!r} has no number at {dates}. Fill the gaps, or drop those rows."
            )
        columns.append(column)
    return np.column_stack(columns)


def spelt_out(names: Iterable[str], columns: Container[str] = ()) -> list[str]:
    """With "season" as its two harmonics, unless it is one of the `columns`."""
    return [part for name in names for part in (SEASON if name == "season" and name not in columns else [name])]


def require_varying(names: Sequence[str], values: Floats) -> None:
    for name, column in zip(names, values.T, strict=False):
        # The dates of yearly maxima differ within the year by a leap day at most.
        if np.ptp(column) <= (0.05 if name in SEASON else 0.0):
            raise InputError(f"The range cannot change with {name}, which is the same in every row.")


def dependence_at(dependence: Dependence, time: Any = None, time_covariates: TimeCovariates = None) -> Dependence:
    """The ordinary function of one time: a year, a date, or the covariates' values by name."""
    if isinstance(time, Mapping):
        time, time_covariates = time.get("time"), {name: value for name, value in time.items() if name != "time"}
    if np.size(time) != 1:
        raise InputError(f"A model is that of one time; got {np.size(time)} times. Ask for each in turn.")
    return next(models_by_row(dependence, time, time_covariates))[1]


def models_by_row(
    dependence: Dependence, times: Any, time_covariates: TimeCovariates = None
) -> Iterator[tuple[Indices, Dependence]]:
    """For rows at these times, each set of rows that shares its covariates, with its ordinary function."""
    if isinstance(dependence, Deformed):
        for rows, base in models_by_row(dependence.base, times, time_covariates):
            yield rows, replace(dependence, base=base)
        return
    index, (base, terms) = as_index(np.nan if times is None else times), _without_covariates(dependence)
    given = covariates_at(index, time_covariates) if terms else None
    of_rows = {*dependence.row_covariates, *(name for name in terms if given is not None and name in given)}
    if not of_rows:
        yield np.arange(len(index)), dependence
        return
    if times is None and (needed := of_rows - set(() if given is None else given)):
        raise InputError(f"This model's dependence changes with {list_some(sorted(needed))}, so it needs a time.")
    if len(of_rows) > len(dependence.row_covariates):
        dependence = with_covariates(base, terms, of_rows)
    changing = cast(ChangingRange, dependence)
    values = row_values(changing.row_covariates, index, _with_history(changing, index, given))
    warn(*_far_outside(changing, values))
    distinct, group = np.unique(values, axis=0, return_inverse=True)
    for number, row in enumerate(distinct):
        yield np.flatnonzero(group.ravel() == number), changing.given(row)


def _without_covariates(dependence: Dependence) -> tuple[Dependence, Slopes]:
    if not isinstance(dependence, Wrapper):
        return dependence, {}
    base, terms = _without_covariates(dependence.base)
    if isinstance(dependence, VaryingRange | ChangingRange):
        return base, terms | {name: (at, dependence.slopes[slope_name(name)]) for name, at in dependence.references}
    return replace(dependence, base=base) if terms else dependence, terms


def _with_ranges_times(dependence: Dependence, factor: Array | float) -> Dependence:
    leaves, structure = jax.tree.flatten(dependence)
    distances = [domain.distance for _, domain in declared(dependence)]
    scaled = [leaf * factor if is_distance else leaf for leaf, is_distance in zip(leaves, distances, strict=True)]
    return jax.tree.unflatten(structure, scaled)


def _require_scalable(plain: Dependence) -> None:
    """The model of one time has its ranges multiplied, which must be the same as to divide the distances."""
    if type(plain).__module__.startswith("maxid_jax."):
        return
    distances = np.array([0.1, 1.0, 10.0])
    stretched = plain.reduced(distances).stretched(jnp.asarray(0.5)).link()
    if not np.allclose(stretched, _with_ranges_times(plain, 2.0).link(jnp.asarray(distances))):
        raise InputError(
            f"The range of {type(plain).__name__} cannot change with time. Declare each of its parameters that is a "
            "distance with parameter(distance=True), and use no other distance."
        )


def _history(times: Floats, values: Floats) -> tuple[tuple[float, ...], ...]:
    """The covariates by year if they are yearly, and else by time. Members of an ensemble that differ give none."""
    if values.size and not np.isnan(times).any():
        for keys in (np.floor(times), times):
            rows = np.unique(np.column_stack([keys, values]), axis=0)
            if (np.diff(rows[:, 0]) > 0).all():
                return tuple(map(tuple, rows.tolist()))
    return ()


def _with_history(changing: ChangingRange, index: pd.Index, given: pd.DataFrame | None) -> pd.DataFrame | None:
    """`given`, and the fitted values at these times of the covariates that it lacks."""
    names = [name for name in changing.row_covariates if name not in FROM_DATES]
    lacking = [name for name in names if given is None or name not in given]
    if not lacking or not changing.history:
        return given
    fitted = pd.DataFrame(changing.history, columns=["time", *names]).set_index("time")[lacking]
    known = cast(pd.DataFrame, covariates_at(index, fitted))
    if (gaps := known.isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"The fit has no value of {list_some(lacking)} at {list_some(map(show_date, index[gaps]))}. "
            "Give time_covariates for that time."
        )
    return known if given is None else given.assign(**{name: known[name].to_numpy() for name in lacking})


def _far_outside(changing: ChangingRange, values: Floats) -> Iterator[Note]:
    for name, (low, high), column in zip(changing.row_covariates, changing.spans, values.T, strict=False):
        beyond = np.maximum(low - column, column - high)
        if beyond.max() > _FAR_OUTSIDE * (high - low):
            yield Note(
                "far_outside_record",
                f"{name} = {column[beyond.argmax()]:g} is far outside the record, where it runs from {low:g} to "
                f"{high:g}. The change in the dependence is extrapolated, and nothing shows that it goes on.",
            )
