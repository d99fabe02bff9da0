"""The result of a selection."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.errors import list_some
from maxid_jax.inference.result import Fit, fit_from_fields, saved_without_values
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved, opened, restored
from maxid_jax.selection.mapping import refitted_on
from maxid_jax.selection.validation import Validation
from maxid_jax.spatial.deformation import Deformation, Deformed

COLUMNS = {
    "weight": float,
    "passed": bool,
    "check_p": float,
    "criterion": float,
    "score": float,
    "above_best": float,
    "stderr": float,
    "by_likelihood": float,
    "plausible": bool,
    "status": str,
}


class WeightedFit(NamedTuple):
    """One model of a selection's mixture. The errors of its fit include those of the margins."""

    weight: float
    fit: Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Saved, Printed):
    """A weighted set of models from `select`, with the evidence on each candidate.

    Attributes:
        table: A row for each candidate, the heaviest first. `passed` and `check_p` are the outcome of its check.
            `criterion`, a form of CLIC*, is its excess over the lowest at its level of censoring. `score` is the
            negative log score of the joint exceedances in held-out rows, so lower is better; `above_best` is its excess
            over the lowest, with its `stderr`. Of the `weight`, the part `by_likelihood` is owed to the criterion and
            the rest to the score. A candidate is `plausible` unless the evidence rules it out. `status` says why one
            was set aside.
        fits: The fit to all rows of each candidate that has one, by its label in `table`.
        checks: Each candidate against the data, as from `validate`.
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
    checks: dict[str, Validation]
    levels: tuple[float, ...]
    notes: tuple[Note, ...]
    on_other_maps: tuple[Model, ...] = ()

    @property
    def weights(self) -> pd.Series:
        """Each candidate's weight, the heaviest first. They sum to 1."""
        return self.table["weight"]

    @property
    def members(self) -> list[WeightedFit]:
        """The candidates that have any weight, the heaviest first."""
        return [WeightedFit(weight, self.fits[str(label)]) for label, weight in self.weights.items() if weight > 0]

    @property
    def best(self) -> Fit:
        """The heaviest member's fit. Its standard errors include the margins' and allow for serial dependence."""
        return self.fits[self.table.index[0]]

    @property
    def model(self) -> Model:
        """The heaviest member's model."""
        return self.best.model

    @property
    def check(self) -> Validation:
        """The heaviest member against the data."""
        return self.checks[self.table.index[0]]

    @property
    def plausible(self) -> list[Fit]:
        """The members' fits, followed by the others that the evidence does not rule out."""
        return [self.fits[label] for label in self.table.index[self.table["plausible"]]]

    @property
    def reach(self) -> float:
        """The highest uniform level at which the data could compare the candidates."""
        return self.levels[-1]

    def _with_fits(self, fits: dict[str, Fit]) -> "Selection":
        """With these fits in place of those of the same labels, and with `on_other_maps` to match."""
        changed = replace(self, fits={**self.fits, **fits})
        maps = [model.dependence for model in self.on_other_maps if isinstance(model.dependence, Deformed)]
        others = [Deformation(np.array(one.places), np.array(one.images), one.on_sphere) for one in maps]
        return replace(changed, on_other_maps=refitted_on(others, changed.best))

    def summary(self) -> str:
        """The weights, what they rest on, and the verdict of the heaviest member's check, in plain words."""
        table, members = self.table, self.members
        if len(table) == 1:
            return f"The only candidate was {self.best.label}. {self.check.verdict}"
        if table["criterion"].isna().all():
            opening = f"Of {len(table)} candidates, {self.best.label} was chosen by its held-out score"
            return f"{opening} and its number of parameters. {self.check.verdict}"
        shares = list_some([f"{one.fit.label} ({one.weight:.0%})" for one in members], len(members))
        passed, settled = int(table["passed"].sum()), table["by_likelihood"].sum()
        checks = f"{passed} of the {len(table)} candidates passed the check, and only those can have weight."
        if passed in (0, len(table)):
            checks = f"{'All' if passed else 'None of the'} {len(table)} candidates passed the check."
        held_out = "how well each predicted joint exceedances in held-out data"
        basis = f"The weights follow {held_out}, since the check does not bear out the best likelihood."
        if settled > 0.005:
            rest = f" for {settled:.0%}, and for the rest {held_out}" * bool(settled < 0.995)
            basis = (
                f"The weights follow the likelihood{rest}. Where a model passes its check the likelihood is trusted "
                "over the held-out score, which uses less of the data and may rank the models otherwise."
            )
        return f"The answers come from {shares}. {checks} {basis} {self.check.verdict}"

    def _fields(self) -> Fields:
        """The values, which all fits share, are saved with the best alone."""
        others = [fit for fit in self.fits.values() if fit is not self.best]
        return {
            "table": self.table.reset_index().to_dict("list"),
            "best": self.best,
            "others": [saved_without_values(fit) for fit in others],
            "check": self.check,
            "other_checks": [check for check in self.checks.values() if check is not self.check],
            "levels": self.levels,
            "on_other_maps": self.on_other_maps,
            **notes_to_saved(self.notes),
        }

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        heading = f"Heaviest: {self.model!r} ({self.best.n_replicates} rows, {len(self.best.sites)} sites)"
        table = self.table.drop(columns=["score", "by_likelihood"]).rename(columns={"status": ""})
        notes = [note for note in self.notes if self.check.verdict not in note]
        return heading, table, [self.summary(), *(f"Note: {note}" for note in notes)]


def selection_from_fields(saved: Fields) -> Selection:
    best = restored(Fit._format, saved["best"])
    fits = {best.label: best}
    for other in saved["others"]:
        fit = fit_from_fields(opened(Fit._format, other), best.data)
        fits[fit.label] = fit
    check, *others = map(Validation.from_dict, [saved["check"], *saved.get("other_checks", ())])
    table, notes = pd.DataFrame(saved["table"]).set_index("candidate"), notes_from_saved(saved)
    if "check_p" not in table:
        # Version 1 had a single winner, and checked no other candidate.
        won = table.index == table.index[0]
        table = table.assign(weight=won, passed=won & check.passed, check_p=np.where(won, check.p_value, np.nan))
        table = table.assign(criterion=np.nan, by_likelihood=0.0)
        notes += (Note("failed_check", check.verdict),) * (not check.passed)
    table, levels = table[list(COLUMNS)].astype(COLUMNS), tuple(map(float, saved["levels"]))
    needed = table.index[table["plausible"] | (table["weight"] > 0)]
    if table.index[0] != best.label or not set(needed) <= set(fits) or not levels:
        raise ValueError("the table of candidates does not match the fits")
    if not (np.isclose(table["weight"].sum(), 1) and (table["weight"] >= 0).all()):
        raise ValueError("the weights do not sum to 1")
    return Selection(
        table=table,
        fits=fits,
        checks={best.label: check} | {one.label: one for one in others},
        levels=levels,
        notes=notes,
        on_other_maps=tuple(map(Model.from_dict, saved.get("on_other_maps", ()))),
    )
