"""The whole report of one analysis."""

from collections.abc import Callable

from maxid_jax.analysis.answers import answer
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.parts import Parts
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.report.answer import answer_section
from maxid_jax.analysis.report.change import change_section
from maxid_jax.analysis.report.context import Context, drawing
from maxid_jax.analysis.report.data import data_section
from maxid_jax.analysis.report.margins import margins_section
from maxid_jax.analysis.report.models import models_section, time_section
from maxid_jax.analysis.report.page import Origin, write_page
from maxid_jax.progress import Report, part_of

_COMPARED_PERIOD = 10.0


def lead_sections(context: Context, parts: Parts, question: Question, report: Report) -> list[ReportSection]:
    """The answer; and before it, where two times are compared, their ratio."""
    found = answer(parts, question, report)
    sections = [answer_section(context, parts, question, found, "Joint risk")]
    if question.compare_times:
        period = min(question.period or [_COMPARED_PERIOD])
        data = (parts.record, parts.margins, parts.step)
        sections.insert(0, change_section(context, parts, *data, question, period, parts.seed))
    return sections


def write_report(
    context: Context,
    parts: Parts,
    question: Question,
    report: Report,
    *,
    title: str | None = None,
    origin: Origin | None = None,
    appendix: Callable[[], ReportSection] | None = None,
) -> list[ReportSection]:
    """Returns the sections that lead the page, of which that of `appendix` is the last."""
    assert context.folder is not None
    record, notes = parts.record, context.notes
    answer(parts, question, part_of(report, 0, 0.6))  # A question that is refused costs no earlier report.
    context.folder.clear_pages()
    for note in parts.notes:
        notes.tell(note)
    with drawing():
        leads = lead_sections(context, parts, question, report) + ([appendix()] if appendix else [])
        sections = [models_section(context, parts, "Dependence between sites")]
        if parts.space_time is not None:
            sections.insert(0, time_section(context, parts))
        report(3, 4)
        if parts.margins is not None:
            with notes.optional("The section on the margins"):
                sections.append(margins_section(context, record, parts.margins, parts.step, parts.reasons))
        sections.append(data_section(context, record.frame, parts.suspects, parts.choice.best.data, unit=record.unit))
        origin = origin or Origin(f"This page was written by Analysis.report. The seed is {parts.seed}.")
        write_page(context.folder, notes, title or "Spatial extremes", leads, sections, origin)
    report(1, 1)
    return leads
