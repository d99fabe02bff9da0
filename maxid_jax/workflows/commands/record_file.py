"""A long simulated record in a file, a few years at a time."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple, cast
from warnings import catch_warnings

import jax
import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.events.contents import first_days
from maxid_jax.events.seasons import Steps
from maxid_jax.files import atomic_path
from maxid_jax.inference.parallel import check_placement, run_tasks
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note, kind_of, warn
from maxid_jax.progress import Progress, Report, reporting
from maxid_jax.risk.catalogue_file import CatalogueFile
from maxid_jax.risk.catalogue_format import identity_of
from maxid_jax.simulation.simulate import seed_of
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.records import FIRST_YEAR, Setting, simulate_record
from maxid_jax.temporal.result import SpaceTime

FORMAT = "maxid_jax.record"
_VALUES_IN_A_CHUNK, _MOST_ROWS = 1 << 21, 50_000_000


class _Years(NamedTuple):
    space_time: SpaceTime
    sites: Sites
    margins: Margins | None
    climate: int
    seed: list[int]
    years: range
    rows: range


def write_record(
    key: Array,
    source: Source,
    years: int,
    path: Path,
    *,
    sites: Sites | None,
    margins: Margins | None,
    time: float | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
) -> Path:
    """CSV if the path says so. Otherwise NetCDF, which like a catalogue goes on after an interruption."""
    check_placement(workers, scheduler)
    setting, seed = Setting(source, sites, margins, time, None, progress), seed_of(key)
    clock, notes = setting.clock, list(setting.doubts)
    if years * (per_year := int(clock.years(FIRST_YEAR)[1].sum())) > _MOST_ROWS:
        raise InputError(f"A record is limited to {_MOST_ROWS // per_year:,} years; got {years:,}. Use --events.")
    if setting.changes:
        notes.append(Note("changing_climate", f"The climate changes, and every year has that of {setting.year}."))
    if setting.margins is None:
        notes.append(Note("uniform_scale", "There are no margins, so the record is on the uniform scale."))
    warn(*notes)
    law = setting.space_time, setting.sites, setting.margins, setting.year, seed
    size, chunks, days, rows = max(_VALUES_IN_A_CHUNK // (per_year * len(setting.sites)), 1), [], [], range(0)
    for first in range(0, years, size):
        own = range(FIRST_YEAR + first, FIRST_YEAR + min(first + size, years))
        days.append(Steps.of_clock(clock, own).start)
        chunks.append(_Years(*law, own, rows := range(rows.stop, rows.stop + len(days[-1]))))

    with reporting(progress, "Simulating a record") as report:
        if path.suffix.lower() == ".csv":
            if workers is not None or scheduler is not None:
                raise InputError("A CSV file is written by one process. For workers, write NetCDF (.nc).")
            return _write_csv(chunks, path, notes, overwrite, report)
        if (file := CatalogueFile(path, identity_of(*law, years), overwrite, FORMAT)).complete:
            return path
        since = {"units": f"days since {FIRST_YEAR}-01-01", "calendar": clock.calendar or "proleptic_gregorian"}
        since |= {} if clock.calendar else {"units_metadata": "leap_seconds: none"}
        times = np.concatenate(days) - first_days(np.array([12 * FIRST_YEAR]), clock.calendar)
        along = {"time": ("time", times, {"standard_name": "time", **since})}
        with file.opened(setting.models, along, "A simulated record", notes, {}) as written:
            waiting = [chunk for chunk in chunks if not written[chunk.rows.start : chunk.rows.stop].all()]
            done = years - sum(len(chunk.years) for chunk in waiting)
            with closing(run_tasks(_simulated, waiting, workers=workers, scheduler=scheduler)) as results:
                for own, rows, table in results:
                    file.write(rows, table)
                    report(done := done + len(own), years)
    return path


def _simulated(chunk: _Years) -> tuple[range, range, pd.DataFrame]:
    dates, in_season, _ = chunk.space_time.clock.years(chunk.years.start, len(chunk.years))
    key = jax.random.key(np.random.default_rng([*chunk.seed, chunk.years.start]).integers(2**62))
    where = {"sites": chunk.sites, "margins": chunk.margins, "time": chunk.climate}
    # The doubts were given once, at the start.
    with catch_warnings(action="ignore", category=MaxidWarning):
        table = simulate_record(key, chunk.space_time, dates[in_season], progress=False, **where)  # type: ignore[arg-type]
    return chunk.years, chunk.rows, cast(pd.DataFrame, table)


def _write_csv(chunks: list[_Years], path: Path, notes: list[Note], overwrite: bool, report: Report) -> Path:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists, and is left as it is. Choose another path, or use --overwrite.")
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"# {' '.join(note.split())}\n" for note in notes if kind_of(note) == "failed_check")
        for done, chunk in enumerate(chunks):
            table = _simulated(chunk)[2].set_axis(list(chunk.sites.labels), axis=1)
            digits = None if chunk.margins is None else "%.7g"
            table.to_csv(file, header=not done, index_label="date", float_format=digits, lineterminator="\n")
            report(done + 1, len(chunks))
    return path
