"""Results on standard output, and progress on standard error."""

import sys
import textwrap

import pandas as pd

from maxid_jax.analysis.output.notes import Wording
from maxid_jax.analysis.output.sections import ReportSection, cell_text
from maxid_jax.notes import for_command_line

_WIDTH = 110


def printable(text: str) -> str:
    """Without the control characters that a name in a file may hold."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def say(text: str) -> None:
    # On a terminal the line may hold a bar of progress, which is drawn again below.
    sys.stderr.write("\r\x1b[K" * sys.stderr.isatty() + printable(text) + "\n")
    sys.stderr.flush()


def table_text(table: pd.DataFrame) -> str:
    return table.astype(object).map(cell_text).to_string(index=False)


def section_text(section: ReportSection, wording: Wording = for_command_line) -> str:
    """A section's boxes, tables and text. A failed check is set off by marks in the margin."""

    def filled(text: str, first: str = "", later: str = "  ") -> str:
        return textwrap.fill(wording(text), _WIDTH, initial_indent=first, subsequent_indent=later)

    lines = [section.title, "-" * len(section.title)]
    for tone, text in section.boxes:
        margin = "!! " * (tone == "failed")
        lines += [filled(text, margin, margin), ""]
    for caption, table in section.tables.items():
        lines += [filled(caption, later=""), table_text(table), ""]
    lines += map(filled, [*section.paragraphs, *section.remarks])
    return printable("\n".join(lines).rstrip())


def show(section: ReportSection) -> None:
    print(section_text(section), end="\n\n")
