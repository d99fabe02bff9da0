"""The HTML page, with what is needed to reproduce it."""

import base64
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax
import jinja2
import pandas as pd

import maxid_jax
from maxid_jax.analysis.output.folder import OutputFolder, file_digest
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.output.sections import ReportSection, cell_text
from maxid_jax.analysis.report.context import as_svg

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")
_MOST_ROWS, _OPEN_ROWS = 300, 14


class Origin(NamedTuple):
    """How to repeat the analysis: a sentence, the settings or command that it speaks of, and the input files."""

    text: str
    settings: str = ""
    files: Sequence[Path] = ()


def write_page(
    folder: OutputFolder,
    notes: Notes,
    title: str,
    leads: Sequence[ReportSection],
    sections: Sequence[ReportSection],
    origin: Origin,
) -> None:
    """The warnings stand between the `leads` and the other `sections`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or "", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        rows=_rows, picture=_picture, svg=lambda one: one if isinstance(one, str) else as_svg(one), words=notes.wording
    )
    page = environment.get_template("page.html").render(
        title=title,
        leads=leads,
        sections=sections,
        notes=notes,
        origin=origin,
        files={path.name: file_digest(path) for path in origin.files[:_MOST_ROWS]},
        versions=_versions(),
        most_rows=_MOST_ROWS,
        open_rows=_OPEN_ROWS,
    )
    folder.write("report.html", page)


def _versions() -> dict[str, str]:
    return {
        "maxid_jax": maxid_jax.__version__,
        **{name: metadata.version(name) for name in _LIBRARIES},
        "Python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}, computing on {jax.default_backend()}",
    }


def _rows(table: pd.DataFrame) -> list[list[str]]:
    return [[cell_text(value) for value in row] for row in table.head(_MOST_ROWS).itertuples(index=False, name=None)]


def _picture(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
