"""The losses of an event set."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.events.contents import EventContents
from maxid_jax.events.curves import Curve, by_year
from maxid_jax.events.intervals import Alternatives, Spread
from maxid_jax.events.pricing import Loss, Pricing
from maxid_jax.margins.result import critical_value, reduced_levels
from maxid_jax.notes import Note, kind_of, warn
from maxid_jax.printing import Printed
from maxid_jax.progress import Progress, part_of, reporting

PERIODS = (2, 5, 10, 25, 50, 100, 200, 250, 500, 1000)
KINDS = ("occurrence", "annual")
_MEASURES = {"": (Curve.level, Curve.level_error), "_tvar": (Curve.mean_beyond, Curve.mean_beyond_error)}
# A loss of some return period rests on at least so many simulated years beyond it, or a note says that it does not.
_FEWEST_BEYOND = 10
# The weakest tenth of the events may cause this share of the loss before the days below them are said to matter.
_WEAK_SHARE = 0.01


class Losses(Printed, pd.DataFrame):
    """A table of losses by return period, from `EventSet.losses`, with what lies behind it.

    Attributes:
        average: The average annual loss as `loss`, with its `lower`, `upper` and `mc_error`.
        by_event: Each event's `year`, `start`, `end`, `frequency` and `loss`.
        by_year: Each simulated year's number of `events`, largest loss (`occurrence`) and total (`annual`).
        observed: The same for the record's complete years; empty if there is no record at these sites.
        curve: The same table at many periods, for plots.
        confidence: That of the intervals.
        notes: What limits these results.
    """

    _metadata: ClassVar[list[str]] = ["average", "by_event", "by_year", "observed", "curve", "confidence", "notes"]

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        def shown(value: float, lower: float, upper: float, error: float) -> str:
            interval = "" if np.isnan(lower) else f" ({_short(lower)} to {_short(upper)})"
            return "-" if np.isnan(value) else f"{_short(value)}{interval} ±{_short(error, 2)}"

        titles = {"occurrence": "largest (OEP)", "annual": "total (AEP)"}
        titles |= {"occurrence_tvar": "mean beyond largest", "annual_tvar": "mean beyond total"}
        columns = {
            title: [shown(*row) for row in self[_with_errors(name)].to_numpy()]
            for name, title in titles.items()
            if set(_with_errors(name)) <= set(self)
        }
        lines = [
            f"Average annual loss: {shown(*self.average)}",
            f"Brackets hold {self.confidence:.0%} intervals of the model's uncertainty. ± is the Monte Carlo error.",
            *(f"Note: {note}" for note in self.notes),
        ]
        heading = f"Losses of a year by return period, from {len(self.by_year):,} simulated years"
        return heading, pd.DataFrame(columns, self.index), lines


def losses_of(
    events: EventContents,
    table: pd.DataFrame,
    loss: Loss,
    period: ArrayLike | None,
    confidence: float,
    progress: Progress,
) -> Losses:
    """`table` has a row for each event."""
    critical_value(confidence)
    longest = max(events.years / _FEWEST_BEYOND, PERIODS[0])
    periods = reduced_levels([one for one in PERIODS if one <= longest] if period is None else period, 1.0)[0]
    with reporting(progress, "Computing losses") as report:
        price, losses = Pricing(loss, events), np.zeros(len(events))
        for first, footprints in events.in_parts():
            losses[first : first + len(footprints)] = price(footprints)
            part_of(report, 0, 0.3)(first + len(footprints), len(events))
        yearly = by_year(losses, events.found.year - 1, events.years)
        others = events.uncertainty and Alternatives(events, losses, price, part_of(report, 0.3, 1))

    floor = 0.0 if (losses >= 0).all() else -np.inf

    def with_errors(value: Floats, error: Floats, spread: Spread | None) -> list[Floats]:
        if spread is None:
            return [value, value * np.nan, value * np.nan, error]
        return [value, *spread.interval(value, confidence, floor), np.hypot(error, spread.error)]

    def at(periods: Floats) -> pd.DataFrame:
        columns: dict[str, Floats] = {}
        chances = 1 / periods
        for which, kind in enumerate(KINDS):
            curve = Curve.of(yearly[which])
            for suffix, (measure, error_of) in _MEASURES.items():
                spread = others.tails(which, chances, measure) if others else None
                numbers = with_errors(measure(curve, chances), error_of(curve, chances), spread)
                columns |= dict(zip(_with_errors(kind + suffix), numbers, strict=True))
        index = pd.Index(periods if (periods % 1).any() else periods.astype(int), name="period")
        found = pd.DataFrame(columns, index)
        found.loc[periods > events.years] = np.nan
        return found[sorted(found, key=lambda name: "tvar" in name)]

    result, mean = Losses(at(periods)), yearly[1].mean()
    average = with_errors(mean, yearly[1].std() / np.sqrt(events.years), others.means() if others else None)
    result.average = pd.Series(average, ["loss", "lower", "upper", "mc_error"], float, "average_annual_loss")
    result.by_event, result.by_year = table.assign(loss=losses), _by_year(losses, events.found.year, events.years)
    seen = events.observed
    result.observed = _by_year(price(seen.values), seen.year, seen.years) if seen else result.by_year.iloc[:0]
    result.curve = at(np.geomspace(1.1, max(longest, min(periods.max(), events.years)), 40))
    own = list(_cautions(events, losses, periods, confidence))
    result.confidence, result.notes = confidence, (*events.notes, *own)
    result.attrs = {"average_annual_loss": float(mean), "notes": list(map(str, result.notes))}
    warn(*(note for note in events.notes if kind_of(note) == "failed_check"), *own)
    return result


def _with_errors(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper", f"{name}_mc_error"]


def _short(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e15 else f"{rounded:.{digits}g}"


def _by_year(losses: Floats, year: np.ndarray, years: int) -> pd.DataFrame:
    columns = dict(zip(KINDS, by_year(losses, year - 1, years), strict=True))
    counts = np.bincount(year - 1, minlength=years)
    return pd.DataFrame({"events": counts, **columns}, pd.RangeIndex(1, years + 1, name="year"))


def _cautions(events: EventContents, losses: Floats, periods: Floats, confidence: float) -> Iterator[Note]:
    if periods.max() * _FEWEST_BEYOND > events.years:
        yield Note(
            "few_years",
            f"{events.years:,} simulated years are too few for a return period of {periods.max():,g} years. "
            f"Simulate at least {periods.max() * _FEWEST_BEYOND:,.0f}, and better five times as many.",
        )
    if len(events) and not losses.any():
        yield Note("no_loss", "No event causes any loss. Check that the loss is for values in the data's unit.")
    elif len(events) and events.triggered:
        weak = np.argsort(events.found.strength)[: len(events) // 10]
        if (share := np.abs(losses[weak]).sum() / np.abs(losses).sum()) > _WEAK_SHARE:
            yield Note(
                "loss_below_trigger",
                f"The weakest tenth of the events cause {share:.0%} of the loss. Any loss on quieter days is left "
                "out, of the totals and of their intervals. To include it, lower the level that starts an event.",
            )
    if events.uncertainty and (draws := len(events.uncertainty.member_of_draw)) * (1 - confidence) < 2 - 1e-9:
        yield Note("few_draws", f"{draws} draws are too few for a {confidence:.0%} interval.")
