"""CLIMADA's hazard file, as its `Hazard.from_hdf5` reads it.

It is plain HDF5, which netCDF4 can write. The centroids have CLIMADA's first layout, which needs no pickle.
"""

from pathlib import Path
from typing import Any

import numpy as np

from maxid_jax.errors import InputError
from maxid_jax.events.contents import EventContents
from maxid_jax.files import atomic_path
from maxid_jax.risk.catalogue_format import libraries

# Python's dates, which CLIMADA uses, end with this year. Later ones start again from 1.
_LAST_YEAR = 9999


def write_climada(events: EventContents, path: Path, haz_type: str) -> None:
    if events.sites.lonlat is None:
        raise InputError("CLIMADA needs longitudes and latitudes, and these sites have x and y.")
    if not len(events):
        raise InputError("There are no events to write.")
    count, size = len(events), len(events.sites)
    year, month, day = events.start_days()
    months = (12 * ((year - 1) % _LAST_YEAR + 1 - 1970) + month - 1).astype("M8[M]")
    ordinal = (months.astype("M8[D]") - np.datetime64("0001-01-01")).astype(np.int64) + day
    names = [f"year {year} event {number}" for number, year in enumerate(events.found.year.tolist(), 1)]
    with atomic_path(path) as temporary, libraries()[0].Dataset(temporary, "w") as file:
        file.setncatts({"definition": events.definition, "notes": " ".join(events.notes), "years": events.years})
        lengths = {"one": 1, "event": count, "site": size, "row_end": count + 1, "value": count * size}
        for name, length in lengths.items():
            file.createDimension(name, length)

        def write(group: Any, name: str, along: str, values: Any) -> None:
            values = np.asarray(values)
            kind, values = (str, values.astype(object)) if values.dtype.kind == "U" else (values.dtype, values)
            group.createVariable(name, kind, (along,))[:] = values

        for name, text in {"haz_type": haz_type, "units": events.unit or "", "frequency_unit": "1/year"}.items():
            write(file, name, "one", [str(text)])
        write(file, "event_id", "event", np.arange(1, count + 1))
        write(file, "event_name", "event", names)
        write(file, "frequency", "event", np.full(count, 1 / events.years))
        write(file, "date", "event", ordinal)
        write(file, "orig", "event", np.zeros(count, np.int8))
        centroids = file.createGroup("centroids")
        write(centroids, "lon", "site", events.sites.lonlat[:, 0])
        write(centroids, "lat", "site", events.sites.lonlat[:, 1])

        # A matrix of compressed sparse rows, in which every value is stored.
        matrix = file.createGroup("intensity")
        matrix.setncattr("shape", np.array([count, size]))
        write(matrix, "indptr", "row_end", np.arange(count + 1) * size)
        packed = {"dimensions": ("value",), "zlib": True, "complevel": 1}
        data, indices = matrix.createVariable("data", "f8", **packed), matrix.createVariable("indices", "i4", **packed)
        for first, part in events.in_parts():
            own = slice(first * size, first * size + part.size)
            data[own], indices[own] = part.ravel(), np.tile(np.arange(size), len(part))
