"""`maxid losses`: from a saved analysis, exposure and a damage curve to a folder of losses."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

from maxid_jax.analysis.output.csv_tables import write_csv
from maxid_jax.analysis.output.sections import Box, ReportSection
from maxid_jax.errors import InputError
from maxid_jax.events.event_set import EventSet
from maxid_jax.events.losses import Losses
from maxid_jax.events.observed import default_chance
from maxid_jax.events.planning import Planner
from maxid_jax.events.portfolio import Portfolio
from maxid_jax.events.simulating import simulate_events
from maxid_jax.files import atomic_path
from maxid_jax.loading import load
from maxid_jax.margins.result import reduced_levels
from maxid_jax.notes import kind_of
from maxid_jax.plots import style
from maxid_jax.plots.losses import loss_curves
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.workflows.commands.event_catalogue import other_sites_and_margins

# To catch the first damage, levels may be exceeded so many times as often as the default ones. Beyond that, events
# would run into each other.
_MOST_LOWERED = 4


def write_losses(
    result: Path,
    out: Path,
    simulation: Mapping[str, Any],
    *,
    exposure: Path,
    damage: Path,
    max_distance: float | None,
    periods: Sequence[float] | None,
    confidence: float,
    climada: Path | None,
    oasis: Path | None,
) -> ReportSection:
    """`simulation` has the flags that were given for the event set, unless `result` is one."""
    reduced_levels(periods or 2.0, 1.0)
    source, options = load(result), dict(simulation)
    if isinstance(source, EventSet):
        for name in options:
            raise InputError(f"{result} is an event set already, so --{name.replace('_', '-')} has no use.")
        sites, unit = source.sites, source.unit
    else:
        options |= other_sites_and_margins(source, result, options.get("sites"), options.get("margins"))
        models = ModelSet.of(source, options["sites"], options["margins"])
        sites, unit = models.sites, models.unit
    if unit == "1":
        raise InputError(f"{result} has no margins, so its events have no intensity for a damage curve.")
    # The tables are checked before the long work.
    portfolio = Portfolio.read(exposure, damage, sites, unit, max_distance)
    events = source if isinstance(source, EventSet) else _events_for(source, portfolio, out, options)
    if climada is not None:
        events.to_climada(climada)
    if oasis is not None:
        events.to_oasis(oasis)
    losses = events.losses(portfolio, periods, confidence=confidence)
    _write_tables(losses, out)
    heading, table, lines = losses._text()
    failed = [Box("failed", note) for note in losses.notes if kind_of(note) == "failed_check"]
    facts = f"{len(events):,} events strike a total value of {portfolio.values.sum():,.6g}. {events.definition}"
    return ReportSection(
        "Losses",
        [*lines[:2], facts],
        tables={heading: table.iloc[:, :2].reset_index()},
        boxes=failed,
        remarks=[note for note in losses.notes if kind_of(note) != "failed_check"],
    )


def _events_for(source: Any, portfolio: Portfolio, out: Path, options: dict[str, Any]) -> EventSet:
    """Unless the user defines events, they start no later than the damage does, as far as that leaves them separate."""
    if not options.keys() & {"level", "u", "at_least"}:
        given = (options.get(name) for name in ("sites", "margins", "time", "time_covariates", "blocks_per_year"))
        planner = Planner(source, *given, True)  # type: ignore[call-arg, arg-type]
        trigger = planner.trigger(1, options.get("separation"), options.get("max_duration"))
        if (usual := planner.levels(trigger)) is not None:
            lowest = planner.climate.quantile(min(_MOST_LOWERED * default_chance(planner.models, 1), 0.5))
            harmless = np.full(len(lowest), portfolio.harmless(planner.climate.minima))
            options["level"] = np.median([lowest, harmless, usual.table.to_numpy()[0]], axis=0)[None]
    path = out / "events.nc" if find_spec("netCDF4") and find_spec("xarray") else None
    return simulate_events(jax.random.key(options.pop("seed", 0)), source, path=path, overwrite=True, **options)


def _write_tables(losses: Losses, out: Path) -> None:
    failed = any(kind_of(note) == "failed_check" for note in losses.notes)
    tables = {
        "losses": losses.reset_index(),
        "average-annual-loss": losses.average.to_frame().T,
        "by-event": losses.by_event.reset_index(),
        "by-year": losses.by_year.reset_index(),
        "observed": losses.observed.reset_index(),
    }
    for name, table in tables.items():
        write_csv(table.assign(model_check="failed") if failed else table, out / f"{name}.csv")
    with style.without_pyplot(), atomic_path(out / "losses.png") as temporary:
        loss_curves(losses).figure.savefig(temporary, dpi=150)  # type: ignore[union-attr]
