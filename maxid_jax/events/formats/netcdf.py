"""An event set's own file, in CF NetCDF; and the finished years that are kept beside it until it is complete."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from maxid_jax.errors import InputError
from maxid_jax.events.contents import EventContents, Footprints, Observed, Shifts, Uncertainty
from maxid_jax.files import atomic_path
from maxid_jax.notes import notes_from_saved, notes_to_saved
from maxid_jax.risk.catalogue_format import (
    attributes_of,
    file_attributes,
    is_ours,
    libraries,
    open_netcdf,
    site_coordinates,
    write_cf,
)
from maxid_jax.spatial.sites import Sites

FORMAT = "maxid_jax.events"
_FLAGS = ("blocks", "triggered", "minima")


def write_events(events: EventContents, path: Path) -> None:
    found, unit = events.found, {"units": events.unit} if events.unit else {}
    days = {"units": "days since 0001-01-01", "calendar": events.calendar or "proleptic_gregorian"}

    def variable(dims: str, values: Any, text: str, **more: str) -> tuple:
        values = np.asarray(values)
        return (
            dims.split(),
            values.astype(np.int32) if values.dtype.kind == "i" else values,
            {"long_name": text, **more},
        )

    variables = {
        "intensity": variable("event site", found.values, "peak at the site during the event", **unit),
        "year": variable("event", found.year, "simulated year in which the event starts, from 1"),
        "start": variable("event", found.start, "first time step of the event", **days),
        "end": variable("event", found.end, "last time step of the event", **days),
        "frequency": variable("event", np.full(len(events), 1 / events.years), "annual frequency", units="year-1"),
        "strength": variable("event", found.strength, "log of the event's rarity over that of the trigger", units="1"),
    }
    own = {"years": events.years, "definition": events.definition, "identity": events.identity}
    own |= {name: int(getattr(events, name)) for name in _FLAGS} | {
        "note_list": json.dumps(notes_to_saved(events.notes))
    }
    if (seen := events.observed) is not None:
        own["observed_years"] = seen.years
        variables["observed_year"] = variable("observed_event", seen.year, "complete year of the record, from 1")
        variables["observed_intensity"] = variable("observed_event site", seen.values, "peak in the record", **unit)
    if (draws := events.uncertainty) is not None:
        variables["member_of_draw"] = variable("draw", draws.member_of_draw, "the draw's place among the models")
        variables["draw_of_year"] = variable("simulated_year", draws.draw_of_year, "draw of the year's dependence")
        if (shifts := draws.shifts) is not None:
            variables["knot_value"] = variable("knot site", shifts.knots, "value under the fitted margins", **unit)
            variables["knot_move"] = variable("draw knot site", shifts.moves, "its change under the draw's margins")
            variables["resolution"] = variable("site", shifts.resolution, "step in which values are recorded, or 0")
    numbers = variable("event", np.arange(1, len(events) + 1), "number of the event")
    dataset = libraries()[1].Dataset(variables, {"event": numbers, **site_coordinates(events.sites)})
    dataset.attrs = file_attributes(FORMAT, "Simulated events", events.notes, own)
    with atomic_path(path) as temporary:
        write_cf(dataset, temporary, compressed=list(variables))


def read_events(path: Path) -> EventContents:
    saved = attributes_of(path, FORMAT)
    with open_netcdf(path, "r") as file:
        file.set_auto_mask(False)
        try:
            return _from_file(file, saved)
        except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(f"The file is damaged ({type(error).__name__}: {error}).") from error


def _from_file(file: Any, saved: dict[str, Any]) -> EventContents:
    def read(*names: str) -> list[Any]:
        return [file[name][:] for name in names]

    if "lon" in file.variables:
        sites = Sites.from_lonlat(*read("lon", "lat", "site"))
    else:
        sites = Sites.from_xy(np.transpose(read(*(axis for axis in "xyz" if axis in file.variables))), *read("site"))
    year, *others = read("year", "start", "end", "strength", "intensity")
    if len(year) and not 1 <= year.min() <= year.max() <= saved["years"]:
        raise ValueError("an event lies outside the simulated years")
    observed = uncertainty = None
    if "observed_years" in saved:
        observed = Observed(saved["observed_years"], *read("observed_year", "observed_intensity"))
    if "draw_of_year" in file.variables:
        shifts = Shifts(*read("knot_value", "knot_move", "resolution")) if "knot_value" in file.variables else None
        uncertainty = Uncertainty(file["member_of_draw"][:], file["draw_of_year"][:], shifts)
    return EventContents(
        found=Footprints(year.astype(np.intp), *others),
        years=saved["years"],
        sites=sites,
        definition=saved["definition"],
        unit=getattr(file["intensity"], "units", None),
        calendar=None if file["start"].calendar == "proleptic_gregorian" else file["start"].calendar,
        notes=notes_from_saved(json.loads(saved["note_list"])),
        observed=observed,
        uncertainty=uncertainty,
        identity=saved["identity"],
        **{name: bool(saved[name]) for name in _FLAGS},
    )


class FinishedYears:
    """The number of events is not known beforehand, so each finished chunk has a file of its own in a folder."""

    def __init__(self, path: Path, identity: str, overwrite: bool) -> None:
        libraries()
        self.path, self.complete = path, is_ours(path, FORMAT, identity, overwrite)
        # Its name keeps apart the chunks of different event sets.
        self.folder = path.with_name(f"{path.stem}.partial-{identity[:12]}")

    def finished(self, first_years: Iterable[int]) -> dict[int, Footprints]:
        self.folder.mkdir(parents=True, exist_ok=True)
        parts = {}
        for first in first_years:
            try:
                with np.load(self.folder / f"{first}.npz") as saved:
                    parts[first] = Footprints(*(saved[name] for name in Footprints._fields))
            except (OSError, ValueError, KeyError, EOFError, BadZipFile):
                continue
        return parts

    def keep(self, first_year: int, part: Footprints) -> None:
        with atomic_path(self.folder / f"{first_year}.npz") as temporary:
            np.savez(temporary, **part._asdict())

    def finish(self, events: EventContents) -> None:
        write_events(events, self.path)
        shutil.rmtree(self.folder, ignore_errors=True)
