"""Fitting every model to every block size, or finding the fit in the folder of results."""

import os
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from itertools import count
from typing import Any, cast

import pandas as pd

from maxid_jax.analysis.output.folder import OutputFolder, file_stem, fingerprint
from maxid_jax.analysis.output.notes import Notes, about, describe
from maxid_jax.errors import InputError
from maxid_jax.inference.fitting import fit
from maxid_jax.inference.result import Fit
from maxid_jax.loading import load
from maxid_jax.notes import for_command_line
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.candidates import ModelSetting
from maxid_jax.workflows.config import Config

_MOST_THREADS = 4


@dataclass(eq=False)
class Job:
    """One model at one block size. Once it has run it has a `fit`, or the `failure` that stopped it."""

    block: BlockData
    candidate: ModelSetting
    config: Config
    fit: Fit | None = None
    failure: Exception | None = None

    @property
    def file(self) -> str:
        return f"fits/{self.block.name}-{file_stem(self.candidate.label)}.json"

    @property
    def options(self) -> dict[str, Any]:
        config, carried = self.config, self.block.carried
        return {
            **self.candidate.arguments,
            **self.block.pairs,
            **({} if carried is None else {"margins": carried, "one_step": config.margins.one_step}),
            "lags": config.lags_for(self.block.name),
            "likelihood": config.fit.likelihood,
            "label": self.candidate.label,
        }

    @property
    def sources(self) -> str:
        """A fingerprint of all that the fit depends on."""
        block = self.block
        options = self.options | ({"weights": vars(block.data.pairs)} if "weights" in block.pairs else {})
        return fingerprint(*block.contents, self.candidate.model, options)

    def compute(self) -> Fit:
        options = self.options
        # Ranks of ranks are the same, and those of minima point the right way.
        data = self.block.u if isinstance(self.block.carried, str | None) else self.block.maxima
        return fit(
            options.pop("model"),
            data,
            self.block.data.sites,
            devices=self.config.fit.devices,
            progress=False,
            **options,
        )


def run_jobs(jobs: list[Job], sources: Mapping[str, str], folder: OutputFolder, notes: Notes) -> None:
    """Models of one family share compiled code and so a thread. Families run side by side, as XLA frees the GIL."""
    families: dict[object, list[Job]] = {}
    for job in jobs:
        families.setdefault(job.candidate.model.structure.tree, []).append(job)
    stop, finished = threading.Event(), count(1)

    def work(queue: list[Job]) -> None:
        for job in queue:
            if not stop.is_set():
                outcome = _run(job, sources[job.file], folder, notes)
                notes.show(f"[{next(finished)}/{len(jobs)}] {job.block.name} {job.candidate.label}: {outcome}")

    notes.show(f"Fitting {len(jobs)} model{'s' * (len(jobs) > 1)}; the first of each family takes longer, to compile")
    threads = _threads(jobs[0].config)
    if threads == 1 or len(families) == 1:
        work(jobs)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        for done in as_completed([pool.submit(work, queue) for queue in sorted(families.values(), key=len)[::-1]]):
            done.result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _threads(config: Config) -> int:
    if config.fit.devices is not None:
        return 1  # Sums across devices must come in the same order on each.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return config.fit.threads or min(cores, _MOST_THREADS)


def _run(job: Job, sources: str, folder: OutputFolder, notes: Notes) -> str:
    began, label = time.perf_counter(), job.candidate.label
    if folder.holds(job.file, sources):
        job.fit = saved = cast(Fit, load(folder.path / job.file))
        if not saved.converged:
            reasons = " ".join(map(for_command_line, saved.notes))
            notes.warn(f"{job.block.title}: The fit of {label} did not converge. {reasons}")
        return "resumed from the saved fit"
    try:
        with about(job.block.title):
            job.fit = job.compute()
    except Exception as error:
        job.failure = error
        return "failed"
    folder.save(job.file, job.fit, sources)
    return f"{'converged' if job.fit.converged else 'NOT converged'} in {time.perf_counter() - began:.1f} s"


def report_failures(jobs: list[Job], notes: Notes) -> None:
    """Warn of each. If no fit is left and the input is at fault, that is the analysis's error."""
    if all(isinstance(job.failure, InputError) for job in jobs):
        raise InputError(f"{jobs[0].block.title}, {jobs[0].candidate.label}: {jobs[0].failure}")
    for job in jobs:
        if job.failure is not None:
            notes.warn(f"{job.block.title}: The fit of {job.candidate.label} failed. {describe(job.failure)}")


def fits_table(jobs: list[Job]) -> pd.DataFrame:
    """A row for each job, the best of each block first.

    `above_best` is CLIC* less the block's lowest that converged.
    """
    rows = []
    for job in jobs:
        row: dict[str, object] = {"block": job.block.name, "model": job.candidate.label, "converged": False}
        if job.fit is not None:
            row |= job.fit.params | {f"{name}_se": error for name, error in job.fit.stderr.items()}
            row |= {name: getattr(job.fit, name) for name in ("loglik", "clic_star", "converged", "trace", "lags")}
        remarks: list[str] = [describe(job.failure)] if job.failure else list(job.fit.notes if job.fit else ())
        if job.block.margins is not None and not job.block.margins.converged:
            remarks.append("The fit of the margins did not converge at every site.")
        rows.append(
            row
            | {
                "replicates": len(job.block.u),
                "pairs": len(job.block.data.pairs),
                "notes": " ".join(map(for_command_line, remarks)),
            }
        )
    names = parameter_names(jobs)
    criteria = ["loglik", "clic_star", "converged", "above_best", "trace", "lags", "replicates", "pairs", "notes"]
    table = pd.DataFrame(rows, columns=["block", "model", *names, *(f"{name}_se" for name in names), *criteria])
    table["above_best"] = table["clic_star"] - table["clic_star"].where(table["converged"]).groupby(
        table["block"]
    ).transform("min")
    order = table.assign(block=pd.factorize(table["block"])[0], converged=~table["converged"])
    ranked = table.loc[order.sort_values(["block", "converged", "clic_star"], kind="stable").index]
    return ranked.astype({"lags": "Int64"}).reset_index(drop=True)


def parameter_names(jobs: list[Job]) -> list[str]:
    """The families' parameters, and then those of the dependence."""
    models = [job.candidate.model for job in jobs]
    own = [name for model in models for name in list(model.all_params)[: model.structure.tree.children()[0].num_leaves]]
    names = [name for model in models for name in model.names]
    return sorted(dict.fromkeys(names), key=lambda name: name not in own)
