"""The result of `analyse`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from maxid_jax.analysis.output.folder import OutputFolder
from maxid_jax.analysis.output.lock import locked
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.output.sections import ReportSection
from maxid_jax.analysis.output.terminal import section_text
from maxid_jax.analysis.parts import Parts
from maxid_jax.analysis.question import Question
from maxid_jax.data.record import Record
from maxid_jax.data.steps import Step
from maxid_jax.files import PathLike
from maxid_jax.frames.calendars import show_date
from maxid_jax.notes import kind_of, notes_from_saved, notes_to_saved, warn
from maxid_jax.printing import Printed
from maxid_jax.progress import Progress, reporting
from maxid_jax.saving import Fields, Saved, restored
from maxid_jax.temporal.result import SpaceTime


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Parts, Saved, Printed):
    """All that `analyse` found. Every function that takes a fit or a selection takes an analysis too.

    Attributes:
        record: The values that were analysed, with their dates and unit. `record.frame` is their table.
        margins: Each site's own law; None for ranks and uniform data.
        choice: The weighted models of the dependence between sites, with their checks.
        space_time: The dependence in time; None for block maxima, or where a note says why there is none.
        step: What one row of the record stands for, and how many there are in a year.
        reasons: Why these margins were chosen.
        suspects: The values to check, as from `suspect_values`.
        notes: What limits the results.
        question: The events that `summary` and `report` describe, unless they are given others.
        seed: That of every random step.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = np.asarray(mx.simulate(jax.random.key(0), model, sites, n=80))
        >>> rain = pd.DataFrame(40 - 10 * np.log(-np.log(u)), index=range(1941, 2021))
        >>> mx.analyse(rain, sites, models="gaussian_copula", progress=False).save("analysis.json")
        >>> mx.load("analysis.json").blocks_per_year
        1.0
    """

    _format = "maxid_jax.analysis"

    def summary(self, *, progress: Progress = True, **question: Any) -> str:
        """The answer in plain words, with its check, a table of return periods, and what limits them.

        Args:
            progress: Whether to show progress; or a function of the steps done and wanted.
            **question: `level`, `period`, `u`, `at_least`, `duration`, `window`, `joint_sites` or `compare_times`, as
                in `analyse`.

        Returns:
            The text, to print.
        """
        from maxid_jax.analysis.report.context import Context
        from maxid_jax.analysis.report.whole import lead_sections

        asked = self.question.changed(question)
        with reporting(progress, "Computing the risk") as report:
            sections = lead_sections(Context(None, Notes(warn, str)), self, asked, report)
        if notes := [note for note in self.notes if kind_of(note) != "failed_check"]:
            sections.append(ReportSection("Notes", notes))
        return _Text("\n\n".join(section_text(section, str) for section in sections))

    def report(self, folder: PathLike, *, title: str | None = None, progress: Progress = True, **question: Any) -> Path:
        """Write `report.html`, a page that needs no other file, with its tables and figures beside it.

        Args:
            folder: Where to write. It is made if need be.
            title: The page's title.
            progress: Whether to show progress; or a function of the steps done and wanted.
            **question: As in `summary`.

        Returns:
            The page's path.
        """
        from maxid_jax.analysis.report.context import Context
        from maxid_jax.analysis.report.whole import write_report

        asked, notes = self.question.changed(question), Notes(lambda _: None, str)
        with locked(Path(folder)), notes.collecting(), reporting(progress, "Writing the report") as report:
            write_report(Context(OutputFolder(Path(folder)), notes), self, asked, report, title=title)
        for text in notes.warnings:
            if text not in self.notes:
                warn(text)
        return Path(folder) / "report.html"

    def _fields(self) -> Fields:
        suspects = self.suspects.assign(date=list(map(show_date, self.suspects.get("date", []))))
        own_margins = self.margins is not self.choice.best.margins
        return {
            "record": self.record,
            "choice": self.choice,
            # Otherwise they are saved with the choice.
            **({"margins": self.margins} if own_margins else {}),
            "space_time": self.space_time,
            "step": self.step._asdict(),
            "reasons": self.reasons,
            "suspects": suspects.to_dict("list"),
            "question": asdict(self.question),
            "seed": self.seed,
            **notes_to_saved(self.notes),
        }

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        verdict = "passed its check" if self.passed else "FAILED its check"
        heading = f"Analysis of {self.step.counted(len(self.record))} at {len(self.sites):,} sites, which {verdict}"
        weights = self.choice.weights
        lines = [*self.reasons, *(f"Note: {note}" for note in self.notes), "For the risk, call summary() or report()."]
        return heading, weights[weights > 0].to_frame("weight"), lines


class _Text(str):
    """Text that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str.__str__(self)


def analysis_from_fields(saved: Fields) -> Analysis:
    choice = restored("maxid_jax.selection", saved["choice"])
    margins = choice.best.margins
    if "margins" in saved:
        margins = saved["margins"] and restored("maxid_jax.margins", saved["margins"])
    return Analysis(
        record=Record.from_dict(saved["record"]),
        margins=margins,
        choice=choice,
        space_time=saved["space_time"] and SpaceTime.from_dict(saved["space_time"]),
        step=Step(**saved["step"]),
        reasons=tuple(saved["reasons"]),
        suspects=pd.DataFrame(saved["suspects"]),
        notes=notes_from_saved(saved),
        question=Question().changed(saved["question"]),
        seed=int(saved["seed"]),
    )
