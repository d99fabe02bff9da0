"""What an analysis has to tell its user besides the results."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.notes import Note, for_command_line, kind_of

Show = Callable[[str], object]
Wording = Callable[[object], str]
# The kinds of note that describe the data or the method, and cast no doubt on a result.
_ON_THE_DATA = ("blocks_dropped", "members", "no_values", "pile", "season", "sites_left_out", "suspect")
_ON_THE_METHOD = ("change", "deformed_map", "set_aside", "some_sites", "weak_check", "weights_in_time", "widened_error")

# The subject of the work under way in this thread, and whether it is the reading of the data.
_subject = ContextVar("subject", default=("", False))


class Notes:
    """Notes on the data, and warnings about the results. Each is passed to `show` when it first comes up.

    `wording` gives a note's text, with its advice for the command line or for Python.
    """

    def __init__(self, show: Show, wording: Wording = for_command_line) -> None:
        self.show, self.wording = show, wording
        self.on_data: list[str] = []
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        if (text := self.wording(text)) not in self.on_data:
            self.on_data.append(text)
            self.show(f"Note: {text}")

    def warn(self, text: str) -> None:
        text = self.wording(text)
        # A later result may repeat a warning before it adds its own.
        for told in self.warnings:
            text = text.removeprefix(f"{told} ")
        if text not in self.warnings:
            self.warnings.append(text)
            self.show(f"Warning: {text}")

    def tell(self, message: object) -> None:
        """A note or a warning, by its kind and by the work under way."""
        subject, on_data = _subject.get()
        say = self.note if on_data or kind_of(message) in _ON_THE_DATA + _ON_THE_METHOD else self.warn
        say(f"{subject}{': ' * bool(subject)}{self.wording(message)}")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Show this block's messages only once it has ended without an error."""
        waiting: list[str] = []
        show, self.show = self.show, waiting.append
        try:
            yield
        finally:
            self.show = show
        for text in waiting:
            show(text)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Take over Python's warnings, in every thread."""

        def collect(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
            self.tell(message if issubclass(category, MaxidWarning) else f"{category.__name__}: {message}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", MaxidWarning)
            warnings.showwarning = collect
            yield

    @contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Work whose failure is reported, and does not cost the other results."""
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            subject = _subject.get()[0]
            self.warn(f"{subject}{': ' * bool(subject)}{what} is left out. {describe(error)}")


@contextmanager
def recorded() -> Iterator[list[Note]]:
    """Keep the package's warnings in a list, and show none of them. Those of other code are shown as usual."""
    notes: list[Note] = []
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, MaxidWarning):
            notes.append(Note(kind_of(message), str(message), for_command_line(message)))
        else:
            show(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MaxidWarning)
        warnings.showwarning = keep
        yield notes


@contextmanager
def about(subject: str = "", *, on_data: bool = False) -> Iterator[None]:
    """Name the subject of the warnings that come up in this block."""
    token = _subject.set((subject, on_data))
    try:
        yield
    finally:
        _subject.reset(token)


def describe(error: Exception) -> str:
    return for_command_line(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
