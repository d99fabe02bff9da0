"""The NetCDF file of a catalogue or of a simulated record.

All its space is claimed when it is made. Later writes then change only values, never the file's structure, so a
process that is killed leaves a file that can be continued.
"""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError
from maxid_jax.files import atomic_path
from maxid_jax.risk.catalogue_format import (
    attributes_of,
    file_attributes,
    is_ours,
    libraries,
    open_netcdf,
    site_coordinates,
    write_cf,
)
from maxid_jax.saving import Fields
from maxid_jax.simulation.sources import ModelSet

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

FORMAT = "maxid_jax.catalogue"


class CatalogueFile:
    def __init__(self, path: Path, identity: str, overwrite: bool, name: str = FORMAT) -> None:
        self.xarray, self.format = libraries()[1], name
        self.path, self.partial, self.identity = path, _partial(path), identity
        self.complete = is_ours(path, name, identity, overwrite)
        self.begun = not self.complete and is_ours(self.partial, name, identity, overwrite)

    @contextmanager
    def opened(
        self, models: ModelSet, rows: Mapping[str, tuple], title: str, notes: Sequence[str], fields: Fields
    ) -> Iterator[np.ndarray]:
        """Gives which rows are written. If the block ends without an error, the file gets its final name.

        `rows` are the coordinates along the rows, as xarray takes them. The first names their dimension.
        """
        self.models, zeros = models, pd.Series(0.0, models.sites.labels)
        if models.grid:
            shape = models.grid.array(zeros)
        else:
            shape = self.xarray.DataArray(zeros.to_numpy(), site_coordinates(models.sites), ("site",))
        self.name = "u" if models.margins is None else str(shape.name or "value")
        shape.attrs["long_name"] = f"simulated {'uniform value' if models.margins is None else self.name}"
        shape.attrs |= {"units": models.unit} if models.unit else {}
        if not self.begun:
            header = self.xarray.Dataset(coords=shape.coords).assign_coords(rows)
            own = {"identity": self.identity, "variable": self.name}
            header.attrs = file_attributes(self.format, title, notes, own | fields)
            # Single precision would round the highest uniform values to 1.
            self._create(header, next(iter(rows)), shape, np.dtype("f8" if models.margins is None else "f4"))
        with open_netcdf(self.partial, "a") as self.dataset:
            yield np.asarray(self.dataset["written"][:]) == 1
        self.partial.replace(self.path)

    def write(self, rows: range, frame: pd.DataFrame) -> None:
        """The values first, and then the mark that they are there."""
        for name, part in ((self.name, laid_out(self.models, frame)), ("written", 1)):
            self.dataset[name][rows.start : rows.stop] = part
            self.dataset.sync()

    def _create(self, header: "Dataset", along: str, shape: "DataArray", kind: np.dtype) -> None:
        with atomic_path(self.partial) as temporary:
            needed, free = header.sizes[along] * shape.size * kind.itemsize, shutil.disk_usage(temporary.parent).free
            if needed > free:
                raise InputError(f"The file needs {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB free.")
            write_cf(header, temporary)
            with open_netcdf(temporary, "a") as dataset:
                for name in map(str, shape.dims):
                    if name not in dataset.dimensions:
                        dataset.createDimension(name, shape.sizes[name])
                dims = (along, *map(str, shape.dims))
                values = dataset.createVariable(self.name, kind, dims, contiguous=True, fill_value=np.nan)
                values.setncatts(shape.attrs)
                if others := " ".join(str(name) for name in header.coords if name not in header.dims):
                    values.coordinates = others
                    dataset.delncattr("coordinates")
                written = dataset.createVariable("written", np.int8, dims[:1], contiguous=True, fill_value=False)
                written.long_name = "whether the values have been written"
                values[0], written[:] = np.nan, 0


def laid_out(models: ModelSet, frame: pd.DataFrame) -> np.ndarray:
    return np.asarray(models.grid.array(frame.reset_index(drop=True)) if models.grid else frame)


def earlier_identity(path: Path, models: str, chunks: Sequence[range], values: Callable[[int], np.ndarray]) -> str:
    """The identity of this same catalogue as release 0.2 began or finished it at this path; else an empty text.

    That release's digest covers the margins as it saved them, which cannot be repeated. So the first and the last chunk
    that it wrote are drawn again and compared.
    """
    for file in filter(Path.is_file, (path, _partial(path))):
        with suppress(InputError, KeyError, IndexError):
            saved = attributes_of(file, FORMAT)
            if "Conventions" in saved or saved["models"] != models:
                continue
            with open_netcdf(file, "r") as dataset:
                written = np.asarray(dataset["written"][:]) == 1
                done = [number for number, rows in enumerate(chunks) if written[rows].all()]
                old = {at: dataset[saved["variable"]][chunks[at]].filled(np.nan) for at in (done[0], done[-1])}
            pairs = [(stored, values(number)) for number, stored in old.items()]
            if len(written) == chunks[-1].stop and all(
                a.shape == b.shape and np.allclose(a, b, rtol=1e-5, equal_nan=True) for a, b in pairs
            ):
                return saved["identity"]
    return ""


def _partial(path: Path) -> Path:
    return path.with_name(f"{path.stem}.partial.nc")
