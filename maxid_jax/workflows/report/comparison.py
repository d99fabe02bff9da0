"""The comparison of one block size's models, for the page and for the terminal."""

import pandas as pd

from maxid_jax import plots
from maxid_jax.analysis.output.notes import describe
from maxid_jax.analysis.output.sections import ReportSection, cell_text
from maxid_jax.analysis.report.context import Context
from maxid_jax.notes import for_command_line
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.fits import Job, fits_table, parameter_names
from maxid_jax.workflows.verdict import Verdict, ranked


def short_comparison(block: BlockData, jobs: list[Job], verdict: Verdict) -> ReportSection:
    table = _readable(jobs, errors=False)
    caption = (
        f"{block.step.counted(len(block.u))}, {block.u.shape[1]:,} sites, {len(block.data.pairs):,} pairs; best first"
    )
    return ReportSection(block.title, [*_findings(jobs, verdict), *_fit_notes(jobs)], {caption: table})


def comparison_part(context: Context, block: BlockData, jobs: list[Job], verdict: Verdict) -> ReportSection:
    context.table("max-stability", "", verdict.table())
    errors = "include those of the margins" if "margins" in jobs[0].options else "take the margins as known"
    caption = (
        f"The fits, best first, with sandwich standard errors that {errors}. The range is in "
        f"{block.data.sites.distance_unit} (fits.csv)"
    )
    figures = {}
    if len(ranked(jobs)) > 1:
        figures = context.figure("comparison", "The models by CLIC*", lambda: plots.comparison(fits_table(jobs)))
    tables = {caption: _readable(jobs, errors=True)}
    return ReportSection("Comparison of models", _findings(jobs, verdict), tables, figures, remarks=_fit_notes(jobs))


def _findings(jobs: list[Job], verdict: Verdict) -> list[str]:
    fits = ranked(jobs)
    best = (
        [f"Of these models {fits[0].label} fits the bulk of the data best. CLIC* says little of their tail."]
        if len(fits) > 1
        else []
        if fits
        else ["No fit converged."]
    )
    return [*best, " ".join([verdict.headline, *(one.sentence for one in verdict.evidence), *verdict.caveats])]


def _fit_notes(jobs: list[Job]) -> list[str]:
    """Each note once, with the models that it is about."""
    models: dict[str, list[str]] = {}
    for job in jobs:
        for note in job.fit.notes if job.fit else [f"The fit failed. {describe(job.failure)}"] if job.failure else []:
            models.setdefault(for_command_line(note), []).append(job.candidate.label)
    return [
        f"Note on {'every model' if len(labels) == len(jobs) > 1 else ', '.join(labels)}: {note}"
        for note, labels in models.items()
    ]


def _readable(jobs: list[Job], *, errors: bool) -> pd.DataFrame:
    table = fits_table(jobs)
    shown = table[["model"]].copy()
    for heading, name in (("CLIC*", "clic_star"), ("above best", "above_best"), ("loglik", "loglik")):
        shown[heading] = table[name].map("{:.1f}".format, na_action="ignore")
    shown["converged"] = table["converged"]
    for name in parameter_names(jobs):
        shown[name] = [
            cell_text(value) + (f" ± {cell_text(float(f'{error:.2g}'))}" if errors and pd.notna(error) else "")
            for value, error in zip(table[name], table[f"{name}_se"], strict=True)
        ]
    return shown
