"""Splitting text into columns: the layout from a file's two ends, and the regular rows between them by pandas."""

import csv
import io
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.data.options import Options, require_size
from maxid_jax.data.text.cells import as_text, chosen_delimiter, from_lines, tidy_all
from maxid_jax.data.text.columns import Columns, Texts
from maxid_jax.data.text.header import find_columns, is_remark
from maxid_jax.data.text.values import MISSING_WORDS
from maxid_jax.errors import InputError
from maxid_jax.frames.packing import quiet_nan

_HEAD_LINES, _FOOT_LINES = 400, 40
_USUAL_GAPS = ("", "NA", "NaN", "nan")
_NUMBERS = {mark: re.compile(rf"[-+]?(?:(?!0\d)\d+\{mark}?\d*|\{mark}\d+)(?:[eE][-+]?\d+)?") for mark in ".,"}
# Before 3.1 pandas could be wrong in the last digit by default.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def split_text(data: bytes, name: str, options: Options, first_line: int = 1) -> Columns:
    """The table in UTF-8 text whose first line has the number `first_line`."""
    delimiter = chosen_delimiter(data, options.delimiter)
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    marks = 0 if delimiter == " " else data.count(delimiter.encode())
    require_size(marks + lines, name)
    table = _regular(data, name, options, delimiter, range(first_line, first_line + lines), marks)
    if table is not None:
        return table
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=None)
    return find_columns(from_lines(text, name, delimiter, first_line), options.header_line)


def _width(line: bytes, delimiter: str) -> int:
    if line.lstrip().startswith(b"#") or not line.strip():
        return 0
    line = re.sub(rb'"[^"]*"', b"q", line) if b'"' in line else line
    return len(line.split()) if delimiter == " " else line.count(delimiter.encode()) + 1


def _ends(data: bytes, delimiter: str, header_line: int) -> tuple[list[bytes], list[bytes]] | None:
    """The first and the last lines, each reaching some way into the rows of data."""
    foot: list[bytes] = []
    end, widths = len(data), [0]
    while len(widths) < 3 or len(set(widths[-3:])) > 1 or not widths[-1]:
        if end == 0 or len(foot) > _FOOT_LINES:
            return None
        start = data.rfind(b"\n", 0, end - 1) + 1
        foot.insert(0, data[start:end])
        widths.append(_width(foot[0], delimiter))
        end = start
    head, run, wanted = [], 0, min(max(4, 2000 // widths[-1]), 10)
    for line in io.BytesIO(data):
        head.append(line)
        end -= len(line)
        run = run + 1 if _width(line, delimiter) == widths[-1] else 0
        if end <= 0 or len(head) > _HEAD_LINES:
            return None
        # Rows of data must outnumber the lines above them that look like data.
        if run >= wanted and len(head) > header_line + wanted:
            above = sum(delimiter.encode() in line for line in head[: len(head) - run])
            if run >= wanted + above:
                return head, foot
    return None


def _regular(data: bytes, name: str, options: Options, delimiter: str, lines: range, marks: int) -> Columns | None:
    """None unless every line between the first and the last row of data is a whole row of data."""
    ends = _ends(data, delimiter, max(0, (options.header_line or 0) - lines[0]))
    if ends is None or not delimiter.isascii():
        return None
    head, foot = ends
    numbers = np.array([*lines[: len(head)], *lines[-len(foot) :]])
    try:
        cells = from_lines((line.decode().rstrip("\r\n") + "\n" for line in head + foot), name, delimiter, 0)
        sample = find_columns(replace(cells, lines=numbers[cells.lines]), options.header_line, every_column=True)
    except InputError:
        return None
    first, last = np.searchsorted(numbers, sample.lines[[0, -1]]).tolist()
    width, count = len(sample.headings), int(sample.lines[-1] - sample.lines[0] + 1)
    if len(sample) != last - first + 1 or not first < len(head) <= last or _width(head[-1], delimiter) != width:
        return None
    require_size(width * count, name)
    before, after = b"".join(head[:first]), b"".join(foot[last + 1 - len(head) :])
    decimal, numeric, gaps = _numeric_columns(sample, options)
    texts = [column for column in range(width) if column not in numeric]
    kinds: dict[str, object] = {"dtype": dict.fromkeys(texts, object), "na_values": dict.fromkeys(numeric, gaps)}
    if len(numeric) > 20 * len(texts):  # pandas pays for those two with every column of the table
        kinds = {"converters": dict.fromkeys(texts, str), "na_values": gaps}
    file = io.BytesIO(data)
    file.seek(len(before))
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                file, sep=r"\s+" if delimiter == " " else delimiter, header=None, nrows=count, decimal=decimal,
                skipinitialspace=True, skip_blank_lines=False, keep_default_na=False, **kinds, **_EXACT,
            )  # fmt: skip
    except (ValueError, csv.Error):
        return None
    if frame.shape != (count, width):
        return None
    pool, columns = cells_of(frame, decimal=decimal)
    table = replace(sample, texts=pool, cells=columns, lines=sample.lines[0] + np.arange(count), decimal=decimal)

    # pandas refuses a row that is too long, so the right number of cells in all shows that none is too short.
    if delimiter == " ":
        whole = (
            table.filled(width - 1).all() or len(data[len(before) : len(data) - len(after)].split()) == width * count
        )
    else:
        quoted = 0
        if delimiter in "".join(pool):
            inside = np.array([text.count(delimiter) for text in pool])
            quoted = sum(int(inside[one].sum()) for one in columns if one.dtype.kind != "f")
        whole = marks - (before + after).count(delimiter.encode()) - quoted == count * (width - 1)
    if not whole or _has_other_rows(table):
        return None
    if not table.filled(0).all():
        table = table.keep_rows(np.any([table.filled(column) for column in range(width)], axis=0))
    return table.keep_columns([at for at, heading in enumerate(table.headings) if heading or table.filled(at).any()])


def _has_other_rows(table: Columns) -> bool:
    """Whether comments or the header come again among the data."""
    heading = table.headings[0]
    if table.is_numeric(0):
        return heading.isdecimal() and bool((table.cells[0] == float(heading)).any())
    leading = "\n" + "\n".join(table.distinct(0)) + "\n"
    return f"\n{heading}\n" in leading or any(map(is_remark, re.findall(r"\n([-#=_`][^\n]*)", leading)))


def _numeric_columns(sample: Columns, options: Options) -> tuple[str, set[int], list[str]]:
    """The decimal mark, the columns that can be parsed as plain numbers with it, and the words for their gaps."""
    texts, codes = sample.texts, np.array(sample.cells)
    absent = MISSING_WORDS.union(code for code in options.missing_codes if not _NUMBERS["."].fullmatch(code))
    gap = np.array([text.lower() in absent for text in texts])
    spellings = {str(name).strip().casefold() for name in (options.site_column, options.date_column)}
    free = [sample.roles[at] is None and one.casefold() not in spellings for at, one in enumerate(sample.headings)]
    used = texts[np.unique(codes[free])].tolist()
    shown = {mark for mark in ".," if any(re.fullmatch(rf"-?\d+\{mark}(\d\d?|\d{{4,}})", text) for text in used[:500])}
    decimal = options.decimal or ("," if shown == {","} else ".")
    # 1.234 may be thousands where semicolons part the cells, unless other numbers show that it is not.
    if decimal == sample.delimiter or not (
        options.decimal or len(shown) == 1 or (not shown and sample.delimiter != ";")
    ):
        return ".", set(), list(_USUAL_GAPS)
    plain = gap | np.array([bool(_NUMBERS[decimal].fullmatch(text)) for text in texts])
    numeric = np.flatnonzero(plain[codes].all(axis=1) & free)
    seen = np.unique(codes[numeric])
    return decimal, set(numeric.tolist()), list({*_USUAL_GAPS, *texts[seen[gap[seen]]]})


def cells_of(frame: pd.DataFrame, as_texts: Iterable[int] = (), decimal: str = ".") -> tuple[Texts, list[np.ndarray]]:
    """The `texts` and `cells` of a frame's columns. Numbers stay numbers, except in the columns `as_texts`."""
    numeric = np.array([dtype.kind in "fiu" for dtype in frame.dtypes])
    numeric[list(as_texts)] = False
    cells: list[np.ndarray] = []
    pool, size = [np.array([""], dtype=object)], 1
    block = iter(quiet_nan(frame.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)).T if numeric.any() else ())
    for column, is_numeric in enumerate(numeric):
        if is_numeric:
            cells.append(next(block))
            continue
        values = frame.iloc[:, column]
        position, distinct = pd.factorize(values.to_numpy() if isinstance(values.dtype, np.dtype) else values)
        same, texts = tidy_all(_spell(distinct, decimal))
        codes = np.where(texts == "", 0, size + np.arange(len(texts)))
        cells.append(np.append(codes[same], 0).astype(np.int32)[position])
        pool.append(texts)
        size += len(texts)
    return np.concatenate(pool), cells


def _spell(values: np.ndarray | pd.Index, decimal: str) -> Texts:
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        unit = next((unit for unit in ("D", "s") if (values.astype(f"M8[{unit}]") == values).all()), "us")
        return values.astype(f"M8[{unit}]").astype(str).astype(object)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return np.asarray(values, dtype=object)
    spelled = [value if isinstance(value, str) else as_text(value).replace(".", decimal) for value in values.tolist()]
    return np.array(spelled, dtype=object)
