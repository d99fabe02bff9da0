"""A text file or a workbook as a rectangle of text."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from maxid_jax.data.options import NoValuesError, option, require_size
from maxid_jax.errors import InputError, needs_extra

_MOST_TEXTS = 10_000_000
_UNTIDY = ("\n ", " \n", "  ", "\t", "\r", "\n'", "\n=")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty. Cell (i, j) is `texts[codes[i, j]]`, so each distinct text is parsed once.

    Code 0 is the empty cell. `lines` and `widths` give each row's line and number of cells in the file.
    """

    name: str
    texts: NDArray[np.object_]
    codes: NDArray[np.int32]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    delimiter: str | None

    def row(self, index: int) -> list[str]:
        return list(self.texts[self.codes[index]])


def chosen_delimiter(data: bytes, given: str | None) -> str:
    """The delimiter that is given, or declared on the first line, or else seen in the rows."""
    start = data[: max(20_000, 3 * data.find(b"\n", 1000))][:2_000_000]
    if start.count(b"\n") < 300:
        start = data[:2_000_000] if len(data) < 100_000 else data[: 15 * len(start)][:2_000_000]
    text = start.decode(errors="ignore")
    declared = re.match(r'"?sep=(.)"?\s', text)
    delimiter = given or (declared[1] if declared else _find_delimiter(text))
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"Set {option('delimiter')} to one character, 'tab' or 'space'; got {delimiter!r}.")
    return delimiter


def from_lines(lines: Iterable[str], name: str, delimiter: str, first_line: int = 1) -> Cells:
    return collect(name, _text_rows(lines, name, delimiter, first_line - 1), delimiter)


def _find_delimiter(text: str) -> str:
    lines = [line for line in text.splitlines()[:1000] if line.strip() and line.lstrip()[0] != "#"]
    # The last lines are clear of titles and legends.
    sample = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines[-30:] if re.search(r"\d", line)]
    counts = {mark: sum(mark in line for line in sample) for mark in ";\t|,"}
    if (counts[","] or counts[";"]) and not any(re.search(r"[^,;\t]\t+[^,;\t]", line) for line in lines[-30:]):
        counts["\t"] = 0  # tabs that only pad
    if sample and not counts[","] and re.match(r"\d{4} \d\d \d\d \d\d\t", sample[-1]):
        return " "  # spaces between the year, month, day and hour, and tabs between the values
    most = max(counts.values())
    if most <= len(sample) / 3:
        return " " if sum(" " in line for line in sample) > len(sample) / 2 else ","
    # The comma comes last, since it may be the decimal mark.
    return next(mark for mark, count in counts.items() if count >= 0.6 * most)


def _text_rows(lines: Iterable[str], name: str, delimiter: str, above: int) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and (reader.line_num > line + 20 or row[-1].endswith("\n")):
                raise csv.Error("a quotation mark is never closed")
            yield above + line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {above + line}: {error}.") from None


def collect(name: str, rows: Iterable[tuple[int, Sequence[str]]], delimiter: str | None) -> Cells:
    code_of: dict[str, int] = defaultdict(itertools.count(1).__next__, {"": 0})
    flat, lines, lengths = array("i"), array("q"), array("q")
    for line, row in rows:
        if any(row):
            flat.extend(map(code_of.__getitem__, row))
            lines.append(line)
            lengths.append(len(row))
            require_size(len(flat), name)
            if len(code_of) > _MOST_TEXTS:
                raise InputError(
                    f"{name} is too large for a table with irregular rows (over {_MOST_TEXTS:,} different cells). "
                    "Remove blank lines and comments among its rows, and give each row all its cells."
                )
    widths = np.array(lengths)
    require_size(len(widths) * int(widths.max(initial=0)), name)
    tidy_code, texts = tidy_all(np.array(list(code_of), dtype=object))
    codes = np.zeros((len(widths), widths.max(initial=0)), dtype=np.int32)
    codes[np.arange(codes.shape[1]) < widths[:, None]] = tidy_code.astype(np.int32)[np.array(flat)]
    filled = codes.any(axis=1)
    if not filled.any():
        raise NoValuesError(f"{name} is empty.")
    return Cells(name, texts, codes[filled], np.array(lines)[filled], widths[filled], delimiter)


def tidy_all(texts: NDArray[np.object_]) -> tuple[NDArray[np.intp], NDArray[np.object_]]:
    """Each text's position among the tidied texts, and those. Texts that need no tidying are taken to differ."""
    joined = "\n" + "\n".join(texts) + "\n"
    if joined.isascii() and joined.count("\n") == len(texts) + 1 and not any(mark in joined for mark in _UNTIDY):
        return np.arange(len(texts)), texts
    return pd.factorize(np.array(list(map(_tidy, texts)), dtype=object))


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    text = " ".join(text.split())
    # Spreadsheets keep leading zeros by ="007" or '007.
    if text.startswith(('="', "'")) and (kept := re.fullmatch(r"""="(.*)"|'(.*)'|'([-+=@\d].*)""", text)):
        return kept[kept.lastindex or 0]
    return text


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def from_workbook(data: bytes, name: str, sheet: str | None) -> Cells:
    try:
        import openpyxl
    except ImportError:
        raise needs_extra("xlsx files") from None

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things not read here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state a wrong size
            page = _choose_sheet(book.worksheets, name, sheet)
            rows = ([_cell_text(cell) for cell in row] for row in page.iter_rows())
            return collect(f"{name}, sheet {page.title!r}", enumerate(rows, 1), None)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{name} cannot be read as an xlsx workbook: {error}") from None


def _cell_text(cell: Any) -> str:
    text = as_text(cell.value)
    # A station code may owe its leading zeros to the cell's format.
    return text.zfill(len(cell.number_format)) if text.isdecimal() and not cell.number_format.strip("0") else text


def _choose_sheet(pages: list[Any], name: str, sheet: str | None) -> Any:
    if sheet is not None:
        chosen = [page for page in pages if page.title.strip().casefold() == str(sheet).strip().casefold()]
    else:
        chosen = [page for page in pages if page.sheet_state == "visible" and _holds_table(page)] or pages[:1]
    if len(chosen) != 1:
        titles = ", ".join(repr(page.title) for page in chosen or pages)
        raise InputError(f"{name} has the sheets {titles}. Choose one with {option('sheet')}.")
    return chosen[0]


def _holds_table(page: Any) -> bool:
    rows = [
        [as_text(value) for value in row if value is not None] for row in page.iter_rows(max_row=300, values_only=True)
    ]
    return sum(len(row) > 1 and any(re.match(r"-?\d", text) for text in row) for row in rows) > 1
