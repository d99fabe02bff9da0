"""`maxid simulate`: from a saved result to a dated record, an event set or a catalogue of independent blocks."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from maxid_jax.data.site_lists import read_sites
from maxid_jax.errors import InputError
from maxid_jax.events.simulating import simulate_events
from maxid_jax.loading import load
from maxid_jax.margins.result import Margins
from maxid_jax.risk.catalogue import simulate_catalogue
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.workflows.commands.record_file import write_record


def write_simulation(
    *,
    result: Path,
    out: Path,
    n: int | None,
    years: float | None,
    blocks_per_year: float | None,
    margins: Path | None,
    sites: Path | None,
    time: float | None,
    draws: int | None,
    seed: int,
    event: Mapping[str, Any] | None,
    **work: Any,
) -> Path:
    """The arguments are the command's flags. `event` has those that define an event, if an event set is wanted."""
    if (n is None) == (years is None) or (years is None and blocks_per_year is not None):
        raise InputError("Say how much to draw: either --n blocks, or --years with perhaps --blocks-per-year.")
    source, key = load(result), jax.random.key(seed)
    where = other_sites_and_margins(source, result, sites, margins)
    if event is not None:
        options = {"time": time, "blocks_per_year": blocks_per_year, "draws": draws, **where, **event, **work}
        simulate_events(key, source, _whole(years), path=_netcdf(out), **options)
        return out
    if years is not None and blocks_per_year is None and getattr(source, "space_time", None) is not None:
        if draws is not None:
            raise InputError("A dated record has the estimates. For --draws, use --events, or --n independent rows.")
        return write_record(key, source, _whole(years), out, time=time, **where, **work)
    models = ModelSet.of(source, **where)
    law = models.margins
    if years is not None:
        if not (per_year := blocks_per_year or models.known_blocks_per_year or (law and law.blocks_per_year)):
            raise InputError("--years needs --blocks-per-year: 1 for yearly maxima, or 6 for the months of a winter.")
        n = round(years * per_year)
    if time is None and (models.changes_in_time or (law is not None and law.has_trend)):
        raise InputError("The margins or the dependence change with time. Say when, with --time.")
    return simulate_catalogue(key, models, _netcdf(out), n or 0, times=time, draws=draws, **work)


def other_sites_and_margins(source: Any, path: Path, sites: Path | None, margins: Path | None) -> dict[str, Any]:
    """As keywords, after a check that the source has a model."""
    try:
        ModelSet.of(source)
    except InputError:
        raise InputError(
            f"{path} holds no fitted model. Give analysis.json, or a file from the results' selection/ or fits/."
        ) from None
    law = None if margins is None else load(margins)
    if not isinstance(law, Margins | None):
        raise InputError(
            f"{margins} does not hold the margins of one block size. Give a file from the results' margins/."
        )
    return {"sites": None if sites is None else read_sites(sites), "margins": law}


def _whole(years: float | None) -> int:
    if not years or years % 1:
        raise InputError("Records and event sets need --years, as a whole number of at least 1.")
    return int(years)


def _netcdf(out: Path) -> Path:
    if out.suffix.lower() == ".csv":
        raise InputError(f"Only a dated record can be written as CSV. Give --out {out.with_suffix('.nc')}.")
    return out
