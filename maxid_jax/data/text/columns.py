"""A table's headings and the cells below them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from maxid_jax.data.options import NoValuesError, option
from maxid_jax.data.text.cells import as_text
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames.headings import as_unit, letters, role, unit_in

Texts = NDArray[np.object_]
Mask = NDArray[np.bool_]

_COUNTERS = ("x", "id", "n", "no", "nr", "t", "time", "day", "month", "year", "block", "obs", "rep", "replicate")
_STATED_CODE = re.compile(
    r"(?i)(?:missing|null|no[ _]?data|fill|fehlwert)"
    r"(?:[ _:=(]|values?|data|codes?|is|are|as|by|with|coded|marked|indicated|denoted)*(-?\d+(?:\.\d+)?)"
)


@dataclass(frozen=True)
class Columns:
    """A column's `cells` are floats, or codes into `texts` (0 is the empty cell), so that each text is parsed once.

    `lines` gives each row's line in the file, and `preamble` the filled cells of the rows above the header.
    `decimal` is the mark with which the floats were written, and `units` has the row of units by heading. A `headless`
    table's headings were inferred from its rows.
    """

    name: str
    headings: list[str]
    texts: Texts
    cells: list[np.ndarray]
    lines: NDArray[np.int64]
    delimiter: str | None = None
    preamble: list[list[str]] = field(default_factory=list)
    decimal: str = "."
    units: dict[str, str] = field(default_factory=dict)
    headless: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def roles(self) -> list[str | None]:
        flags = {f"q{key}" for key in self.keys[:200] if key[:1].isalpha()}  # QRR beside RR
        roles = [
            role(one) or ("flag" if key in flags else None) for one, key in zip(self.headings, self.keys, strict=True)
        ]
        # Some short headings tell their meaning only by their place, as in YY MM DD hh mm.
        if "month" in roles and (at := roles.index("month")) and self.keys[at - 1] == "yy":
            roles[at - 1] = "year"
        if "hour" in roles[:-1] and "minute" not in roles:
            at = roles.index("hour") + 1
            key = self.keys[at]
            if (
                key in ("mn", "mi")
                or (key == "mm" and key in self.keys[:at])
                or (key == "min" and "max" not in self.keys)
            ):
                roles[at] = "minute"
        return roles

    @cached_property
    def keys(self) -> list[str]:
        """The headings in lower-case letters and digits alone."""
        return list(map(letters, self.headings))

    def is_numeric(self, column: int) -> bool:
        return self.cells[column].dtype.kind == "f"

    def filled(self, column: int) -> Mask:
        return ~np.isnan(self.cells[column]) if self.is_numeric(column) else self.cells[column] > 0

    def factorized(self, column: int) -> tuple[NDArray[np.intp], Texts]:
        """Each row's position among the column's texts, and those texts in order of appearance."""
        position, distinct = pd.factorize(self.cells[column], use_na_sentinel=False)
        return position, self._spelled(distinct)

    def text(self, column: int) -> Texts:
        position, texts = self.factorized(column)
        return texts[position]

    def cell(self, row: int, column: int) -> str:
        return self._spelled(self.cells[column][row : row + 1])[0]

    def distinct(self, column: int, most: int | None = None) -> Texts:
        """A column's texts, each once, in order of appearance, without the empty one; or `most` of the first."""
        cells = self.cells[column]
        if most is not None:
            cells = cells[self.filled(column)][: 40 * most]
        texts = self._spelled(pd.unique(cells)[:most])
        return texts[texts != ""]

    def where(self, column: int, test: Callable[[str], object]) -> Mask:
        """The rows whose text passes `test`, which sees 3.0 as 3."""
        position, texts = self.factorized(column)
        return np.array([bool(test(text.removesuffix(".0"))) for text in texts], dtype=bool)[position]

    def _spelled(self, cells: np.ndarray) -> Texts:
        return np.array(list(map(as_text, cells.tolist())), object) if cells.dtype.kind == "f" else self.texts[cells]

    def place(self, row: int, column: int | None = None) -> str:
        line = f"{self.name}, line {self.lines[row]}"
        return line if column is None else f"{line}, column {self.headings[column] or column + 1!r}"

    def with_role(self, *roles: str) -> list[int]:
        """The columns with any of these roles, those of the first role first."""
        present = [wanted for wanted in roles if wanted in self.roles]
        return [column for wanted in present for column, has in enumerate(self.roles) if has == wanted]

    def find(self, *keys: str) -> int | None:
        """The column with the first of these `keys` that the table has."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def named(self, heading: str, keyword: str, among: Sequence[int] | None = None) -> int:
        """The column that the option `keyword` asks for. The unit in its heading may be left out."""
        among = range(len(self.headings)) if among is None else among
        for spelling in (str.strip, letters, lambda text: letters(re.sub(r"\s*[(\[].*", "", text))):
            found = [column for column in among if spelling(self.headings[column]) == spelling(str(heading)) != ""]
            if len(found) == 1 or (found and spelling is str.strip):
                return found[0]
            if found or (spelling is letters and re.search(r"[(\[]", str(heading))):
                break
        raise (NoValuesError if keyword == "variable" else InputError)(
            f"{self.name} has no column {heading!r}, which {option(keyword)} asks for. "
            f"Choose from {list_some((self.headings[column] for column in among), 50)}."
        )

    def counts_rows(self, column: int) -> bool:
        """Whether this column only numbers the rows, as R and pandas do when they write a file."""
        key = letters(self.headings[column])
        unnamed = key in ("", "unnamed0", "index", "row", "rownames")
        if not (unnamed or key in _COUNTERS) or not all(map(str.isdecimal, self.distinct(column, 5))):
            return False
        numbers = self.cells[column]
        if not self.is_numeric(column):
            texts = self.distinct(column)
            if len(texts) < len(self) or not all(text.isdecimal() and len(text) < 10 for text in texts):
                return False
            numbers = texts.astype(float)
        if unnamed:
            return bool(((numbers % 1 == 0) & (numbers >= 0)).all()) and pd.Index(numbers).is_unique
        return len(numbers) > 1 and numbers[0] < 2 and bool((np.diff(numbers) == 1).all())

    def keep_rows(self, rows: Mask) -> "Columns":
        return self if rows.all() else replace(self, cells=[one[rows] for one in self.cells], lines=self.lines[rows])

    def keep_columns(self, columns: Sequence[int], headings: Sequence[str] | None = None) -> "Columns":
        headings = [self.headings[column] for column in columns] if headings is None else headings
        return replace(self, headings=list(headings), cells=[self.cells[column] for column in columns])

    def with_texts(self, column: int | str, texts: Sequence[str] | Texts, position: ArrayLike = 0) -> "Columns":
        """With `texts[position]` in this column, or in a further one with this heading."""
        same, distinct = pd.factorize(np.array(texts, dtype=object))
        codes = np.where(distinct == "", 0, len(self.texts) + np.arange(len(distinct))).astype(np.int32)[same]
        table = replace(self, texts=np.append(self.texts, distinct))
        return table.with_cells(column, np.broadcast_to(codes[np.asarray(position)], len(self)))

    def with_cells(self, column: int | str, cells: np.ndarray) -> "Columns":
        if isinstance(column, str):
            return replace(self, headings=[*self.headings, column], cells=[*self.cells, cells])
        return replace(self, cells=[*self.cells[:column], cells, *self.cells[column + 1 :]])

    def rewritten(self, column: int, change: Callable[[str], str]) -> "Columns":
        position, texts = self.factorized(column)
        return self.with_texts(column, list(map(change, texts)), position)

    def unit(self, column: int) -> str:
        """A column's unit by its heading, the row of units or a line such as "Unit: mm"; empty if none states it."""
        heading = self.headings[column]
        return unit_in(heading) or as_unit(self.units.get(heading, "")) or self._stated_unit

    @cached_property
    def _stated_unit(self) -> str:
        pattern = r"\W*(?:units?(?: of measure\w*)?|einheit|eenheid|unit[eé]s?)\b[ :=]+(.+)"
        lines = (re.fullmatch(pattern, " ".join(row), re.IGNORECASE) for row in self.preamble)
        units = {as_unit(found[1]) for found in lines if found}
        return units.pop() if len(units) == 1 else ""

    @cached_property
    def stated_codes(self) -> list[str]:
        """The numbers that lines above the header, such as "Missing value code is -9999", give for a missing value."""
        found = (match[1] for row in self.preamble for match in _STATED_CODE.finditer(" ".join(row)))
        # Any other number could be a count, as in "Missing values: 12".
        return [code for code in found if re.fullmatch(r"-(?:9[9.]*0*|[\d.]{3,})|9{3}[9.]*0*", code)]

    @cached_property
    def facts(self) -> dict[str, str]:
        """What lines above the header such as "Station: 260" say, by the role of their first words."""
        found: dict[str, str] = {}
        for row in self.preamble:
            pair = row if len(row) == 2 and ":" not in row[0][:-1] else re.split(r"[:=]", " ".join(row), maxsplit=1)
            if len(pair) == 2 and pair[1].strip() and (kind := role(pair[0].strip("#:= "))):
                found.setdefault(kind, pair[1].strip())
        return found
