"""The options that settle what a file leaves open, and the limits on its size."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from maxid_jax import notes
from maxid_jax.errors import InputError
from maxid_jax.notes import Note

MAX_BYTES = 2**30
MAX_CELLS = 250_000_000

Codes = str | float | Iterable[str | float] | None

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "repeated": ("max", "mean", "first", "last"),
    "flagged": ("keep", "drop"),
    "units": ("stored", "whole"),
    "coordinates": ("lonlat", "xy"),
}


class NoValuesError(InputError):
    """A table has nothing of what was asked for. Among several files, such a one is passed over."""


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table` and `read_sites`. None means: find out from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    missing: Codes = None
    variable: str | None = None
    site_column: str | None = None
    date_column: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    calendar: str | None = None
    repeated: str | None = None
    flagged: str | None = None
    units: str | None = None
    coordinates: str | None = None
    x_column: str | None = None
    y_column: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{value!r} is no choice for {option(name)}. Use {' or '.join(map(repr, choices))}.")

    @cached_property
    def missing_codes(self) -> list[str]:
        if self.missing is None:
            return []
        several = isinstance(self.missing, Iterable) and not isinstance(self.missing, str)
        return [str(code).strip().lower() for code in (self.missing if several else [self.missing])]  # type: ignore[union-attr]


def option(name: str) -> str:
    """An option's name for a message that Python and the command line share."""
    return f"the option {name} (--{name.replace('_', '-')})"


def require_size(cells: int, name: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{name} has at least {cells:,} cells; the limit is {MAX_CELLS:,}. Cut out the part you need.")


def warn(message: str, kind: str = "reading") -> None:
    """A note on the data."""
    notes.warn(message if isinstance(message, Note) else Note(kind, message), depth=0)
