"""Return periods of separate events, in years."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.margins.result import Margins, TimeCovariates, critical_value
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.progress import Progress, reporting
from maxid_jax.risk.draws import draws_from, warn_of_few_draws
from maxid_jax.risk.levels import Given, Levels, checked_count
from maxid_jax.risk.table import FAMILY_PREFIX
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.effort import Rate, estimated_rate, interval_of, rough_rate
from maxid_jax.temporal.events import SEPARATION_DAYS, Event, in_time
from maxid_jax.temporal.levels import LevelsInYear
from maxid_jax.temporal.process import generator
from maxid_jax.temporal.rates import EventInYear
from maxid_jax.temporal.records import Setting
from maxid_jax.temporal.result import InTime

Length: TypeAlias = int | str | pd.Timedelta
DRAWS = 100
_DOUBTFUL_ERROR = 0.15
# A level below this quantile lies under all the values.
_CERTAIN = 1e-3
# For a draw of the margins, each day stands for so many.
_COARSE_DAYS = 5


def return_period(
    source: Source,
    level: Given = None,
    *,
    u: Given = None,
    period: Given = None,
    at_least: int | str = 1,
    duration: Length = 1,
    window: Length = 1,
    separation: Length | None = None,
    sites: Sites | None = None,
    margins: Margins | None = None,
    time: float | None = None,
    time_covariates: TimeCovariates = None,
    confidence: float = 0.95,
    draws: int = DRAWS,
    seed: int = 0,
    progress: Progress = True,
) -> pd.DataFrame:
    """The mean number of years between separate events in which several sites exceed their levels.

    A storm or a heat wave counts once, however many days it lasts. The interval propagates the uncertainty of the
    margins, of the dependence in space and in time, and of the choice of model.

    Args:
        source: An analysis of dated rows at a regular step; or a selection or a fit of them.
        level: In the data's unit: one level, a list, a dict by site name, or a table of cases by sites. For minima, to
            exceed is to fall below.
        u: In place of `level`, each site's own quantile. With seasonal margins it is that of the time of year.
        period: In place of `level`, each site's own return level of so many years.
        at_least: How many sites must exceed: a number, "any", "half" or "all".
        duration: For how long running they must: a number of time steps, or a text such as "72h".
        window: A site counts if it exceeded at some time within so many steps.
        separation: An event has ended after so long without it; by default three days.
        sites: In place of the source's own, such as `analysis.sites.select([...])`.
        margins: In place of the source's own. The interval then takes them as exact.
        time: Where the climate changes, the year that is meant; by default the record's last.
        time_covariates: Their values in that year, if they are not the fitted ones.
        confidence: That of the interval.
        draws: How many draws of the parameters give the interval; 0 for none.
        seed: The seed of the draws and of the simulated events.
        progress: Whether to show progress on standard error; or a function of the steps done and wanted.

    Returns:
        A row for each level: `return_period`, with its `lower` and `upper`; `rate`, the events in a year, with its
        `numerical_error`; `annual_probability`, of at least one in a year; `observed`, the events in the record's
        `record_years`; and `extrapolated`, for an event that is too rare for the record to check. `share_model` is
        the share of the interval's variance that is due to the choice of model, and columns such as
        `return_period_general` give each weighted family's own answer. The rate is their weighted mean, as in simulated
        records. Where the climate changes, `time` is the year that is meant.

    Examples:
        >>> sites, days = mx.Sites.from_xy(np.arange(4.0)), pd.date_range("2001", "2010-12-31")
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula", range=5), sites, n=len(days))
        >>> fit = mx.fit("gaussian_copula", pd.DataFrame(np.asarray(u), days), sites)
        >>> 2 < mx.return_period(fit, u=0.99, at_least="all", draws=0)["return_period"].item() < 3.5
        True
    """
    critical_value(confidence)
    draws, seed = positive_integer("draws", draws, least=0), positive_integer("seed", seed, least=0)
    setting = Setting(source, sites, margins, time, time_covariates, progress)
    clock, sites = setting.clock, setting.sites
    gap = clock.steps_in(SEPARATION_DAYS) if separation is None else clock.steps("separation", separation)
    event = Event(
        checked_count(at_least, len(sites)), clock.steps("duration", duration), clock.steps("window", window), gap
    )
    dates, in_season, _ = clock.years(setting.year)
    dates = clock.in_year(dates[in_season], setting.year)
    if max(event[1:]) > len(dates):
        raise InputError(f"duration, window and separation are limited to a year, of {len(dates):,} {clock.unit}s.")
    levels = Levels.parse(
        sites,
        setting.margins,
        u=u,
        level=level,
        period=period,
        time=setting.year + 0.5 if setting.changes else None,
        time_covariates=time_covariates,
        blocks_per_year=getattr(setting.margins, "blocks_per_year", None) or len(dates),
    )
    yearly, members = LevelsInYear(levels, sites, clock, dates, in_season, time_covariates), setting.space_time.members
    central = yearly.under(setting.margins)
    if (np.count_nonzero(central[:, in_season] < _CERTAIN, axis=2) >= event.at_least).all(axis=1).any():
        raise InputError("These sites always exceed that level, so there are no separate events. Check its unit.")

    with reporting(progress, "Computing return periods") as report, one_blas_thread():
        estimates = [
            [
                estimated_rate(EventInYear(process, event, case), member.weight, generator(seed, place))
                for case in central
            ]
            for place, (member, process) in enumerate(zip(members, setting.processes(setting.year), strict=True))
        ]
        wanted = draws and setting.models.fit is not None
        drawn = draws_from(setting.models, draws, seed, with_margins=levels.absolute) if wanted else []
        rough = np.zeros((2, len(drawn), len(central)))
        for place, draw in enumerate(drawn):
            process = setting.process_under(draw, place)
            cases = central if draw.margins is None else yearly.under(draw.margins, _COARSE_DAYS)
            for case, (own, estimate) in enumerate(zip(cases, estimates[draw.member], strict=True)):
                rough[:, place, case] = rough_rate(
                    EventInYear(process, event, own), estimate, generator(seed, place, 1)
                )
            report(place + 1, len(drawn))

    observed, years, notes = _observed(setting, event, levels, len(dates))
    table = _table(members, estimates, [draw.member for draw in drawn], rough, confidence).set_axis(levels.cases)
    table.insert(6, "observed", observed)
    table.insert(7, "record_years", years)
    table.insert(8, "extrapolated", (table["rate"] * years < 1) & ~(observed > 0))
    if setting.changes:
        table["time"] = setting.year
    notes = [*setting.doubts, *notes, *_cautions(setting, table, central)]
    if levels.absolute and drawn and drawn[0].margins is None:
        notes.append(Note("exact_margins", "The interval takes these margins as exact, and is too narrow."))
    warn(*notes)
    if drawn:
        warn_of_few_draws(len(drawn), confidence)
    table.attrs["notes"] = [*map(str, notes), *(str(note) for note in setting.space_time.notes if note not in notes)]
    return table


def _table(
    members: Sequence[InTime], estimates: list[list[Rate]], drawn: list[int], rough: Floats, confidence: float
) -> pd.DataFrame:
    """`estimates` are by members and cases. `rough` holds the rates and their errors under draws of `drawn` members."""
    weights, names = np.array([one.weight for one in members]), np.array([one.model.name for one in members])
    rates, variances, annual = np.array([[one[:3] for one in row] for row in estimates]).transpose(2, 0, 1)
    # The mean of the rates is that of simulated records and event sets, which mix the members too.
    rate = weights @ rates
    low, high, share = np.full((3, len(rate)), np.nan)
    for case in range(len(rate) if drawn else 0):
        low[case], high[case], share[case] = interval_of(
            rates[drawn, case], rough[0, :, case], rough[1, :, case], confidence
        )
    with np.errstate(divide="ignore"):
        columns = {"return_period": 1 / rate, "lower": 1 / np.maximum(high, rate), "upper": 1 / np.minimum(low, rate)}
        columns |= {"rate": rate, "numerical_error": np.sqrt(weights**2 @ variances)}
        columns |= {"annual_probability": weights @ annual, "share_model": share}
        for name in dict.fromkeys(names):
            columns[f"{FAMILY_PREFIX}{name}"] = 1 / np.average(rates, axis=0, weights=weights * (names == name))
    return pd.DataFrame(columns)


def _observed(setting: Setting, event: Event, levels: Levels, rows_per_year: int) -> tuple[Floats, float, list[Note]]:
    """The record's own events, and its years: those of the rows in which enough sites have a value."""
    record, fit, unknown = setting.record, setting.models.fit, np.full(len(levels.table), np.nan)
    if record is None or fit is None:
        return unknown, np.nan, []
    columns = pd.Index(record.sites.labels).get_indexer(setting.sites.labels)
    # A fit to uniform values has no record in the data's unit.
    unitless = (
        levels.on_data_scale and fit.margins is None and np.nanmin(record.values) >= 0 and np.nanmax(record.values) <= 1
    )
    if unitless or (columns < 0).any() or not np.array_equal(record.sites.coords[columns], setting.sites.coords):
        return unknown, len(record) / rows_per_year, []
    values, sign = (record.values, -1 if record.minima else 1) if levels.on_data_scale else (fit.data.u, 1)
    values, positions = values[:, columns], setting.clock.positions(record.index)
    counts = [event.starts_in(sign * values > sign * case, positions).sum() for case in levels.table.to_numpy()]
    present = np.isfinite(values)
    usable, notes = present.sum(axis=1) >= event.at_least, []
    # A gap also hides the spells that it falls in.
    whole = Event(1, event.duration).running(in_time(usable[:, None], positions, 2)[0]).sum()
    if usable.any() and (missing := 1 - present[usable].mean() * whole / usable.sum()) > 0.1:
        text = f"The record lacks {missing:.0%} of the values that such events need, so its own count may be too low."
        notes.append(Note("gaps", text))
    return np.array(counts), usable.sum() / rows_per_year, notes


def _cautions(setting: Setting, table: pd.DataFrame, central: Floats) -> list[Note]:
    fit, possible = setting.models.fit, (central < 1).any(axis=(1, 2))
    censored = 0.0 if fit is None else float(np.median(fit.data.levels))
    typical = [np.average(np.median(case, axis=1), weights=1e-300 + (1 - case).sum(axis=1)) for case in central]
    rough = possible & ~(table["numerical_error"] < _DOUBTFUL_ERROR * table["rate"])
    texts = {
        "extrapolation": (
            table["extrapolated"].any(),
            f"The record's {table['record_years'].iloc[0]:.0f} years are too few to check so rare an event. The "
            "interval allows for the models that fit the data, but another model could lie outside it.",
        ),
        "below_censoring": (
            min(typical) < censored - 0.05,
            f"The model was fitted to values above the {censored:.3g} quantile, and these levels lie well below it.",
        ),
        "most_of_the_time": (
            min(typical) < 0.5,
            "These levels are exceeded most of the time. A long return period then means long events, not rare ones.",
        ),
        "inaccurate": (
            rough.any(),
            "The event is too rare, or impossible, to compute accurately: see numerical_error.",
        ),
        "changing_climate": (
            setting.changes and setting.time is None,
            f"The climate changes with time, so this is for {setting.year}. For another year, give time=.",
        ),
    }
    return [Note(kind, text) for kind, (applies, text) in texts.items() if applies]
