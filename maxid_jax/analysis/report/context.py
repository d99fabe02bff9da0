"""What the sections of a report draw on, and how they hand in tables and figures."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maxid_jax.analysis.output.csv_tables import csv_text
from maxid_jax.analysis.output.folder import OutputFolder
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.plots.style import without_pyplot
from maxid_jax.saving import Saved


@dataclass(frozen=True)
class Context:
    """Without a folder nothing is written or drawn. The files' names begin with `prefix`."""

    folder: OutputFolder | None
    notes: Notes
    prefix: str = ""

    def table(
        self, name: str, caption: str, table: pd.DataFrame, shown: pd.DataFrame | None = None
    ) -> dict[str, pd.DataFrame]:
        """Write the table, and give it back, or `shown` in its place, under a caption that names its file."""
        if self.folder is not None:
            self.folder.write(file := f"tables/{self.prefix}{name}.csv", csv_text(table))
            caption += f" ({file})"
        return {caption: table if shown is None else shown}

    def save(self, name: str, result: Saved) -> None:
        if self.folder is not None:
            self.folder.save(name, result)

    def figure(self, name: str, caption: str, draw: Callable[[], Axes | np.ndarray]) -> dict[str, str]:
        """Write what `draw` puts on its axes, and give it back as SVG under its caption; nothing, if it fails."""
        if self.folder is not None:
            with self.notes.optional(f"The figure {self.prefix}{name}"):
                picture = as_svg(np.ravel(np.array(draw(), dtype=object))[0].figure)
                self.folder.write(f"figures/{self.prefix}{name}.svg", picture)
                return {caption: picture}
        return {}


@contextmanager
def drawing() -> Iterator[None]:
    """The same look whatever the user's settings. Text stays text, so the browser finds a font for any script."""
    look: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "maxid", "font.size": 9.5}]
    with without_pyplot(), matplotlib.style.context(look), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not support")
        yield


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", dpi=200, metadata={"Date": None})
    return text.getvalue()
