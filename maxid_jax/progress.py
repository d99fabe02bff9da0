"""The progress of long work, on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

from maxid_jax.errors import InputError

Report: TypeAlias = Callable[[int, int], object]
# True shows progress, False hides it, and a function is called with the steps done and wanted. None is True.
Progress: TypeAlias = bool | Report | None

QUIET_SECONDS = 2.0
_LINES_IN_A_LOG = 4
_within_other_work: ContextVar[bool] = ContextVar("within_other_work", default=False)


@contextmanager
def reporting(progress: Progress, what: str) -> Iterator[Report]:
    """Gives a function of the steps done and wanted, which any thread may call.

    Work under two seconds shows nothing. Longer work has a bar on a terminal and in Jupyter, and a few plain lines in
    a log. Work that is part of other reported work shows nothing of its own.
    """
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function of the steps done and wanted; got {progress!r}.")
    hidden, token = progress is False or _within_other_work.get(), _within_other_work.set(True)
    try:
        if callable(progress):
            yield progress
        elif hidden:
            yield lambda done, total: None
        else:
            display = _Display(what)
            try:
                yield display.report
            finally:
                display.close()
    finally:
        _within_other_work.reset(token)


def part_of(report: Report, start: float, end: float) -> Report:
    """For a stage that takes the whole work from the share `start` to the share `end`."""
    return lambda done, total: report(round(1000 * (start + (end - start) * done / max(total, 1))), 1000)


class _Display:
    """Drawn by a thread of its own, so that it appears during a long first step, such as compiling."""

    def __init__(self, what: str) -> None:
        self.what, self.stream, self.start = what, sys.stderr, time.monotonic()
        self.share, self.lines, self.width = 0.0, 0, 0
        self.redrawn = _is_interactive(self.stream)
        self.finished = threading.Event()
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def report(self, done: int, total: int) -> None:
        self.share = min(done / max(total, 1), 1.0)

    def close(self) -> None:
        self.finished.set()
        self.thread.join()
        if self.width:
            self._write(f"\r{' ' * self.width}\r")
        elif self.lines and self.share == 1:
            self._write(f"{self.what}: done in {_duration(time.monotonic() - self.start)}\n")

    def _run(self) -> None:
        wait = QUIET_SECONDS
        while not self.finished.wait(wait):
            self._show(self.share, time.monotonic() - self.start)
            wait = QUIET_SECONDS / 4

    def _show(self, share: float, elapsed: float) -> None:
        left = f", about {_duration(elapsed * (1 - share) / share)} left" if 0 < share < 1 else ""
        if self.redrawn:
            text = f"{self.what} [{'#' * int(20 * share):.<20}] {share:.0%} in {_duration(elapsed)}{left}"
            self.width = max(self.width, len(text))
            self._write(f"\r{text:<{self.width}}")
        elif self.lines <= _LINES_IN_A_LOG * share < _LINES_IN_A_LOG:
            self.lines = int(_LINES_IN_A_LOG * share) + 1
            self._write(f"{self.what}: {share:.0%}{left}\n")

    def _write(self, text: str) -> None:
        try:
            self.stream.write(text)
            self.stream.flush()
        except (AttributeError, OSError, ValueError):
            # Standard error may be missing or closed, which is no reason to lose the work.
            self.finished.set()


def _is_interactive(stream: Any) -> bool:
    in_jupyter = type(stream).__module__.startswith("ipykernel")
    return in_jupyter or (hasattr(stream, "isatty") and not getattr(stream, "closed", False) and stream.isatty())


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
