"""The hazard's tables of a model in the OASIS loss modelling framework."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.events.contents import EventContents
from maxid_jax.files import atomic_path, write_text


def write_oasis(events: EventContents, folder: Path, bins: int | ArrayLike, peril: str) -> None:
    if not len(events):
        raise InputError("There are no events to write.")
    edges, centres = _bins(events, bins)
    numbers, areas = np.arange(1, len(events) + 1), np.arange(1, len(events.sites) + 1)
    year, month, day = events.start_days()
    places = {name: values for name, values in events.sites.variables.items() if name not in events.sites.covariates}
    tables = {
        "events_p": {"event_id": numbers},
        "occurrence_lt": {
            "event_id": numbers,
            "period_no": events.found.year,
            "occ_year": year,
            "occ_month": month,
            "occ_day": day,
        },
        "intensity_bin_dict": {
            "bin_index": np.arange(1, len(edges)),
            "bin_from": edges[:-1],
            "bin_to": edges[1:],
            "interpolation": centres,
        },
        "areaperil_dict": {"areaperil_id": areas, "peril_id": peril, "site": events.sites.labels, **places},
    }
    for name, columns in tables.items():
        write_text(folder / f"{name}.csv", pd.DataFrame(columns).to_csv(index=False, lineterminator="\n"))
    with atomic_path(folder / "footprint.csv") as temporary, temporary.open("w", newline="") as file:
        file.write("event_id,areaperil_id,intensity_bin_id,probability\n")
        for first, part in events.in_parts():
            found = np.maximum(np.searchsorted(edges, part.ravel()), 1)
            rows = {
                "event": np.repeat(numbers[first : first + len(part)], len(areas)),
                "area": np.tile(areas, len(part)),
            }
            table = pd.DataFrame({**rows, "bin": found, "probability": 1})
            table.to_csv(file, header=False, index=False, lineterminator="\n")
    # The tables have no place for a remark, and the converters need these two numbers.
    lines = [
        events.definition,
        f"Periods (years): {events.years}",
        f"Intensity bins: {len(centres)}",
        f"Unit of intensity: {events.unit or 'that of the data'}",
        *(f"Note: {note}" for note in events.notes),
    ]
    write_text(folder / "README.txt", "\n".join(lines) + "\n")


def _bins(events: EventContents, bins: int | ArrayLike) -> tuple[Floats, Floats]:
    """The edges, and the intensity that stands for each bin."""
    most = 0 if np.ndim(bins) else positive_integer("bins", bins)  # type: ignore[arg-type]
    distinct, low, high = np.zeros(0), np.inf, -np.inf
    for _, part in events.in_parts():
        low, high = min(low, part.min()), max(high, part.max())
        distinct = np.union1d(distinct, part) if len(distinct) <= most else distinct
    if len(distinct) <= most:
        gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
        return np.append(distinct - np.append(gaps[0], gaps)[: len(distinct)] / 2, high + gaps[-1] / 2), distinct
    edges = np.linspace(low, high, most + 1) if most else np.asarray(bins, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or not np.isfinite(edges).all():
        raise InputError("bins must be a number of bins, or their finite edges in ascending order.")
    if edges[0] > low or edges[-1] < high:
        raise InputError(f"The bins run from {edges[0]:g} to {edges[-1]:g}, and the events from {low:g} to {high:g}.")
    return edges, (edges[:-1] + edges[1:]) / 2
