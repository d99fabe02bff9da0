"""Tables that come as objects with types of their own: DataFrames, Parquet files and R's data files."""

import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.data.options import NoValuesError, Options, option, require_size
from maxid_jax.data.text.bulk import cells_of
from maxid_jax.data.text.cells import as_text, collect, tidy_all
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.header import SUMMARY, find_columns
from maxid_jax.errors import InputError, list_some, needs_extra
from maxid_jax.frames.headings import role


def frame_columns(frame: pd.DataFrame, name: str, options: Options, *, plain: bool = False) -> Columns:
    """A DataFrame's columns, after its index unless that only numbers the rows. A `plain` one is sure of its header."""
    if frame.empty:
        raise NoValuesError(f"{name} is empty.")
    require_size(frame.size, name)
    index = frame.index
    numbered = index.dtype.kind in "iu" and index.name is None and (index.min() < 1000 or _counts(index))
    levels = [] if numbered else [index.get_level_values(level) for level in range(index.nlevels)]
    names = [as_text(level.name) or "date" * (level.dtype.kind == "M") for level in levels]
    same, texts = tidy_all(np.array([*names, *map(as_text, frame.columns)], dtype=object))
    headings = texts[same].tolist()
    parts = [*(level.to_frame(index=False) for level in levels), frame.reset_index(drop=True)]
    flat = pd.concat(parts, axis=1, ignore_index=True)
    as_read = not any(kind.kind in "fiuM" for kind in flat.dtypes) or SUMMARY.fullmatch(as_text(flat.iat[-1, 0]))
    if (
        as_read and not plain
    ) or options.header_line is not None:  # text straight from a file may still have its titles and totals
        rows = [headings, *([as_text(value) for value in row] for row in flat.itertuples(index=False, name=None))]
        return find_columns(collect(name, enumerate(rows, 1), None), options.header_line)
    labels = [column for column, heading in enumerate(headings) if role(heading) in ("site", "name")]
    table = Columns(name, headings, *cells_of(flat, labels), np.arange(len(flat)) + 2)
    if isinstance(unit := frame.attrs.get("units"), str):
        table = replace(table, units=dict.fromkeys(headings, unit))
    return table.keep_columns([at for at, heading in enumerate(headings) if heading or table.filled(at).any()])


def _counts(index: pd.Index) -> bool:
    """Whether these are the row numbers that a filter has left, since they cannot be years or dates."""
    return index.max() >= 3000 and index.min() < 100_000


def parquet_columns(data: bytes, name: str, options: Options) -> Columns:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise needs_extra("Parquet files") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        require_size(sum(group.column(at).num_values for group in groups for at in range(group.num_columns)), name)
        return frame_columns(file.read().to_pandas(date_as_object=False), name, options)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet: {error}") from None


def r_columns(data: bytes, name: str, options: Options) -> Iterator[Columns]:
    """The data frame, matrix or zoo series in an .rds or .RData file. No R code is run."""
    try:
        import rdata
    except ImportError:
        raise needs_extra("R's data files") from None
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times, "zoo": _r_series}
    try:
        with warnings.catch_warnings(action="ignore"):  # about classes such as tibbles, which are data frames too
            stored = rdata.conversion.convert(rdata.parser.parse_data(data), classes)
    except Exception as error:  # rdata passes on whatever a damaged file makes its parser raise
        raise InputError(f"{name} cannot be read as R data ({error}). Save the table with write.csv.") from None
    objects = stored if isinstance(stored, Mapping) else {"": stored}
    tables = {str(key): one for key, one in objects.items() if len(getattr(one, "shape", ())) == 2}
    if options.sheet is not None or len(tables) != 1:
        if options.sheet not in tables:
            advice = f"Choose one with {option('sheet')}" if len(tables) > 1 else "Save one data frame or matrix"
            raise InputError(f"{name} holds the tables: {list_some(tables, 20) or 'none'}. {advice}.")
        tables = {options.sheet: tables[options.sheet]}
    for table in tables.values():
        frame = _r_frame(table)
        if pd.Series(frame.index.astype(str)).str.fullmatch(r"\d+").all():  # row names are text in R
            frame = frame.set_axis(frame.index.astype(np.int64))
        yield frame_columns(frame, name, replace(options, sheet=None))


def _r_frame(table: pd.DataFrame | np.ndarray) -> pd.DataFrame:
    if hasattr(table, "to_pandas"):
        return table.to_pandas().rename_axis(index=None, columns=None)
    return pd.DataFrame(table)


def _r_dates(days: np.ndarray, _: Mapping[str, np.ndarray]) -> np.ndarray:
    return _r_times(86400 * np.ma.filled(np.ma.asarray(days, float), np.nan), {})


def _r_times(seconds: np.ndarray, attributes: Mapping[str, np.ndarray]) -> np.ndarray:
    """By the clock of their own time zone, as R prints them."""
    times = pd.to_datetime(np.ma.filled(np.ma.asarray(seconds, float), np.nan), unit="s", utc=True)
    return times.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None).to_numpy()


def _r_series(values: np.ndarray, attributes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    index = np.asarray(attributes["index"])
    if "xts" in attributes["class"]:  # always seconds, in a time zone that is lost here
        index = _r_times(index, {})
        if (index != index.astype("M8[D]")).any():
            raise ValueError("an xts series with times of day")
    return _r_frame(values).set_axis(index)
