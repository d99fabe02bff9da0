"""What the NetCDF files of catalogues, records and event sets share: CF conventions, and a digest of the inputs."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

import maxid_jax
from maxid_jax.errors import InputError
from maxid_jax.frames.headings import role
from maxid_jax.notes import Note
from maxid_jax.saving import Fields, opened, plain, sealed
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from netCDF4 import Dataset as NetCDF
    from xarray import Dataset

_DESCRIPTIONS = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
}


def libraries() -> tuple[Any, Any]:
    """netCDF4 and xarray."""
    try:
        import netCDF4
        import xarray
    except ImportError:
        raise InputError("NetCDF files need the io extra: pip install 'maxid-jax[io]'.") from None
    return netCDF4, xarray


def site_coordinates(sites: Sites) -> dict[str, tuple]:
    """Along the dimension `site`, as xarray takes them."""
    axes = ("xyz", sites.coords.T) if sites.lonlat is None else (("lon", "lat"), sites.lonlat.T)
    places = {name: ("site", values) for name, values in zip(*axes, strict=False)}
    return {"site": ("site", np.array(sites.labels, dtype=object), {"long_name": "name of the site"}), **places}


def file_attributes(name: str, title: str, notes: Sequence[str], fields: Fields) -> Fields:
    history = f"Simulated by maxid_jax {maxid_jax.__version__}"
    described = {"Conventions": "CF-1.11", "title": title, "history": history}
    return described | sealed(name, fields | {"notes": " ".join(notes)})


def write_cf(dataset: "Dataset", path: Path, compressed: Sequence[str] = ()) -> None:
    """With a name for each variable, units for degrees, and no fill value for a coordinate."""
    dataset = dataset.copy()
    encoding: dict[Any, Fields] = {}
    for name, variable in dataset.variables.items():
        # On a rotated grid the degrees have other units and standard names, which are kept.
        known = {} if "units" in variable.attrs else _DESCRIPTIONS.get(str(role(str(name))), {})
        if variable.attrs.get("units") in ("degrees_east", "degrees_north"):
            known = _DESCRIPTIONS["lon" if variable.attrs["units"] == "degrees_east" else "lat"]
        variable.attrs = {"long_name": str(name).replace("_", " "), **known, **variable.attrs}
        if variable.dtype.kind == "f" and (name in dataset.coords or not np.isnan(variable.values).any()):
            encoding[name] = {"_FillValue": None}
        # CF wants numbers in a variable that has its dimension's name, unless it is an array of characters.
        if name == "site":
            encoding[name] = {"dtype": "S1"}
        if name in compressed and variable.size:
            encoding[name] = encoding.get(name, {}) | {"zlib": True, "complevel": 1, "shuffle": True}
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


def open_netcdf(path: Path, mode: Literal["r", "a"]) -> "NetCDF":
    try:
        return libraries()[0].Dataset(path, mode)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: is another run writing it? ({error})") from None


def attributes_of(path: Path, name: str) -> Fields:
    """Those of a file of this format."""
    with open_netcdf(path, "r") as dataset:
        attributes = {key: dataset.getncattr(key) for key in dataset.ncattrs()}
    return opened(name, {key: one.item() if isinstance(one, np.generic) else one for key, one in attributes.items()})


def is_ours(path: Path, name: str, identity: str, overwrite: bool) -> bool:
    """Whether this very simulation is there. Any other file is an error, unless it may be overwritten."""
    if not path.exists():
        return False
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / 'simulated.nc'}.")
    try:
        if attributes_of(path, name)["identity"] == identity:
            return True
        reason = "It is a simulation of another model, key or length, or of other sites or margins."
    except (InputError, KeyError) as error:
        reason = str(error)
    if not overwrite:
        text = f"{path} exists, and is left as it is. {reason} Choose another path, or use "
        raise InputError(Note("exists", text + "{overwrite}.", overwrite=True))
    return False


def identity_of(*parts: object) -> str:
    """A digest of all that decides the values."""

    def text(part: object) -> str:
        if isinstance(part, Mapping):
            return json.dumps({str(name): text(one) for name, one in part.items()})
        if isinstance(part, pd.Index | pd.Series | pd.DataFrame):
            return pd.DataFrame(part).to_csv()
        return json.dumps(plain(part), default=str)

    return hashlib.sha256("\n".join(map(text, parts)).encode()).hexdigest()
