"""Finding the header and the body among a file's titles, notes and empty cells."""

import re

import numpy as np
from numpy.typing import NDArray

from maxid_jax.data.options import NoValuesError, option, warn
from maxid_jax.data.text.cells import Cells
from maxid_jax.data.text.columns import Columns
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.headings import letters, role

_HEADER_WITHIN = 300
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|max(imum)?|min(imum)?|count):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"[^\W\d_][^:\d]*:|\*|\(\d+ rows?|[^\W\d_]+ \S+ \S+ \S|(?i:end|source|generated|exported)\b")
_UNIT = re.compile(r"^[(\[]|[/°%]|^(?:units?|[ckm]?m|kts?|knots|mph|hpa|deg.*|[cfk]|utc|y{4}.*)$", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,2}")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b")


def is_remark(text: str) -> bool:
    """Whether a row that starts with this text is a comment or a rule."""
    return bool(re.match(r"#(?!\d+$|N/A|[A-Z/0]+[!?]$)|[-=_]{4,}$|```", text))


def is_knmi_header(row: list[str]) -> bool:
    return "yyyymmdd" in "".join(row[:100]).lower() and {"stn", "yyyymmdd"} <= set(map(letters, row[:100]))


def find_columns(cells: Cells, header_line: int | None = None, *, every_column: bool = False) -> Columns:
    """Split cells at the header, and drop comments, repeated headers, a row of units and notes at the end."""
    top = _header_row(cells, header_line)
    headings = cells.row(top)
    headings[0] = headings[0].removeprefix("#").strip()
    if cells.delimiter == " " and cells.row(top)[0] == "#":
        headings = [*headings[1:], ""]
    rows = _body_rows(cells, top, knmi=is_knmi_header(headings))
    if rows.size == 0:
        raise NoValuesError(f"{cells.name} has a header on line {cells.lines[top]} but no rows of data below it.")
    width = max(column for column, text in enumerate(headings) if text or column == 0) + 1
    if cells.delimiter is not None:
        if cells.widths[top] == width and (cells.widths[rows] == width + 1).all() and cells.codes[rows, width].any():
            headings, width = ["", *headings[:-1]], width + 1  # R's write.table gives its row names no heading
        else:
            _require_whole_rows(cells, rows, width, int(cells.widths[top]))
    used = np.flatnonzero(cells.codes[rows].any(axis=0) | np.array(headings).astype(bool))
    if every_column:
        used = np.arange(cells.widths[rows].max())
    body, headings = list(cells.codes.T[np.ix_(used, rows)]), [headings[column] for column in used]
    preamble = [_filled(cells, row) for row in range(top)]
    return Columns(cells.name, headings, cells.texts, body, cells.lines[rows], cells.delimiter, preamble)


def _header_row(cells: Cells, header_line: int | None) -> int:
    if header_line is not None:
        if header_line not in cells.lines:
            raise InputError(f"{cells.name} has nothing on line {header_line}. Check {option('header_line')}.")
        return int(np.searchsorted(cells.lines, header_line))
    rows = [_filled(cells, row) for row in range(min(len(cells.codes), _HEADER_WITHIN))]
    for index, row in enumerate(rows):
        if is_knmi_header(row):
            return index
    width = np.median([len(row) for row in rows if any(map(_is_value, row))] or [1])
    roles = [sum(role(text) is not None for text in row[:30] if not _is_value(text)) for row in rows]
    is_data = [
        not known and not row[0].startswith("#") and _looks_like_data(row, width)
        for row, known in zip(rows, roles, strict=True)
    ]
    start = next((index for index in range(len(rows)) if all(is_data[index : index + 2])), len(rows))
    above = [index for index in range(start) if len(rows[index]) >= max(width - 1, min(width, 2))]
    if any(roles[index] for index in above):
        return max(above, key=lambda index: (roles[index], len(rows[index])))
    if start == len(rows):
        return max(range(start), key=lambda index: len(rows[index]))
    if _are_site_codes(rows[start], rows[start + 1 : start + 2]) and not (
        above
        and above[-1] == start - 1
        and len(rows[start - 1]) >= len(rows[start]) - 1
        and rows[start - 1][0][0] != "#"
    ):
        return start
    if above:
        is_units = len(above) > 1 and len(set(rows[above[-1]])) < len(rows[above[-1]])
        return above[-2 if is_units else -1]
    raise InputError(
        f"{cells.name} has no header: line {cells.lines[start]} already holds data. Add a row that names the columns, "
        f"or give its line with {option('header_line')}."
    )


def _filled(cells: Cells, row: int) -> list[str]:
    return [text for text in cells.row(row) if text]


def _is_value(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text) or _DATE.match(text))


def _looks_like_data(row: list[str], width: float) -> bool:
    return _is_value(row[0]) or (len(row) >= width and any(map(_is_value, row)))


def _are_site_codes(row: list[str], following: list[list[str]]) -> bool:
    """Whether a row with numbers in it can be the header: they are whole, they differ, and they continue no series."""
    if len(set(row)) < len(row) or not all(text.isdecimal() for text in row if _is_value(text)):
        return False
    # A number such as 20010101 above another such is a date of the first row of data.
    if any(all(map(_COMPACT_DATE.fullmatch, pair)) for below in following for pair in zip(row, below, strict=False)):
        return False
    firsts = [int(cells[0]) for cells in (row, *following) if cells[0].isdecimal()]
    return not (len(firsts) == 2 and firsts[0] > 1500 and firsts[1] - firsts[0] == 1)


def _body_rows(cells: Cells, top: int, *, knmi: bool) -> NDArray[np.intp]:
    codes = cells.codes
    rows = np.arange(top + 1, len(codes))
    distinct, position = np.unique(codes[rows, (codes[rows] > 0).argmax(axis=1)], return_inverse=True)
    remarks = np.array(list(map(is_remark, cells.texts[distinct])), dtype=bool)[position]
    if knmi:  # files joined end to end repeat their whole preamble, in which no line has a station and a date
        keys = [column for column, text in enumerate(cells.row(top)) if letters(text) in ("stn", "yyyymmdd")]
        remarks |= ~np.array([text.isdecimal() for text in cells.texts])[codes[:, keys][rows]].any(axis=1)
    rows = rows[~remarks & (codes[rows] != codes[top]).any(axis=1)]

    roles = {role(text) for text in cells.row(top)}
    if len(rows) > 1 and roles - {None}:
        first = cells.row(rows[0])
        if not any(re.search(r"\d\d|^-?\d", text) for text in first) and (
            not first[0] or any(map(_UNIT.search, first))
        ):
            rows = rows[1:]
    while len(rows) > 1:
        last = _filled(cells, rows[-1])
        has_values = any(re.match(r"[-+−NSEW ]*[.,]?\d", text) for text in last[1:])
        if SUMMARY.fullmatch(last[0]):
            warn(f"{cells.name}, line {cells.lines[rows[-1]]}: the row {last[0]!r} is left out as a summary.")
        elif not _NOTE.match(last[0]) or (has_values and cells.widths[rows[-1]] >= cells.widths[top]):
            break
        rows = rows[:-1]
    return rows


def _require_whole_rows(cells: Cells, rows: NDArray[np.intp], width: int, header_width: int) -> None:
    """Refuse a row with a cell too many or too few, since its values may stand under the wrong headings."""
    short = rows[cells.widths[rows] < width]
    whole = rows[cells.widths[rows] >= width]
    # A writer that leaves out empty cells at the end of a row does so in every row.
    trimmed = len(short) > 1 and len(whole) > 0 and cells.codes[whole, width - 1].all()
    long = rows[cells.codes[rows, header_width:].any(axis=1)]
    for row in (long if trimmed else np.union1d(short, long))[:1]:
        raise InputError(
            f"{cells.name}, line {cells.lines[row]} has {cells.widths[row]} cells but the header has {width}. "
            f"Mend the line, or, if cells are not separated by {cells.delimiter!r}, set {option('delimiter')}."
        )
    if trimmed:
        warn(f"{cells.name}: lines {list_some(cells.lines[short])} are short; their last cells are taken as missing.")
