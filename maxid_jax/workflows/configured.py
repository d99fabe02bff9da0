"""The analysis that a config or the flags of `maxid fit` describe: `analyse` and a comparison, at each block size."""

from dataclasses import dataclass
from pathlib import Path

from maxid_jax.analysis.output.csv_tables import csv_text
from maxid_jax.analysis.output.folder import OutputFolder
from maxid_jax.analysis.output.notes import Notes, about
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.context import Context, drawing
from maxid_jax.analysis.report.models import stability_section
from maxid_jax.analysis.report.page import Origin, write_page
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.likelihoods.placement import device_mesh
from maxid_jax.models.catalogue import make_model
from maxid_jax.progress import part_of, reporting
from maxid_jax.workflows.bayesian import read_section, run_bayes
from maxid_jax.workflows.blocks import multiscale_margins, prepare_block
from maxid_jax.workflows.candidates import candidates
from maxid_jax.workflows.config import Config, settings_text
from maxid_jax.workflows.fits import Job, fits_table, report_failures, run_jobs
from maxid_jax.workflows.inputs import input_files, read_inputs
from maxid_jax.workflows.report.comparison import short_comparison
from maxid_jax.workflows.report.parts import block_section, inputs_section, lead_sections
from maxid_jax.workflows.selection import Choosing
from maxid_jax.workflows.verdict import beside_the_weights, judge


@dataclass(frozen=True)
class Results:
    """`results` are the sections for the terminal. It is `complete` unless a fit or the sampling raised an error."""

    results: list[ReportSection]
    complete: bool


def run_analysis(
    config: Config,
    data_dir: Path,
    out: Path,
    notes: Notes,
    *,
    source: Path | None = None,
) -> Results:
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
        question = _question(config)
        question.counts(len(question.sites_among(inputs.sites.select(list(inputs.table.columns)))))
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
    for one in choosings:
        one.run(folder, notes)

    leads, results, verdicts, sections = [], [], {}, []
    with drawing(), reporting(True, "Computing the risk and drawing the report") as progress:
        for done, block in enumerate(blocks):
            context, own = Context(folder, notes, f"{block.name}-"), by_block[block.name]
            choosing = next((one for one in choosings if one.block is block), None)
            report = part_of(progress, done / len(blocks), (done + 1) / len(blocks))
            with about(block.title):
                risks = lead_sections(context, config, question, block, own, choosing, part_of(report, 0, 0.5))
                verdict = judge(block, own, notes)
                if choosing is not None and choosing.analysis is not None:
                    verdict = beside_the_weights(verdict, choosing.analysis.choice)
                verdicts[block.title] = verdict
                leads += risks
                results += [*risks, short_comparison(block, own, verdict)]
                sections.append(block_section(context, config, question, block, own, verdict, choosing))
        sections.insert(0, inputs_section(Context(folder, notes), config, inputs, blocks[0], multiscale))
        progress(1, 1)
    further, sampled = [], sampling is None
    with drawing():
        if sampling is not None:
            with notes.optional("The Bayesian analysis"):
                further = run_bayes(sampling, fits, out / "bayes", seed=config.seed, progress=notes.show)
                sampled = True
        folder.write("settings.toml", settings := settings_text(config, data_dir, out))
        text = f"In this page's folder, `maxid run settings.toml` repeats the analysis. The seed is {config.seed}."
        title = config.title or f"Spatial extremes of {Path(config.data.file[0]).name}"
        leads.append(stability_section(config.noun, verdicts))
        write_page(
            folder, notes, title, leads, sections + further, Origin(text, settings, input_files(config, data_dir))
        )
    return Results([*results, *further], sampled and all(job.failure is None for job in jobs))


def _question(config: Config) -> Question:
    asked = config.report
    event = {"at_least": asked.at_least, "joint_sites": asked.sites, "compare_times": asked.compare_times}
    return Question().changed({"u": asked.levels, "level": asked.values, **event})
