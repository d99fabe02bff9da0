"""The `analyse` of one block size, or its choice of models from the folder of results."""

from dataclasses import dataclass
from typing import Any, cast

from maxid_jax.analysis.analysing import analyse
from maxid_jax.analysis.changing import with_change_if_shown
from maxid_jax.analysis.output.folder import OutputFolder, fingerprint
from maxid_jax.analysis.output.notes import Notes, about, describe
from maxid_jax.analysis.result import Analysis
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError
from maxid_jax.loading import load
from maxid_jax.notes import kind_of
from maxid_jax.progress import reporting
from maxid_jax.selection.result import Selection
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.config import Config


@dataclass(eq=False)
class Choosing:
    """Once it has run it has an `analysis`, or the `failure` that stopped it."""

    block: BlockData
    config: Config
    analysis: Analysis | None = None
    failure: Exception | None = None

    @property
    def file(self) -> str:
        return f"selection/{self.block.name}.json"

    @property
    def options(self) -> dict[str, Any]:
        given = self.config.select.model_dump(exclude={"enabled"}, exclude_none=True)
        # Ranks are recognised, and only fitted margins need the data on their own scale.
        margins = "uniform" if isinstance(self.block.carried, str | None) else self.block.carried
        return {**given, "margins": margins, "correlation": self.config.fit.correlation, "seed": self.config.seed}

    @property
    def sources(self) -> str:
        return fingerprint(*self.block.contents, self.options)

    def run(self, folder: OutputFolder, notes: Notes) -> None:
        block, options, sources = self.block, self.options, self.sources

        if folder.holds(self.file, sources):
            notes.show(f"{block.name}: the choice of model is that of the last run")
            choice = cast(Selection, load(folder.path / self.file))
        else:
            record = Record.of(block.u, block.data.sites) if options["margins"] == "uniform" else block.record
            try:
                with about(block.title), reporting(True, f"{block.title}: choosing the model") as report:
                    choice = analyse(record, in_time=False, progress=report, **options).choice
            except Exception as error:
                self.failure = error
                say = notes.note if isinstance(error, InputError) else notes.warn
                say(f"{block.title}: No model was chosen for the joint risk. {describe(error)}")
                return
            folder.save(self.file, choice, sources)
        if self.config.report.compare_times:
            choice = with_change_if_shown(choice, block.record)
        self.analysis = Analysis(
            record=block.record, margins=block.margins, choice=choice, step=block.step, seed=self.config.seed
        )
        with about(block.title):
            for note in choice.notes:
                if kind_of(note) == "failed_check":
                    notes.tell(note)
