"""CSV files that are safe to open in a spreadsheet."""

import re

import pandas as pd

from maxid_jax.files import PathLike, write_text

_FORMULA = re.compile(r"\t|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def csv_text(table: pd.DataFrame) -> str:
    """The table without its index. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for position, kind in enumerate(safe.dtypes):
        if kind.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].map(_as_text))
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write `csv_text` atomically."""
    write_text(path, csv_text(table))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\r", "\n")  # A carriage return would go unquoted, and start a row.
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
