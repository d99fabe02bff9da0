"""The parts that a report is made of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Box(NamedTuple):
    """A statement that stands out. Its `tone` is "answer", "passed", "failed" or "plain"."""

    tone: str
    text: str


@dataclass(frozen=True)
class ReportSection:
    """Plain text, tables and figures (matplotlib's, or SVG) by caption, and subsections. No table shows its index.

    The `boxes` come first, and the `remarks` last and in small print. The terminal leaves out the `parts`, the
    figures, and the tables in `details`.
    """

    title: str
    paragraphs: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Mapping[str, "Figure | str"] = field(default_factory=dict)
    parts: Sequence["ReportSection"] = ()
    boxes: Sequence[Box] = ()
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    link: str = ""  # a shorter title, for the list of sections


def cell_text(value: Any) -> str:
    """A table's cell for people to read: four significant digits, and never fewer than the whole part."""
    if pd.isna(value):
        return "-"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if pd.api.types.is_float(value):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
    return str(value).removesuffix(" 00:00:00")
