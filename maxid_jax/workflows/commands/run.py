"""What each command of `maxid` does once its arguments are parsed. Each returns the exit status."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from maxid_jax.analysis.output import terminal
from maxid_jax.analysis.output.lock import locked
from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.errors import InputError
from maxid_jax.precision import require_float64
from maxid_jax.progress import reporting
from maxid_jax.workflows.commands.compile_cache import set_up_cache
from maxid_jax.workflows.commands.flags import config_from_flags, keywords_from_flags
from maxid_jax.workflows.config import Config, locate, read_toml
from maxid_jax.workflows.validation import validate


def analyse_command(data: Sequence[str], flags: Mapping[str, Any], out: Path, cache: bool) -> int:
    keywords = keywords_from_flags(flags)
    if "in_time" in keywords:
        if (text := keywords["in_time"].lower()) not in ("true", "false"):
            raise InputError(f"--in-time must be true or false; got {text!r}.")
        keywords["in_time"] = text == "true"
    with locked(out), _computing(cache) as notes:
        from maxid_jax.workflows.commands.analysing import analyse_files

        sections = analyse_files(data, keywords, out, notes)
    return _show(sections, Analysis=out / "analysis.json", Report=out / "report.html")


def fit_command(flags: Mapping[str, object], out: Path, cache: bool) -> int:
    return _analyse(config_from_flags(flags), Path(), out, cache)


def run_command(path: Path, data_dir: Path | None, out: Path, study: Mapping[str, object], cache: bool) -> int:
    given = read_toml(path)
    if "study" in given:
        return _study(given, out, study, cache)
    for name in (name for name, value in study.items() if value is not None):
        raise InputError(f"--{name} applies to a simulation study, and {path} has no [study] table.")
    try:
        config = validate(Config, given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    folder = path.parent if data_dir is None else data_dir
    for name in config.data.file:
        if not locate(name, folder).exists() and not re.search(r"[*?[]", name):
            raise InputError(f"{path} names the file {name}, which is not in {folder}. Give its folder as --data-dir.")
    return _analyse(config, folder, out, cache, path)


def demo_command(out: Path, seed: int, cache: bool) -> int:
    with locked(out), _computing(cache) as notes:
        from maxid_jax.workflows.commands.demo import run_demo

        sections = run_demo(out, seed, notes)
    return _show(sections, Analysis=out / "analysis.json", Report=out / "report.html")


def simulate_command(cache: bool, events: bool, event: Mapping[str, Any], **options: Any) -> int:
    given = _event_keywords(event)
    if given and not events:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} defines an event, so it needs --events.")
    with _computing(cache):
        from maxid_jax.workflows.commands.event_catalogue import write_simulation

        print(write_simulation(**options, event=given if events else None, progress=True))
    return 0


def losses_command(result: Path, out: Path, simulation: Mapping[str, Any], cache: bool, **options: Any) -> int:
    options["periods"] = keywords_from_flags({"period": options["periods"]}).get("period")
    with locked(out), _computing(cache):
        from maxid_jax.workflows.commands.loss_tables import write_losses

        section = write_losses(result, out, _event_keywords(simulation), **options)
    return _show([section], Tables=out / "losses.csv", Figure=out / "losses.png")


def _event_keywords(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given. A count or a length is a number if it can be, and else a text such as half or 72h."""
    given = {name: value for name, value in flags.items() if value is not None}
    return {name: int(one) if isinstance(one, str) and one.isdecimal() else one for name, one in given.items()}


def device_command(replicates: int, cache: bool) -> int:
    with _computing(cache):
        from maxid_jax.workflows.commands.device_check import check_device

        section, agrees = check_device(replicates, terminal.say)
    terminal.show(section)
    return 0 if agrees else 1


def fetch_command(**options: Any) -> int:
    from maxid_jax.data.knmi_download import fetch_knmi

    with Notes(terminal.say).collecting(), about(on_data=True), reporting(True, "Days") as progress:
        paths = fetch_knmi(**{name: value for name, value in options.items() if value is not None}, progress=progress)
    print(*paths, sep="\n")
    return 0


def _analyse(config: Config, folder: Path, out: Path, cache: bool, source: Path | None = None) -> int:
    with locked(out), _computing(cache) as notes:
        from maxid_jax.workflows.configured import run_analysis

        outcome = run_analysis(config, folder, out, notes, source=source)
    _show(outcome.results, Table=out / "fits.csv", Report=out / "report.html")
    return 0 if outcome.complete else 1


def _study(config: Mapping[str, object], out: Path, options: Mapping[str, Any], cache: bool) -> int:
    with locked(out), _computing(cache), reporting(True, "Repetitions") as progress:
        from maxid_jax.workflows.studies import run_study

        study = run_study(config, out, progress=progress, **options)
    print(study, f"\nResults: {out}", sep="\n")
    return 0


def _show(sections: Sequence[ReportSection], **files: Path) -> int:
    for section in sections:
        terminal.show(section)
    width = max(map(len, files)) + 1
    print(*(f"{f'{name}:':<{width}} {path}" for name, path in files.items()), sep="\n")
    return 0


@contextmanager
def _computing(cache: bool) -> Iterator[Notes]:
    notes = Notes(terminal.say)
    with notes.collecting():
        set_up_cache(cache)
        # Workers need their share of a GPU.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        try:
            require_float64()
        except RuntimeError as error:
            raise InputError(str(error)) from None
        try:
            yield notes
        except KeyboardInterrupt:
            terminal.say("Interrupted. Finished work is saved, and the same command goes on from there.")
            raise
