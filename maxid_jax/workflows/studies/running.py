"""Running a study, from the start or from where it stopped."""

import json
import warnings
import zlib
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path

import jax
import pandas as pd

from maxid_jax.analysis.output.csv_tables import write_csv
from maxid_jax.errors import InputError, MaxidWarning, positive_integer
from maxid_jax.files import PathLike, atomic_path
from maxid_jax.inference.parallel import check_placement, run_tasks
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.saving import plain
from maxid_jax.workflows.studies.catalogue import experiment_of
from maxid_jax.workflows.studies.experiment import Case, Experiment, Row
from maxid_jax.workflows.studies.journal import Entry, Journal
from maxid_jax.workflows.studies.result import Study, table_of

# This many errors with no success before them mean that the settings are at fault, not the draws.
_HOPELESS = 20


def run_study(
    config: Mapping[str, object],
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    repetitions: int | None = None,
    progress: Progress = None,
) -> Study:
    """Run the `[study]` of a config, and write its journal, tables and figure to the folder `out`.

    A second call with the same settings runs only the repetitions that the journal lacks.

    Args:
        config: The parsed TOML of a study, a dict with the key "study".
        out: The folder for the results.
        workers: Use this many local processes.
        scheduler: Use the Dask cluster at this address.
        repetitions: In place of the config's number.
        progress: False shows no progress on standard error; a function is called with the repetitions done and
            wanted, over all cases.

    Returns:
        The study's `records`, `summary` and `failures`.

    Examples:
        >>> settings = dict(experiment="estimates", model="padoan", truth=dict(range=1.0, smoothness=1.0), sites=5)
        >>> len(mx.run_study({"study": settings}, "results", repetitions=2).records)
        2
    """
    require_float64()
    check_placement(workers, scheduler)
    experiment, folder = experiment_of(config), Path(out)
    if repetitions is not None:
        experiment = experiment.model_copy(update={"repetitions": positive_integer("repetitions", repetitions)})
    try:
        journal = Journal(folder / "journal.jsonl", experiment.model_dump(mode="json", exclude={"repetitions"}))
    except OSError as error:
        raise InputError(f"Cannot keep a study in {folder}: {error.strerror}.") from error
    cases = range(len(experiment.cases()))
    wanted = [(case, repetition) for repetition in range(experiment.repetitions) for case in cases]
    missing = [task for task in wanted if task not in journal.entries]
    tasks = run_tasks(partial(run_repetition, experiment), missing, workers=workers, scheduler=scheduler)
    with reporting(progress, "Running the study") as report, closing(tasks) as finished:
        report(len(wanted) - len(missing), len(wanted))
        for count, entry in enumerate(finished, len(wanted) - len(missing) + 1):
            journal.add(entry)
            report(count, len(wanted))
            if count == _HOPELESS and not any(known.rows for known in journal.entries.values()):
                raise InputError(f"None of the first {_HOPELESS} repetitions could be run. {entry.error}")
    study = _collect(experiment, [journal.entries[task] for task in sorted(wanted)])
    _write(study, folder)
    if len(study.failures):
        message = f"A fit failed in {len(study.failures)} of {len(wanted)} repetitions, which the summary leaves out."
        warnings.warn(f"{message} See {folder / 'failures.csv'}.", MaxidWarning, stacklevel=2)
    return study


def key_for(seed: int, case: Case, repetition: int) -> jax.Array:
    """A repetition's key. It follows from the case's values, so other cases and their order do not matter."""
    label = zlib.crc32(json.dumps(case.columns, sort_keys=True).encode())
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), label), repetition)


def run_repetition(experiment: Experiment, task: tuple[int, int]) -> Entry:
    case = experiment.cases()[task[0]]
    try:
        rows = experiment.repeat(key_for(experiment.seed, case, task[1]), case)
    except InputError as error:
        # An unlucky draw, such as sites with no pair within the cut-off, must not end a long run.
        return Entry(*task, [], str(error))
    return Entry(*task, [plain(row) for row in rows])


def _collect(experiment: Experiment, entries: list[Entry]) -> Study:
    cases = experiment.cases()
    records: list[Row] = []
    usable: list[list[Row]] = [[] for _ in cases]
    failures = []
    for entry in entries:
        place = {**cases[entry.case].columns, "repetition": entry.repetition}
        rows = [{**place, **row} for row in entry.rows]
        records += rows
        notes = [row.get("note", "") for row in rows if not (row.get("converged", True) or row.get("at_limit"))]
        if entry.error or notes:
            failures.append({**place, "note": entry.error or notes[0]})
        else:
            usable[entry.case] += rows
    if not any(usable):
        raise InputError(f"No repetition gave a converged fit. The first: {failures[0]['note']}")
    summary = [
        plain({**case.columns, **row})
        for case, rows in zip(cases, usable, strict=True)
        for row in (experiment.summarise(table_of(rows)).to_dict("records") if rows else [{}])
    ]
    failed = pd.DataFrame(failures, columns=[*cases[0].columns, "repetition", "note"])
    return Study(experiment.model_dump(mode="json"), table_of(records), table_of(summary), failed)


def _write(study: Study, folder: Path) -> None:
    study.save(folder / "study.json")
    for name in ("records", "summary", "failures"):
        write_csv(getattr(study, name), folder / f"{name}.csv")
    _draw(study, folder / "figure.png")


def _draw(study: Study, path: Path) -> None:
    from maxid_jax.plots.style import without_pyplot

    with without_pyplot(), atomic_path(path) as temporary:
        study.figure().savefig(temporary, dpi=150)
