"""Numbers as people write them, and the codes that stand for missing ones."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from maxid_jax.data.columns import Columns
from maxid_jax.data.options import Options, option
from maxid_jax.errors import InputError

Floats = NDArray[np.float64]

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
    codes = table.codes[:, columns]
    used = np.flatnonzero(np.bincount(codes.ravel()))
    absent = MISSING_WORDS.union(options.missing_codes)
    texts = {
        code: text.replace("−", "-") for code in used.tolist() if (text := table.texts[code]).lower() not in absent
    }

    def place(code: int) -> str:
        row, column = np.argwhere(codes == code)[0]
        return f"{table.place(row, columns[column])}: {table.texts[code]!r}"

    decimal = options.decimal or _decimal_mark(texts, table.delimiter, place)
    numbers = np.full(len(table.texts), np.nan)
    for code, text in texts.items():
        number = _to_float(text, decimal)
        if number is None:
            raise InputError(
                f"{place(code)} is not a finite number. If it marks a missing value, name it with {option('missing')}."
            )
        numbers[code] = number
    return without_codes(numbers, options)[codes]


def without_codes(values: Floats, options: Options) -> Floats:
    """NaN in place of the numbers that the option `missing` names, also where single precision has rounded them."""
    for text in options.missing_codes:
        if _PLAIN.fullmatch(text):
            values = np.where(np.isclose(values, float(text.replace(",", ".")), rtol=1e-7, atol=0), np.nan, values)
    return values


def likely_code(values: Floats, options: Options, place: Callable[[int, int], str]) -> str | None:
    """A message about the first value, such as -9999, that is a usual code and far from its column's other values."""
    if "none" in options.missing_codes:
        return None
    with np.errstate(over="ignore"):
        coded = np.isin(values.astype(np.float32), _CODES.astype(np.float32)) | (np.abs(values) >= 1e15)
    for column in np.flatnonzero(coded.any(axis=0)):
        others = values[~coded[:, column] & ~np.isnan(values[:, column]), column]
        low, high = others.min(initial=0), others.max(initial=0)
        for code in np.unique(values[coded[:, column], column]):
            if code < 0:
                far = code < 1.5 * low and (code < -10 or (low == 0 and not (values[~coded] < 0).any()))
            else:
                # One 99 may be a true record; a code comes back.
                far = code > (1.5 if code > 1000 or (values == code).sum() > 2 else 3) * high
            if far and (others.size or abs(code) > 100):
                row = int(np.argmax(values[:, column] == code))
                return (
                    f"{place(row, int(column))}: {code:.7g} looks like a code for a missing value. If it is one, set "
                    f"{option('missing')} to {code:.7g}; if it is a true value, set it to none."
                )
    return None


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
