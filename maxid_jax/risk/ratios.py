"""How much likelier an event is at one time, or in one climate, than in another, and how much more intense."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, positive_integer
from maxid_jax.margins.fit import named_sites
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import Margins, TimeCovariates, Times, critical_value
from maxid_jax.margins.seasons.result import SeasonalMargins
from maxid_jax.margins.surface.result import FormulaMargins
from maxid_jax.margins.tables import by_site
from maxid_jax.margins.threshold.levels import evenly
from maxid_jax.notes import Note
from maxid_jax.progress import Progress, Report, reporting
from maxid_jax.risk.draws import DRAWS
from maxid_jax.risk.intensity import FACTORS, shift_at, shifts_to
from maxid_jax.risk.levels import Given, Levels, checked_count, exponents_at
from maxid_jax.risk.mixture import chance_of, rate_of, weighted_quantiles
from maxid_jax.risk.points import Effort
from maxid_jax.risk.subject import Subject, dates_of, models_of, occasions_of, rows_in_a_year
from maxid_jax.risk.uncertainty import Propagation
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.exact import MAX_SITES
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.matching import require_sites
from maxid_jax.spatial.sites import Sites

# For single sites: the draws, and the rows that stand for a year with seasons.
_DRAWS, _ROWS = 2048, 61
_TOLERANCE, _DOUBTFUL = 1e-3, 0.05


def probability_ratio(
    source: "Margins | Source",
    sites: Sites | None = None,
    *,
    level: Given = None,
    u: Given = None,
    period: Given = None,
    times: Times = None,
    time_covariates: TimeCovariates = None,
    at_least: int | str | None = None,
    margins: Margins | None = None,
    confidence: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> pd.DataFrame:
    """The probability of passing `level` at the second of two times, over that at the first, with an interval.

    Each time has its own margins and, if the model changes, its own dependence. The interval of a joint event comes
    from the distribution of `joint_risk`, and that of a single site from the normal law of the margins' coefficients.

    Args:
        source: Margins with a trend, for each site's own event. Or any other source, for the joint event.
        sites: By default those that were fitted.
        level: On the data's scale: one number, or one for each site. For minima the event is to fall below it.
        u: In place of `level`, each site's quantile at the first time.
        period: In place of `level`, each site's return level of so many years at the first time.
        times: The two times, such as (1950, 2020).
        time_covariates: The two values of each covariate, such as {"warming": [0.0, 1.2]}.
        at_least: How many sites make the joint event: a number, "any" (the default), "half" or "all".
        margins: For a joint event, the margins; by default the source's.
        confidence: That of the intervals.
        draws: How many draws of the margins make the interval; by default 2,048, or 256 for a joint event.
        seed: Another set of draws.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        A row for each site, or one for the joint event: `first` and `second`, the probabilities in one block, and
        `ratio`, `lower` and `upper`. A ratio is infinite where the event is impossible at the first time. `intensity`
        is how much milder an equally rare event was at the first time, in the data's unit. A joint event also has
        `margins_ratio` and `dependence_ratio`, whose product is `ratio`. Each of these three has its `_lower` and
        `_upper`.

    Examples:
        >>> years = np.arange(1901, 2021)
        >>> heat = pd.DataFrame({"a": np.random.default_rng(0).gumbel(30 + 0.02 * (years - 1900))}, index=years)
        >>> trend = mx.fit_margins(heat, loc="~ time", shape=0.0)
        >>> found = mx.probability_ratio(trend, level=36, times=(1950, 2020)).loc["a"]
        >>> bool(1 < found["lower"] < found["ratio"] < found["upper"])
        True
    """
    if single := isinstance(source, Margins):
        if at_least is not None or margins is not None:
            raise InputError("at_least and margins are for a joint event. Give a fit or a model as the source.")
        models = ModelSet((), sites, source)
    else:
        models = models_of(source, sites, margins)
    comparison = _Comparison.of(models, times, time_covariates)
    critical_value(confidence)
    count = (_DRAWS if single else DRAWS) if draws is None else positive_integer("draws", draws, 40)
    levels, notes = comparison.levels(u=u, level=level, period=period), comparison.notes()
    with reporting(progress, "Probability ratio") as report:
        if single:
            index = pd.Index(comparison.models.sites.labels, name="site")
            estimates, drawn, weights = _of_sites(comparison, sites, levels, count, seed, report)
        else:
            k = checked_count("any" if at_least is None else at_least, len(comparison.models.sites))
            index = pd.Index([k], name="at_least")
            estimates, drawn, weights = _of_joint_event(comparison, levels, k, count, seed, report, notes)
    columns = {name: estimates[name] for name in ("first", "second")}
    for name in (name for name in estimates if name not in ("first", "second")):
        # A draw in which the event is impossible at both times has no ratio, and is left out.
        lower, upper = weighted_quantiles(drawn[name], weights, [(1 - confidence) / 2, (1 + confidence) / 2])
        value, prefix = estimates[name], "" if name == "ratio" else f"{name}_"
        columns[name], columns[f"{prefix}lower"] = value, np.where(value < lower, value, lower)
        columns[f"{prefix}upper"] = np.where(value > upper, value, upper)
    if (impossible := (columns["first"] == 0) | (columns["second"] == 0)).any():
        where = f" at site {list_some(map(repr, index[impossible]))}" if single else ""
        text = f"The level lies beyond the end of the fitted law{where} at one time or both. Quote the interval."
        notes.append(Note("beyond_support", text))
    warn_of(notes)
    return pd.DataFrame(columns, index=index)


@dataclass(frozen=True)
class _Comparison:
    """Two `occasions`, each a time and its covariates. `trend` is the margins, if they differ between the two."""

    models: ModelSet
    trend: FormulaMargins | SeasonalMargins | None
    occasions: tuple[tuple[Any, Any], ...]
    years: list[pd.DataFrame]  # the rows for which each occasion stands in `trend`

    @classmethod
    def of(cls, models: ModelSet, times: Times, time_covariates: TimeCovariates) -> "_Comparison":
        margins = models.margins
        trend = margins if isinstance(margins, FormulaMargins | SeasonalMargins) and margins.has_trend else None
        if trend is None and (getattr(margins, "has_trend", False) or not _changes(models)):
            raise InputError(
                'A probability ratio needs margins with a trend, as from fit_margins(..., loc="~ time"), or a model '
                "whose dependence changes in time."
            )
        if margins is not None and not margins.converged and trend is not None:
            raise InputError(f"The margins did not converge, so they give no ratio. {' '.join(margins.notes)}")
        if models.known_sites is None and trend is not None:
            own = (
                named_sites(None, trend.names, len(trend.labels)) if isinstance(trend, SeasonalMargins) else trend.sites
            )
            if models.members and not np.ptp(own.coords) and len(own) > 1:
                raise InputError("These margins have no coordinates. Give sites.")
            models = replace(models, known_sites=own)
        require_sites(models.sites)
        given = times is not None or time_covariates is not None
        years = trend.occasions(times, time_covariates) if trend is not None and given else []
        if len(occasions := occasions_of(times, time_covariates) if given else ()) != 2:
            raise InputError(
                'Give two times, as times=(1950, 2020), or two values, as time_covariates={"warming": [0, 1]}.'
            )
        return cls(models, trend, occasions, years)

    def notes(self) -> list[Note]:
        margins, fit = self.models.margins, self.models.fit if self.models.members else None
        found = [*(margins.notes_on_levels if margins else ()), *(self.models.failed_checks if fit else ())]
        return [note for note in (*found, fit and fit.data.unseen_together(self.models.sites)) if note]

    def levels(self, **given: Given) -> Levels:
        """One case, for the values before rounding, so that it can be shifted by any amount."""
        levels, margins = self._levels(given), self.models.margins
        if margins is None or given["level"] is None:
            return levels
        edges = margins._edges(levels.table, sites_for(margins, self.models.sites))
        return levels._replace(table=pd.DataFrame(edges, levels.table.index, levels.table.columns))

    def _levels(self, given: dict[str, Given]) -> Levels:
        """Where the margins change, the case is on the data's scale, and is that of the first time."""
        sites, margins, (time, covariates) = self.models.sites, self.models.margins, self.occasions[0]
        asked: dict[str, Any] = {
            name: by_site(name, one, sites.labels)[None] for name, one in given.items() if one is not None
        }
        if self.trend is None:
            return Levels.parse(sites, margins, blocks_per_year=rows_in_a_year(self.models), **asked)
        when = {"time": self.years[0].attrs["time"] if time is None else time, "time_covariates": covariates}
        levels = Levels.parse(sites, margins, blocks_per_year=rows_in_a_year(self.models), **asked, **when)
        if not levels.on_data_scale:
            dates = dates_of(self.trend, when["time"], True)
            u = pd.DataFrame(levels.table.to_numpy().repeat(len(dates), axis=0), dates, sites.names)  # type: ignore[arg-type]
            values = self.trend.unrounded.from_uniform(u, sites_for(self.trend, sites), time_covariates=covariates)
            levels = levels._replace(table=values.mean().to_frame().T)
        return levels._replace(on_data_scale=True, absolute=True)

    def subject(self, levels: Levels, shifts: Floats, margins_at: list[int], dependence_at: list[int]) -> Subject:
        """The levels with each of these shifts, under the margins and the dependence of these occasions."""
        times, covariates = zip(*(self.occasions[one] for one in margins_at), strict=True)
        time = None if self.trend is None or times[0] is None else pd.Index(times)
        values = None if self.trend is None or not covariates[0] else pd.DataFrame(covariates).to_dict("list")
        table = pd.DataFrame(levels.table.to_numpy() + self.sign * shifts[:, None], time, self.models.sites.names)
        dependence = tuple(self.occasions[one] for one in dependence_at)
        models = replace(self.models, margins=self.models.margins and self.models.margins.unrounded)
        return Subject(models, levels._replace(table=table), 1.0, time, values, dependence, whole_years=True)  # type: ignore[arg-type]

    @property
    def sign(self) -> float:
        """That of a shift which makes an event rarer."""
        return -1.0 if self.models.margins is not None and self.models.margins.minima else 1.0


# By name, the estimates; the draws, as members by draws by rows; and the members' weights.
_Results = tuple[dict[str, Floats], dict[str, Floats], Floats]


def _changes(models: ModelSet) -> bool:
    return any(member.model.changes_in_time for member in models.members)


def _size_of(levels: Levels) -> float:
    return float(np.abs(levels.table.to_numpy()).max()) or 1.0


def _of_sites(
    comparison: _Comparison, sites: Sites | None, levels: Levels, count: int, seed: int, report: Report
) -> _Results:
    margins, sign, own = comparison.trend, comparison.sign, levels.table.to_numpy()[0]
    years = [evenly(table, _ROWS) for table in comparison.years]
    assert margins is not None

    def chances(shift: Floats | float, year: int, count: int) -> Floats:
        """At the estimates and then at each draw, by sites."""
        reduced = margins.unrounded.reduced_draws(own + sign * shift, sites, [years[year]], max(count, 1), seed)
        return np.array([np.abs(np.expm1(-exponents_at(y))).mean(axis=0) for (y,) in islice(reduced, count + 1)])

    wanted = FACTORS[:, None] * rate_of(chances(0.0, 1, 0))
    shifts = shifts_to(
        lambda tried: rate_of(np.vstack([chances(one, 0, 0) for one in tried])), wanted, _size_of(levels)
    )
    found = []
    for shift, year in [(0.0, 0), (0.0, 1), *((one, 0) for one in shifts)]:
        found.append(chances(shift, year, count))
        report(len(found), 2 + len(shifts))
    with np.errstate(divide="ignore", invalid="ignore"):
        results = {"first": found[0], "second": found[1], "ratio": found[1] / found[0]}
    results["intensity"] = -shift_at(shifts, rate_of(np.array(found[2:])), rate_of(found[1]))
    estimates = {name: values[0] for name, values in results.items()}
    return estimates, {name: values[None, 1:] for name, values in results.items()}, np.ones(1)


def _of_joint_event(
    comparison: _Comparison, levels: Levels, k: int, count: int, seed: int, report: Report, notes: list[Note]
) -> _Results:
    models = comparison.models
    if len(models.sites) > MAX_SITES:
        raise InputError(f"A joint ratio is limited to {MAX_SITES:,} sites; got {len(models.sites):,}. Thin them.")
    # The four pairings of each time's margins and dependence. What does not change needs no case of its own.
    corners = [(m * (comparison.trend is not None), d * _changes(models)) for m in (0, 1) for d in (0, 1)]
    cases = list(dict.fromkeys(corners))
    shifts, distinct = _joint_shifts(comparison, levels) if levels.on_data_scale else np.zeros(0), len(cases)
    margins_at, dependence_at = map(list, zip(*cases, *[(0, 0)] * len(shifts), strict=True))
    subject = comparison.subject(levels, np.append(np.zeros(distinct), shifts), margins_at, dependence_at)
    for member in models.members[:1]:
        # This warns of a time far outside the record.
        subject.by_time(member.model)
    guides = {distinct: distinct + 1, distinct + 2: distinct + 1} if len(shifts) else {}
    mixture = Propagation(subject, k, Effort(_TOLERANCE, None, seed), count, relaxed=True, guides=guides).mixture(
        report
    )
    if (mixture.error > _DOUBTFUL * mixture.estimate)[:distinct].any():
        text = "The event is too rare to compute accurately. Use fewer sites or a lower level."
        notes.append(Note("inaccurate", text))

    def results(chances: Floats) -> dict[str, Floats]:
        """From the cases, which are on the last axis."""
        first, other_dependence, other_margins, second = (chances[..., [cases.index(one)]] for one in corners)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The dependence may change before the margins or after them, and the two orders count alike (Shapley).
            before, after, ratio = other_dependence / first, second / other_margins, second / first
            dependence = np.where(np.isnan(before), after, np.where(np.isnan(after), before, np.sqrt(before * after)))
            found = {"ratio": ratio, "margins_ratio": ratio / dependence, "dependence_ratio": dependence}
        found["intensity"] = np.full(first.shape, np.nan)
        if len(shifts):
            moved = rate_of(np.moveaxis(chances[..., distinct:, None], -2, 0))
            found["intensity"] = -shift_at(shifts, moved, rate_of(second))
        return {"first": first, "second": second, **found}

    return results(mixture.estimate), results(chance_of(mixture.draws)), mixture.weights


def _joint_shifts(comparison: _Comparison, levels: Levels) -> Floats:
    """Three shifts around that of the intensity, from the mean of the sites' own chances."""

    def rates(shifts: Floats, occasion: int = 0) -> Floats:
        at = [occasion] * len(shifts)
        return rate_of(-np.expm1(-comparison.subject(levels, shifts, at, at).exponents()).mean(axis=(1, 2)))

    return shifts_to(rates, FACTORS * rates(np.zeros(1), 1), _size_of(levels))
