"""Results on standard output, and progress on standard error."""

import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pandas as pd

from maxid_jax.analysis.output.sections import ReportSection, cell_text

_WIDTH = 110


def printable(text: str) -> str:
    """Without the control characters that a name in a file may hold."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def say(text: str) -> None:
    sys.stderr.write(printable(text) + "\n")
    sys.stderr.flush()


def table_text(table: pd.DataFrame) -> str:
    return table.astype(object).map(cell_text).to_string(index=False)


def show(section: ReportSection) -> None:
    """A section's text and tables."""
    lines = [section.title, "-" * len(section.title)]
    paragraphs = [textwrap.fill(paragraph, _WIDTH, subsequent_indent="  ") for paragraph in section.paragraphs]
    if section.leads:
        lines += [paragraphs.pop(0), ""]
    for caption, table in section.tables.items():
        lines += [textwrap.fill(caption, _WIDTH), table_text(table), ""]
    lines += paragraphs
    print(printable("\n".join(lines).rstrip()), end="\n\n")


@contextmanager
def spinner() -> Iterator[None]:
    """A sign of life in a terminal, below the lines of progress."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    with Progress(SpinnerColumn(), TimeElapsedColumn(), console=Console(stderr=True), transient=True) as display:
        display.add_task("", total=None)
        yield


@contextmanager
def counter(what: str) -> Iterator[Callable[[int, int], None]]:
    """A function of the work done and the work in all: a bar in a terminal, and elsewhere a line at every 5%."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as display:
            task = display.add_task(what, total=None)
            yield lambda done, total: display.update(task, completed=done, total=total)
        return
    shown = -1

    def count(done: int, total: int) -> None:
        nonlocal shown
        if (step := 20 * done // max(total, 1)) != shown:
            shown = step
            say(f"{what}: {done}/{total}")

    yield count
