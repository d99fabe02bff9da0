"""Choosing the model for one block size's joint risk, or finding that choice in the folder of results."""

from dataclasses import dataclass
from typing import Any, cast

from maxid_jax.analysis.output.folder import OutputFolder, fingerprint
from maxid_jax.analysis.output.notes import Notes, about, describe
from maxid_jax.errors import InputError
from maxid_jax.loading import load
from maxid_jax.notes import for_command_line
from maxid_jax.selection.choosing import select
from maxid_jax.selection.result import Selection
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.config import Config


@dataclass(eq=False)
class Choosing:
    """Once it has run it has a `choice`, or the `failure` that stopped it."""

    block: BlockData
    config: Config
    choice: Selection | None = None
    failure: Exception | None = None

    @property
    def file(self) -> str:
        return f"selection/{self.block.name}.json"

    @property
    def options(self) -> dict[str, Any]:
        given = self.config.select.model_dump(exclude={"enabled"}, exclude_none=True)
        # Ranks are recognised, and only fitted margins need the data on their own scale.
        margins = None if isinstance(self.block.carried, str) else self.block.carried
        return {**given, "margins": margins, "correlation": self.config.fit.correlation, "seed": self.config.seed}

    @property
    def sources(self) -> str:
        return fingerprint(*self.block.contents, self.options)

    def run(self, folder: OutputFolder, notes: Notes) -> None:
        block, options, sources = self.block, self.options, self.sources

        def progress(done: int, steps: int) -> None:
            notes.show(f"[{done}/{steps}] {block.name}: choosing the model for the joint risk")

        if folder.holds(self.file, sources):
            notes.show(f"{block.name}: the choice of model is that of the last run")
            self.choice = cast(Selection, load(folder.path / self.file))
        else:
            try:
                with about(block.title):
                    data = block.u if options["margins"] is None else block.maxima
                    self.choice = select(data, block.data.sites, progress=progress, **options)
            except Exception as error:
                self.failure = error
                say = notes.note if isinstance(error, InputError) else notes.warn
                say(f"{block.title}: No model was chosen for the joint risk. {describe(error)}")
                return
            folder.save(self.file, self.choice, sources)
        if not self.choice.check.passed:
            notes.warn(f"{block.title}: {for_command_line(self.choice.check.verdict)}")
