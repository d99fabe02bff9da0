"""Finding the header and the body among a file's titles, notes and empty cells."""

import re

import numpy as np
from numpy.typing import NDArray

from maxid_jax.data.options import NoValuesError, option, warn
from maxid_jax.data.text.cells import Cells
from maxid_jax.data.text.columns import Columns
from maxid_jax.data.text.values import MISSING_WORDS
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.headings import as_unit, letters, role

_HEADER_WITHIN = 300
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|max(imum)?|min(imum)?|count):?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_NOTE = re.compile(r"[^\W\d_][^:\d]*:|\*|\(\d+ rows?|[^\W\d_]+ \S+ \S+ \S|(?i:end|source|generated|exported)\b")
_UNIT = re.compile(r"^[(\[]|[/°%]|^(?:units?|[ckm]?m|kts?|knots|mph|hpa|deg.*|[cfk]|utc|y{4}.*)$", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,2}")
_SPLIT_DATE = re.compile(r"(?:(\w*\d\w*) )??(1[7-9]\d\d|2[0-2]\d\d) (0?[1-9]|1[0-2]) (0?[1-9]|[12]\d|3[01]) ")
_OF_COORDINATES = re.compile(r"(?i)[(\[]?(°|deg|dec|grad|dd|dms|east|north|float|double|wgs|etrs|nad|epsg|utm)")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b")


def is_remark(text: str) -> bool:
    """Whether a row that starts with this text is a comment or a rule."""
    return bool(re.match(r"#(?!\d+$|N/A|[A-Z/0]+[!?]$)|[-=_]{4,}$|```", text))


def is_knmi_header(row: list[str]) -> bool:
    return "yyyymmdd" in "".join(row[:100]).lower() and {"stn", "yyyymmdd"} <= set(map(letters, row[:100]))


def find_columns(cells: Cells, header_line: int | None = None, *, every_column: bool = False) -> Columns:
    """Split cells at the header, and drop comments, repeated headers, a row of units and notes at the end."""
    if header_line is None and (table := _without_header(cells)) is not None:
        return table
    top = _header_row(cells, header_line)
    headings = cells.row(top)
    headings[0] = headings[0].removeprefix("#").strip()
    if cells.delimiter == " " and cells.row(top)[0] == "#":
        headings = [*headings[1:], ""]
    rows = _body_rows(cells, top, knmi=is_knmi_header(headings))
    units = {}
    if len(rows) > 1 and _are_units(cells.row(rows[0]), headings):
        units, rows = dict(zip(headings, cells.row(rows[0]), strict=True)), rows[1:]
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
    return Columns(cells.name, headings, cells.texts, body, cells.lines[rows], cells.delimiter, preamble, units=units)


def _are_units(row: list[str], headings: list[str]) -> bool:
    axes = [
        text for text, heading in zip(row[:50], headings, strict=False) if role(heading) in ("lon", "lat", "x", "y")
    ]
    if len(axes) > 1 and all(as_unit(text) or _OF_COORDINATES.match(text) for text in axes):
        return True
    if any(re.search(r"\d\d|^-?\d", text) and not as_unit(text) for text in row):
        return False
    known = any(map(role, headings)) or not headings[0]
    return (known and (not row[0] or any(map(_UNIT.search, row)))) or all(map(as_unit, row[1:] or [""]))


def _has_units(row: list[str]) -> bool:
    return sum(bool(as_unit(text)) and role(text) is None for text in row[:30]) > 1


def _without_header(cells: Cells) -> Columns | None:
    """One series whose rows explain themselves: [station] year month day [hour [minute]] value [flag]."""
    rows = [_filled(cells, row) for row in range(min(len(cells.codes), _HEADER_WITHIN))]
    start = next((at for at, row in enumerate(rows) if _SPLIT_DATE.match(" ".join(row[:5]))), None)
    if start is None or any(len(row) >= len(rows[start]) - 1 and not is_remark(row[0]) for row in rows[:start]):
        return None
    if any(sum(role(text.strip("# ")) is not None for text in row) > 2 for row in rows[:start]):
        return None
    body = _body_rows(cells, start - 1, knmi=False)
    used = np.flatnonzero(cells.codes[body].any(axis=0))
    sample = cells.texts[cells.codes[np.ix_(body[:_HEADER_WITHIN], used)]]
    found = [_SPLIT_DATE.match(" ".join(row[:5])) for row in sample]
    dates = [(int(one[2]), int(one[3]), int(one[4])) for one in found if one]
    steps = np.abs(np.diff(np.array(dates).reshape(-1, 3) @ [372, 31, 1]))
    if len(dates) < len(sample) or not steps.size or np.median(steps) > 31:
        return None
    headings = ["station"] * bool(found[0] and found[0][1]) + ["year", "month", "day"]
    flags = ["flag"] * any(text[:1].isalpha() and text.lower() not in MISSING_WORDS for text in sample[:, -1])
    clock = len(used) - len(headings) - len(flags) - 1
    if not 0 <= clock <= 2:
        return None
    for column, most in zip(range(len(headings), len(headings) + clock), (24, 59), strict=False):
        texts = set(sample[:, column])
        # A column that is not needed to tell the rows apart is another site, and not a part of the time.
        is_needed = len(set(map(tuple, sample[:, :column]))) < len(sample) or (most == 59 and len(texts) == 1)
        if not is_needed or not all(text.isdecimal() and int(text) <= most for text in texts):
            return None
    headings += [*["hour", "minute"][:clock], "value", *flags]
    if cells.delimiter is not None:
        _require_whole_rows(cells, body, int(used[-1]) + 1 - len(flags), int(used[-1]) + 1)
    columns = list(cells.codes.T[np.ix_(used, body)])
    return Columns(
        cells.name, headings, cells.texts, columns, cells.lines[body], cells.delimiter, rows[:start], headless=True
    )


def _header_row(cells: Cells, header_line: int | None) -> int:
    if header_line is not None:
        if header_line not in cells.lines:
            raise InputError(f"{cells.name} has nothing on line {header_line}. Check {option('header_line')}.")
        return int(np.searchsorted(cells.lines, header_line))
    rows = [_filled(cells, row) for row in range(min(len(cells.codes), _HEADER_WITHIN))]
    for index, row in enumerate(rows):
        if is_knmi_header(row):
            return index
    # Lone numbers may stand above the header, as a basin's latitude, height and area do in CAMELS.
    wide = next((index for index, row in enumerate(rows) if len(row) > 1), 0)
    if wide and _is_value(rows[0][0]) and {"year", "month", "day"} <= set(map(role, rows[wide][:30])):
        return wide
    width = np.median([len(row) for row in rows if any(map(_is_value, row))] or [1])
    roles = [sum(role(text) is not None for text in row[:30] if not _is_value(text)) for row in rows]
    is_data = [
        not known and not row[0].startswith("#") and _looks_like_data(row, width)
        for row, known in zip(rows, roles, strict=True)
    ]
    start = next((index for index in range(len(rows)) if all(is_data[index : index + 2])), len(rows))
    above = [index for index in range(start) if len(rows[index]) >= max(width - 1, min(width, 2))]
    # A row of units may look like headings too, as "#yr mo dy" or "name, degrees_east" do.
    above = [index for index in above if not (index - 1 in above and roles[index - 1] > 1 and _has_units(rows[index]))]
    if not above and start < len(rows):  # pandas leaves the heading of its index empty
        above = [index for index in range(start) if not cells.codes[index, 0] and cells.codes[start, 0]][:1]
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
    # So is a year, month and day above another such, even if the year is damaged.
    for below in following:
        dated = all(_SPLIT_DATE.match(" ".join([below[0], *one[1:5]])) for one in (row, below))
        if dated and len(row) == len(below) and (row[0].isdecimal() or row[1] == below[1]):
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
    rows = rows[~remarks]
    if top >= 0:
        rows = rows[(codes[rows] != codes[top]).any(axis=1)]

    while len(rows) > 1:
        last = _filled(cells, rows[-1])
        has_values = any(re.match(r"[-+−NSEW ]*[.,]?\d", text) for text in last[1:])
        if SUMMARY.fullmatch(last[0]):
            warn(f"{cells.name}, line {cells.lines[rows[-1]]}: the row {last[0]!r} is left out as a summary.")
        elif not _NOTE.match(last[0]) or (has_values and cells.widths[rows[-1]] >= cells.widths[max(top, 0)]):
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
