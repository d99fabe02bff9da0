"""The HTML page, with what is needed to reproduce it."""

import base64
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

import jax
import jinja2
import pandas as pd
import tomli_w

import maxid_jax
from maxid_jax.analysis.output.folder import file_digest
from maxid_jax.analysis.output.sections import ReportSection, cell_text
from maxid_jax.workflows.config import Config, locate
from maxid_jax.workflows.inputs import input_files
from maxid_jax.workflows.report.context import Context, as_svg
from maxid_jax.workflows.verdict import Verdict

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "pandas", "matplotlib")
_MOST_ROWS, _OPEN_ROWS = 300, 14


def write_page(
    context: Context,
    data_dir: Path,
    risks: list[ReportSection],
    verdicts: Mapping[str, Verdict],
    sections: list[ReportSection],
) -> None:
    config, folder = context.config, context.folder
    settings = settings_text(config, data_dir, folder.path)
    folder.write("settings.toml", settings)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or "", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        rows=_rows, picture=_picture, svg=lambda one: one if isinstance(one, str) else as_svg(one)
    )
    page = environment.get_template("page.html").render(
        title=config.title or f"Spatial extremes of {Path(config.data.file[0]).name}",
        risks=risks,
        noun=config.noun,
        verdicts=verdicts,
        sections=sections,
        notes=context.notes,
        settings=settings,
        seed=config.seed,
        files={path.name: file_digest(path) for path in input_files(config, data_dir)[:_MOST_ROWS]},
        versions=_versions(),
        most_rows=_MOST_ROWS,
        open_rows=_OPEN_ROWS,
    )
    folder.write("report.html", page)


def settings_text(config: Config, data_dir: Path, out: Path) -> str:
    """The config with its defaults filled in, and with paths that hold from the folder of results."""

    def moved(name: str) -> str:
        path = locate(name, data_dir).resolve()
        return Path(os.path.relpath(path, out.resolve()) if path.drive == out.resolve().drive else path).as_posix()

    settings = config.model_dump(exclude_none=True)
    settings["data"]["file"] = [moved(name) for name in config.data.file]
    for table, key in (("sites", "file"), ("margins", "time_covariates"), ("margins", "uniform_file")):
        if key in settings[table]:
            settings[table][key] = moved(settings[table][key])
    settings["blocks"]["sizes"] = config.block_sizes
    settings["fit"]["lags"] = {block: config.lags_for(block) for block in config.block_sizes}
    return tomli_w.dumps(settings)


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
