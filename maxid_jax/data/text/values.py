"""Numbers as people write them, and the codes that stand for missing ones."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.data.options import Options, option
from maxid_jax.data.text.columns import Columns
from maxid_jax.errors import InputError

MISSING_WORDS = frozenset(
    ("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing",
     "nd", "n.d.", "no data", "nodata", "#n/b", "#nv", "\\n", "-", "--", "---", "–", "—", ".", "..", "...", "?", "*",
     "**", "***", "****")
)  # fmt: skip

_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NINES = [round(10**digits - 10.0**-places, places) for digits in range(1, 8) for places in range(4)]
_CODES = np.array([*_NINES[4:], *(-nines for nines in _NINES), -8888, -7777, -888, -777, -32768, -32767, 32767, 65535])


def is_missing(text: str, options: Options) -> bool:
    return text.lower() in MISSING_WORDS or text.lower() in options.missing_codes


def is_number(text: str) -> bool:
    text = text.replace("−", "-")
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def read_numbers(table: Columns, columns: Sequence[int], options: Options) -> Floats:
    """These columns as floats, NaN where missing."""
    values = np.empty((len(columns), len(table))).T
    written = [at for at, column in enumerate(columns) if not table.is_numeric(column)]
    numeric = [at for at, column in enumerate(columns) if table.is_numeric(column)]
    for at in numeric:
        values[:, at] = table.cells[columns[at]]
    if written:
        fractions = any((values[:, at] % 1 > 0).any() for at in numeric)
        values[:, written] = _from_texts(table, [columns[at] for at in written], options, fractions=fractions)
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise _no_number(table.place(row, columns[at]), table.cell(row, columns[at]))
    if table.stated_codes and "none" not in options.missing_codes:
        values = without_codes(values, Options(missing=table.stated_codes))
    return without_codes(values, options)


def _from_texts(table: Columns, columns: list[int], options: Options, *, fractions: bool) -> Floats:
    """`fractions` says whether the columns that are floats already show the table's decimal mark."""
    codes = np.array([table.cells[column] for column in columns]).T
    used = np.zeros(len(table.texts), dtype=bool)
    used[codes] = True
    absent = MISSING_WORDS.union(options.missing_codes)
    texts = {
        code: text.replace("−", "-")
        for code in np.flatnonzero(used).tolist()
        if (text := table.texts[code]).lower() not in absent
    }

    def place(code: int) -> str:
        row, column = np.argwhere(codes == code)[0]
        return table.place(row, columns[column])

    evidence = texts | {-1: f"0{table.decimal}5"} if fractions else texts
    decimal = options.decimal or _decimal_mark(evidence, table.delimiter, lambda at: f"{place(at)}: {texts[at]!r}")
    numbers = np.full(len(table.texts), np.nan)
    for code, text in texts.items():
        if (number := _to_float(text, decimal)) is None:
            raise _no_number(place(code), table.texts[code])
        numbers[code] = number
    return numbers[codes]


def _no_number(place: str, text: str) -> InputError:
    if re.match(r"[<>≤≥]|(t|tr|trace)$", text.lower()):
        return InputError(
            f"{place}: {text!r} is a bound, not a number. Write the bound itself in its place, or 0 for a trace. "
            "Calling it missing would discard days that were observed."
        )
    return InputError(
        f"{place}: {text!r} is not a finite number. If it marks a missing value, name it with {option('missing')}."
    )


def without_codes(values: Floats, options: Options) -> Floats:
    """NaN in place of the numbers that the option `missing` names, also where single precision has rounded them."""
    for text in options.missing_codes:
        if _PLAIN.fullmatch(text):
            code = float(text.replace(",", "."))
            values[(values >= code - 1e-7 * abs(code)) & (values <= code + 1e-7 * abs(code))] = np.nan
    return values


def likely_code(values: Floats, options: Options, place: Callable[[int, int], str]) -> str | None:
    """A message about the first value, such as -9999, that is a usual code and far from its column's other values."""
    if "none" in options.missing_codes:
        return None
    lowest, highest = np.fmin.reduce(values, axis=0, initial=0), np.fmax.reduce(values, axis=0, initial=0)
    # Only a column's extreme can be far from its other values.
    for column in np.flatnonzero(_is_code(lowest) | _is_code(highest)):
        coded = _is_code(values[:, column])
        others = values[~coded & ~np.isnan(values[:, column]), column]
        low, high = others.min(initial=0), others.max(initial=0)
        for code in np.unique(values[coded, column]):
            if code < 0:
                far = code < 1.5 * low and (code < -10 or (low == 0 and _is_code(values[values < 0]).all()))
            else:
                # One 99 may be a true record; a code comes back.
                far = code > 1.5 * high and (code > 1000 or code > 3 * high or (values == code).sum() > 2)
            if far and (others.size or abs(code) > 100):
                row = int(np.argmax(values[:, column] == code))
                return (
                    f"{place(row, int(column))}: {code:.7g} looks like a code for a missing value. If it is one, set "
                    f"{option('missing')} to {code:.7g}; if it is a true value, set it to none."
                )
    return None


def _is_code(values: Floats) -> NDArray[np.bool_]:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _CODES.astype(np.float32)) | (np.abs(values) >= 1e15)


def refuse_codes(values: Floats, options: Options, place: Callable[[int, int], str]) -> None:
    if message := likely_code(values, options, place):
        raise InputError(message)


def _to_float(text: str, decimal: str) -> float | None:
    either = _EITHER.fullmatch(text)
    if either and either[1] not in decimal:
        return float(text.replace(either[1], ""))
    if _PLAIN.fullmatch(text):
        number = float(text.replace(",", "."))
        return number if abs(number) < np.inf else None
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return None


def _decimal_mark(texts: dict[int, str], delimiter: str | None, place: Callable[[int], str]) -> str:
    """The marks that are decimal in a number such as 1,234, judged by the numbers that can be read only one way."""
    doubtful = {either[1]: code for code, text in reversed(texts.items()) if (either := _EITHER.fullmatch(text))}
    if not doubtful:
        return ".,"
    shown, grouping, hundreds = set(), set(), False
    for text in texts.values():
        if _EITHER.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            grouping.add(grouped[1])
            shown.add(grouped[2])
        else:
            shown.update(mark for mark in ".," if mark in text)
            hundreds |= len(text) == 3 and text.isdecimal()
    decimal = ""
    for mark, code in doubtful.items():
        other = "," if mark == "." else "."
        if mark in grouping and mark not in shown:
            continue
        native = delimiter != ";" if mark == "." else delimiter != ","
        alone = other not in shown and other not in doubtful
        if not (mark in shown or (alone and (native or mark == ".") and (not hundreds or (mark == "." and native)))):
            raise InputError(
                f"{place(code)} could be a fraction or thousands. Give the decimal mark with {option('decimal')}."
            )
        decimal += mark
    return decimal
