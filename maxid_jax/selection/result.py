"""The result of a selection."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from maxid_jax.inference.result import Fit, fit_from_fields, saved_without_values
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved, opened, restored
from maxid_jax.selection.validation import Validation

COLUMNS = {"score": float, "above_best": float, "stderr": float, "plausible": bool, "status": str, "weight": float}


class Member(NamedTuple):
    """One model of a selection's mixture. The errors of its fit include those of the margins."""

    weight: float
    fit: Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Saved, Printed):
    """The candidates that `select` tried, and the one that predicted joint exceedances best.

    Attributes:
        table: A row for each candidate, the winner first. `score` is the negative log score of the joint exceedances in
            held-out rows, so lower is better; `above_best` is its excess over the lowest, with its `stderr`. A
            candidate is `plausible` unless the data show it to be worse. `status` says why one was set aside.
        fits: The fit to all rows of each candidate that has one, by its label in `table`.
        check: The winner against the data, from `validate`.
        levels: The uniform levels at which the candidates were scored.
        notes: What the user should know.
        on_other_maps: If the best model is on a deformed map, that model refitted on maps that were learnt from half
            of the rows. Any result varies among them, about that of `model`, as much as the map is uncertain.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = mx.simulate(jax.random.key(0), model, sites, n=200)
        >>> mx.select(u, sites, models=["gaussian_copula"], censor=0.8, progress=False).save("choice.json")
        >>> mx.load("choice.json").best.label
        'gaussian_copula above 0.8'
    """

    _format = "maxid_jax.selection"

    table: pd.DataFrame
    fits: dict[str, Fit]
    check: Validation
    levels: tuple[float, ...]
    notes: tuple[Note, ...]
    on_other_maps: tuple[Model, ...] = ()

    @property
    def weights(self) -> pd.Series:
        """Each candidate's weight, the heaviest first. They sum to 1."""
        return self.table["weight"]

    @property
    def members(self) -> list[Member]:
        """The candidates that have any weight, the heaviest first."""
        return [Member(weight, self.fits[str(label)]) for label, weight in self.weights.items() if weight > 0]

    @property
    def best(self) -> Fit:
        """The winner's fit to all rows. Its standard errors carry the margins' and allow for serial dependence."""
        return self.fits[self.table.index[0]]

    @property
    def model(self) -> Model:
        """The winner's model."""
        return self.best.model

    @property
    def plausible(self) -> list[Fit]:
        """The fits that the data cannot tell from the best; the winner's is the first."""
        return [self.fits[label] for label in self.table.index[self.table["plausible"]]]

    @property
    def reach(self) -> float:
        """The highest uniform level at which the data could compare the candidates."""
        return self.levels[-1]

    def summary(self) -> str:
        """The choice and the verdict of its check, in plain words."""
        tried, alike = len(self.table), len(self.plausible) - 1
        if tried == 1:
            return f"The only candidate was {self.best.label}. {self.check.verdict}"
        rivals = f"{alike} of the others did about as well" if alike else "The others did clearly worse"
        way = ", given its few parameters" * bool(self.table["above_best"].iloc[0] > 0)
        return (
            f"Of {tried} candidates, {self.best.label} best predicted the joint exceedances in held-out rows{way}. "
            f"{rivals}. {self.check.verdict}"
        )

    def _fields(self) -> Fields:
        """The values, which all fits share, are saved with the best alone."""
        others = [fit for fit in self.fits.values() if fit is not self.best]
        return {
            "table": self.table.reset_index().to_dict("list"),
            "best": self.best,
            "others": [saved_without_values(fit) for fit in others],
            "check": self.check,
            "levels": self.levels,
            **notes_to_saved(self.notes),
        }

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Chosen: {self.model!r} ({self.best.n_replicates} rows, {len(self.best.sites)} sites)"
        table = self.table.rename(columns={"status": ""})
        return heading, table, [self.summary(), *(f"Note: {note}" for note in self.notes)]


def selection_from_fields(saved: Fields) -> Selection:
    best = restored(Fit._format, saved["best"])
    fits = {best.label: best}
    for other in saved["others"]:
        fit = fit_from_fields(opened(Fit._format, other), best.data)
        fits[fit.label] = fit
    table = pd.DataFrame(saved["table"]).set_index("candidate")
    if "weight" not in table:
        # Version 1 had a single winner.
        table["weight"] = table.index == table.index[0]
    table = table[list(COLUMNS)].astype(COLUMNS)
    levels = tuple(map(float, saved["levels"]))
    if table.index[0] != best.label or not set(table.index[table["plausible"]]) <= set(fits) or not levels:
        raise ValueError("the table of candidates does not match the fits")
    check = Validation.from_dict(saved["check"])
    return Selection(table=table, fits=fits, check=check, levels=levels, notes=notes_from_saved(saved))
