"""`maxid analyse`: the call, with its result and report left in a folder."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from maxid_jax.analysis.analysing import analyse
from maxid_jax.analysis.output.folder import OutputFolder, file_digest, fingerprint
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.context import Context
from maxid_jax.analysis.report.page import Origin
from maxid_jax.analysis.report.whole import write_report
from maxid_jax.analysis.result import Analysis
from maxid_jax.data.files.sources import data_files
from maxid_jax.loading import load
from maxid_jax.progress import reporting

SAVED = "analysis.json"
_FILES = ("sites", "time_covariates")


def analyse_files(
    data: Sequence[str],
    keywords: Mapping[str, Any],
    out: Path,
    notes: Notes,
    *,
    title: str | None = None,
    appendix: Callable[[Analysis], ReportSection] | None = None,
) -> list[ReportSection]:
    """The sections for the terminal. Another question about the same data takes the analysis of the last run."""
    asked = {field.name: keywords[field.name] for field in fields(Question) if field.name in keywords}
    question = Question().changed(asked)
    names = [*data, *(keywords[name] for name in _FILES if name in keywords)]
    inputs = [path for name in names for path in data_files(Path(name).expanduser())]
    settings = {name: value for name, value in keywords.items() if name not in asked}
    # A comparison of times makes the margins change with time.
    sources = fingerprint([(path.name, file_digest(path)) for path in inputs], settings, bool(question.compare_times))
    if (out / SAVED).exists() and OutputFolder(out, inputs).holds(SAVED, sources):
        notes.show("The analysis is that of the last run")
        analysis = replace(cast(Analysis, load(out / SAVED)), question=question)
    else:
        analysis = analyse(list(data), **keywords)
    folder = OutputFolder(out, inputs)
    folder.keep_only({SAVED: sources})
    folder.save(SAVED, analysis, sources)
    with reporting(True, "Computing the risk and drawing the report") as report:
        return write_report(
            Context(folder, notes),
            analysis,
            question,
            report,
            title=title or f"Spatial extremes of {Path(data[0]).name}",
            origin=Origin("This command repeats the analysis.", _command(data, keywords), inputs),
            appendix=appendix and partial(appendix, analysis),
        )


def _command(data: Sequence[str], keywords: Mapping[str, Any]) -> str:
    words = ["maxid", "analyse", *data]
    for name, value in keywords.items():
        flag = f"--{name.replace('_', '-')}"
        if name.endswith("missing"):
            words += [f"{flag}={code}" for code in value]
        else:
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            words.append(flag if value is True else f"{flag}={text}")
    return shlex.join(words)
