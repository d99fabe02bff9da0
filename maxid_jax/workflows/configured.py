"""The whole analysis: from files to fits, tables and a report."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from maxid_jax.analysis.output.csv_tables import csv_text
from maxid_jax.analysis.output.folder import OutputFolder
from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.likelihoods.sharding import device_mesh
from maxid_jax.inference.result import Fit
from maxid_jax.models.catalogue import make_model
from maxid_jax.plots.style import without_pyplot
from maxid_jax.workflows import report
from maxid_jax.workflows.bayesian import read_section, run_bayes
from maxid_jax.workflows.blocks import multiscale_margins, prepare_block
from maxid_jax.workflows.candidates import candidates
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.fits import Job, fits_table, report_failures, run_jobs
from maxid_jax.workflows.inputs import input_files, read_inputs, site_positions
from maxid_jax.workflows.selection import Choosing
from maxid_jax.workflows.verdict import judge

Fits = dict[str, dict[str, Fit]]


@dataclass(frozen=True)
class Analysis:
    """`results` are the sections for the terminal. It is `complete` unless a fit or the sampling raised an error."""

    fits: Fits
    results: list[ReportSection]
    complete: bool


def run_analysis(
    config: Config,
    data_dir: Path,
    out: Path,
    notes: Notes,
    *,
    source: Path | None = None,
    appendix: Callable[[Fits], ReportSection] | None = None,
) -> Analysis:
    """Check all that can be checked, and only then fit. `source` is the config's file, which is never replaced."""
    models = candidates(config.fit)
    likelihood_named(config.fit.likelihood)
    device_mesh(config.fit.devices)
    for name in config.select.models or ():
        make_model(name)
    by_label, sampling = {one.label: one.model for one in models}, None
    if config.bayes is not None:
        sampling = read_section(config.bayes, models=by_label, blocks=config.block_sizes)
    # Notes wait for the last check, so that bad input gives its one message.
    with notes.held():
        inputs = read_inputs(config, data_dir, notes)
        site_positions(config.report.sites or [], inputs.table.columns, "for the report's sites")
        multiscale = multiscale_margins(config, inputs)
        blocks = [prepare_block(name, config, inputs, multiscale, notes) for name in config.block_sizes]
        folder = OutputFolder(out, [*input_files(config, data_dir), *([] if source is None else [source])])

    by_block = {block.name: [Job(block, model, config) for model in models] for block in blocks}
    jobs = [job for some in by_block.values() for job in some]
    choosings = [Choosing(block, config) for block in blocks if config.select.enabled]
    sources = {job.file: job.sources for job in jobs} | {one.file: one.sources for one in choosings}
    folder.keep_only(sources)
    run_jobs(jobs, sources, folder, notes)
    report_failures(jobs, notes)
    folder.write("fits.csv", csv_text(fits_table(jobs)))
    fits = {name: {job.candidate.label: job.fit for job in some if job.fit} for name, some in by_block.items()}
    for choosing in choosings:
        choosing.run(folder, notes)

    notes.show("Computing the risk, testing max-stability and drawing the report")
    context = report.Context(config, inputs, folder, notes)
    with without_pyplot(), report.drawing():
        results, risks = [], []
        for choosing in choosings:
            with about(choosing.block.title), notes.optional("The section on the joint risk"):
                short, whole = report.risk_sections(context, choosing)
                results.append(short)
                risks.append(whole)
        verdicts, sections = {}, [report.data_section(context, blocks[0], multiscale)]
        for block in blocks:
            with about(block.title):
                verdicts[block.title] = verdict = judge(block, by_block[block.name], notes)
                results.append(report.short_comparison(block, by_block[block.name], verdict))
                choice = next((one.choice for one in choosings if one.block is block), None)
                sections.append(report.block_section(context, block, by_block[block.name], verdict, choice))
        further, sampled = [] if appendix is None else [appendix(fits)], sampling is None
        if sampling is not None:
            with notes.optional("The Bayesian analysis"):
                further += run_bayes(sampling, fits, out / "bayes", seed=config.seed, progress=notes.show)
                sampled = True
        report.write_page(context, data_dir, risks, verdicts, [*sections, *further])
    return Analysis(fits, [*results, *further], sampled and all(job.failure is None for job in jobs))
