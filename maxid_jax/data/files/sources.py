"""From paths, patterns, folders and archives to the bytes of the files in them."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, NamedTuple, TypeAlias

from maxid_jax.data import options as limits
from maxid_jax.data.options import warn
from maxid_jax.errors import InputError, list_some
from maxid_jax.files import PathLike
from maxid_jax.frames.headings import natural_order

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import xarray as xr

Source: TypeAlias = "PathLike | IO[str] | IO[bytes] | pd.DataFrame | pl.DataFrame | xr.DataArray | xr.Dataset"
Sources: TypeAlias = "Source | Sequence[Source]"
Sieve: TypeAlias = Callable[[bytes], re.Pattern[bytes] | None]

NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MOST_SIFTED = 4  # times the limit on a file's size
_DATA_FILE = re.compile(
    r"\.(txt|csv|tsv|dat|xlsx?|dly|rdb|day|mon|nc4?|parquet|pq|rds|rdata|rda|zip|gri?b2?|gz|bz2|xz)$"
    r"|(^|[/\\])(wrf(out|xtrm)_d\d\d[^./\\]*|[^/\\]+-[^./\\]+-[a-z]{3}-\w+)$",  # WRF and GESLA use no extension
    re.IGNORECASE,
)
_NOT_DATA = re.compile(r"^(\.|~\$|readme|licen[cs]e)|\.(pdf|html?|md|(geo)?json|xml|png|jpe?g|docx?|toml|py|r)$", re.I)
_PACKED = (
    (re.compile(rb"\x1f\x8b"), gzip.open),
    (re.compile(rb"BZh\d1AY"), bz2.open),
    (re.compile(rb"\xfd7zXZ"), lzma.open),
)
_OTHER_FORMATS = {
    rb"(?s)GRIB...[\x01\x02]|.{0,120}?\nGRIB...[\x01\x02]": (
        "GRIB",
        "Download it as NetCDF, or open it with xarray.open_dataset(path, engine='cfgrib') and give that",
    ),
    rb"BUFR": ("BUFR", "Convert it to a table with pdbufr"),
    rb"II[*+]\x00|MM\x00[*+]": ("GeoTIFF", "Open it with rioxarray, give it a dimension of time, and give that"),
    rb"\x0e\x03\x13\x01": ("HDF4", "Convert it to NetCDF"),
    rb"ARROW1|FEA1": ("Feather", "Give the result of pandas.read_feather, or save it as Parquet"),
    rb"MATLAB \d": ("MATLAB", "Save the table with writetable"),
    rb"SQLite format": ("SQLite or GeoPackage", "Export the table as CSV"),
    rb"<stata_dta>|\$FL[23]@": ("Stata or SPSS", "Export the table as CSV"),
    rb"\x80[\x02-\x05]": ("pickle", "Opening one can run code, so save the table as Parquet or CSV"),
    rb"%PDF": ("PDF", "Save the table as CSV"),
    rb"\x00\x00\x27\x0a": ("shapefile", "Export its table, with the coordinates, as CSV"),
    rb"(?s)7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": (
        "tar, 7z, rar or zstd",
        "Unpack it, and give the folder",
    ),
}


class File(NamedTuple):
    """`data` is None for a NetCDF file on disk. A file is `found` if it came from a folder, pattern or archive."""

    name: str
    data: bytes | None
    found: bool = False

    @property
    def basename(self) -> str:
        return PurePath(
            self.name.partition(" in ")[0] if self.found and ".zip" in self.name.lower() else self.name
        ).name


def data_files(source: PathLike) -> list[Path]:
    """The files that a path stands for: itself, those of a folder, or those that match a pattern such as `*.csv`."""
    path = Path(source).expanduser()
    if os.path.isdir(path):  # noqa: PTH112 (it allows a name that is too long)
        if any((path / mark).exists() for mark in (".zgroup", "zarr.json")):
            raise InputError(f"{path} is a Zarr store. Open it with xarray.open_zarr, and give that.")
        files = [one for one in path.iterdir() if one.is_file()]
        if not any(_DATA_FILE.search(one.name) for one in files):
            files += [one for one in path.glob("*/*") if one.is_file()]
        return list(map(Path, _holding_data(list(map(str, files)), f"Cannot open {path}: the folder")))
    if os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    matches = [one for one in glob.glob(str(path), recursive=True) if Path(one).is_file()]  # noqa: PTH207
    if not matches:
        raise InputError(f"Cannot open {os.fsdecode(source)[:300]}: no file matches.")
    return [Path(one) for one in sorted(matches, key=natural_order) if not _NOT_DATA.search(Path(one).name)]


def _holding_data(names: list[str], container: str) -> list[str]:
    names = sorted((name for name in names if not _NOT_DATA.search(PurePath(name).name)), key=natural_order)
    kept = [name for name in names if _DATA_FILE.search(name)]
    if not kept:
        raise InputError(f"{container} holds no file of data, such as one ending in .csv, .txt, .xlsx or .nc.")
    if others := [PurePath(name).name for name in names if not _DATA_FILE.search(name)]:
        warn(f"Files of unknown kinds are left out: {list_some(others)}. If they hold data, name them one by one.")
    return kept


def contents(source: object, sieve: Sieve) -> Iterator[File]:
    """Each file of a source, unpacked. Of one that is too large, `sieve` may pick the lines that are needed."""
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the input"))
        yield from _unpacked(File(name, _read(source, name, sieve)), sieve)  # type: ignore[arg-type]
        return
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"Expected a path, an open file, a DataFrame or an xarray object; got a {kind}.")
    for path in data_files(source):
        found = path != Path(source).expanduser()
        name = str(path) if found else os.fsdecode(source)
        try:
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                if size and file.peek(4).startswith(NETCDF_MARKS):
                    data = None
                elif 0 < size <= limits.MAX_BYTES:
                    data = file.read(size)
                else:
                    _require_bytes(size // _MOST_SIFTED if size and sieve(file.peek(1000)[:1000]) else size, name)
                    data = _read(file, name, sieve)
        except OSError as error:
            raise InputError(f"Cannot open {name[:300]}: {error.strerror}.") from None
        yield from _unpacked(File(name, data, found), sieve)


def _unpacked(file: File, sieve: Sieve, depth: int = 0) -> Iterator[File]:
    name, data, _ = file
    if data is None:
        yield file
        return
    opener = next((opener for mark, opener in _PACKED if mark.match(data)), None)
    zipped = data.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not (opener or zipped):
        for mark, (kind, way_round) in _OTHER_FORMATS.items():
            if re.match(mark, data[:300]):
                raise InputError(f"{name} is a {kind} file, which is not read. {way_round}.")
        yield file
        return
    if depth > 1:
        raise InputError(f"{name} is an archive within archives. Unpack it first.")
    try:
        inner = [file._replace(data=_read(opener(io.BytesIO(data)), name, sieve))] if opener else _members(data, name)
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{name} is a damaged or locked archive: {error}.") from None
    size = 0
    for one in (member for packed in inner for member in _unpacked(packed, sieve, depth + 1)) if inner else [file]:
        size += len(one.data or b"")
        _require_bytes(size, name)
        yield one


def _members(data: bytes, name: str) -> list[File]:
    """None for a workbook, which is a zip file too."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _require_bytes(sum(member.file_size for member in archive.infolist()), name)
        if "[Content_Types].xml" in archive.namelist():
            return []
        members = _holding_data([member for member in archive.namelist() if not member.endswith("/")], name)
        return [File(f"{member} in {name}", archive.read(member), found=True) for member in members]


def _read(file: IO[str] | IO[bytes] | io.BufferedIOBase, name: str, sieve: Sieve) -> bytes:
    whole, size, wanted, unfinished = io.BytesIO(), 0, None, b""
    while part := file.read(2**24):
        data = part.encode() if isinstance(part, str) else part
        size += len(data)
        if wanted is None and size > limits.MAX_BYTES and (wanted := sieve((whole.getvalue() or data)[:1000])):
            data, whole = whole.getvalue() + data, io.BytesIO()
        if wanted is not None:
            data = unfinished + data
            unfinished = data[data.rfind(b"\n") + 1 :][:1000]
            data = b"".join(wanted.findall(data))
        whole.write(data)
        _require_bytes(max(whole.tell(), size // _MOST_SIFTED), name)
    return whole.getvalue() + b"".join(wanted.findall(unfinished + b"\n")) if wanted else whole.getvalue()


def _require_bytes(size: int, name: str) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"{name} is over the limit of {limits.MAX_BYTES:,} bytes, unpacked. Split it, or use NetCDF.")
