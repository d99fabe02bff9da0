"""Each table or NetCDF dataset that some sources hold, whatever their formats."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from maxid_jax.data.agencies.catalogue import AGENCIES
from maxid_jax.data.files.netcdf import opened
from maxid_jax.data.files.objects import frame_columns, parquet_columns, r_columns
from maxid_jax.data.files.sources import NETCDF_MARKS, File, Sources, contents
from maxid_jax.data.options import NoValuesError, Options, option
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.cells import from_workbook
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.encodings import as_utf8
from maxid_jax.data.text.header import find_columns
from maxid_jax.errors import InputError
from maxid_jax.frames import columnar_frame
from maxid_jax.frames.dimensions import as_dataset, is_xarray

if TYPE_CHECKING:
    from xarray import Dataset

_BESIDE = re.compile("|".join(f"(?:{agency.beside})" for agency in AGENCIES))
_OF_ANY_TABLE = {"decimal", "header_line", "date_column", "date_order", "date_format", "calendar"}
_OF_SOME_FORMATS = {*_OF_ANY_TABLE, "encoding", "delimiter", "sheet"}


class Arrays(NamedTuple):
    name: str
    data: "Dataset"


def documents(sources: Sources, options: Options) -> Iterator[Columns | Arrays | NoValuesError]:
    """An empty file gives its error, for the caller to judge. An option that no format among them has is refused."""
    listed = sources if isinstance(sources, list | tuple) else [sources]
    if not listed:
        raise InputError("The list of files to read is empty.")
    usable: set[str] = set()

    def sieve(start: bytes) -> re.Pattern[bytes] | None:
        return next(filter(None, (agency.sieve(start, options) for agency in AGENCIES)), None)

    for source in listed:
        frame = source if isinstance(source, pd.DataFrame) else columnar_frame(source)
        if frame is not None:
            usable |= _OF_ANY_TABLE
            yield frame_columns(frame, "the DataFrame", options)
        elif is_xarray(source):
            yield Arrays(f"the {type(source).__name__}", as_dataset(source))
        else:
            for file in contents(source, sieve):
                try:
                    yield from () if file.found and _BESIDE.match(file.basename) else _in_file(file, options, usable)
                except NoValuesError as error:
                    yield error
                except MemoryError:
                    raise InputError(f"{file.name} does not fit in the memory. Split it, or use NetCDF.") from None
    for name in sorted(_OF_SOME_FORMATS - usable):
        if getattr(options, name) is not None:
            raise InputError(f"Data in this format have no use for {option(name)}. Leave it out.")


def _in_file(file: File, options: Options, usable: set[str]) -> Iterator[Columns | Arrays]:
    name, data, _ = file
    if data is None or data.startswith(NETCDF_MARKS):
        with opened(name, data) as dataset:
            yield Arrays(name, dataset)
        return
    usable |= _OF_ANY_TABLE
    if data.startswith(b"PK\x03\x04"):
        usable.add("sheet")
        yield find_columns(from_workbook(data, name, options.sheet), options.header_line)
    elif data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        yield parquet_columns(data, name, options)
    elif re.match(rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n", data):
        usable.add("sheet")
        yield from r_columns(data, name, options)
    else:
        usable |= {"encoding", "delimiter"}
        text = as_utf8(data, name, options.encoding)
        splits = (agency.split(text, name, options) for agency in AGENCIES)
        tables = next((found for found in splits if found is not None), None)
        yield from [split_text(text, name, options)] if tables is None else tables
