"""From data to a weighted set of checked models."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from threading import Lock
from typing import Literal

import numpy as np
import pandas as pd

from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, MaxidWarning, list_some, positive_integer
from maxid_jax.frames import Table
from maxid_jax.frames.times import TimeCovariates
from maxid_jax.inference.calibration import calibrated
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.observing import observe
from maxid_jax.inference.result import Fit
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.numerics.threads import side_by_side
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.selection.candidates import Candidate, candidates_for
from maxid_jax.selection.events import Events, event_levels, typical_rows
from maxid_jax.selection.mapping import refitted_on
from maxid_jax.selection.pairs import near_and_far_pairs
from maxid_jax.selection.result import COLUMNS, Selection
from maxid_jax.selection.scoring import SCORED_LEVELS, HeldOut
from maxid_jax.selection.trials import Trial, tried
from maxid_jax.selection.validation import with_data_scale
from maxid_jax.selection.weights import NEGLIGIBLE, Evidence, by_likelihood, weigh
from maxid_jax.spatial.catalogue import DependenceChoice
from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites

FEWEST_ROWS = 20
_SAME_LOGLIK = 0.01


def select(
    u: "Record | Table",
    sites: Sites | None = None,
    *,
    models: str | Model | Sequence[str | Model] | None = None,
    censor: float | Sequence[float] | None = None,
    margins: Margins | Literal["ranks"] | None = None,
    correlation: DependenceChoice = None,
    time_covariates: TimeCovariates = None,
    seed: int = 0,
    progress: Progress = True,
) -> Selection:
    """Weigh models of dependence by their likelihood, their check, and their predictions of held-out extremes.

    Each candidate is a family fitted by pairwise likelihood, with the values below some level censored, and checked as
    by `validate`. Candidates at the lowest level share the weight by a form of CLIC*. The share of one that fails its
    check goes on to the next level. What is left after the last goes by the log score of the joint exceedances in
    held-out stretches of time. A candidate that fails has no weight unless all do, and then there is a warning.

    Before that, the sites are moved on a map so that those with like values lie close (Sampson and Guttorp, 1992).
    The candidates measure distance on that map if it clearly predicts the correlations in held-out rows better.

    Args:
        u: Uniform data, with rows in time order and NaN where missing. With `margins`, the data themselves.
        sites: Matched to the columns by name where both have names.
        models: Names or models, in place of `gaussian_copula`, `gaussian_maxid`, `general` and `extremal_t`. Each
            family takes some seconds to compile at its first use.
        censor: The level or levels at which to censor the fits, with 0 for none. By default none, or for a long record
            the lowest level that keeps the fits quick; and, if weight is left, the highest round level that leaves a
            site 2√n of its n values, and at least 20. Piles and thresholds are always censored.
        margins: The margins fitted to these data, of any kind, or "ranks". With margins, `joint_risk` takes levels on
            the data's scale.
        correlation: A correlation function in place of the powered exponential, for the models given by name. With
            one, as with models of your own, distances are the plain ones.
        time_covariates: Values by date or year for the `range_covariates` of `correlation` to name, as in `fit`.
        seed: The seed of the simulated records behind the checks and the held-out scores.
        progress: Show a bar on standard error; or a function of the numbers of steps done and wanted.

    Returns:
        The `weights`, the `table` of evidence, and the heaviest member's fit `best`, `model` and `check`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = mx.simulate(jax.random.key(0), model, sites, n=200)
        >>> choice = mx.select(u, sites, models=["gaussian_copula"], censor=[0.5, 0.8], progress=False)
        >>> len(choice.table), choice.model.name
        (2, 'gaussian_copula')
    """
    require_float64()
    seed = positive_integer("seed", seed, least=0)
    data = _observations(u, sites, margins, time_covariates)
    held_out = HeldOut(Events.of(data.u, data.sites, event_levels(typical_rows(data.u))))
    with reporting(progress, "Weighing the models") as report, one_blas_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", MaxidWarning)
        by_level = candidates_for(data, models, censor, correlation)
        steps = sum(map(len, by_level)) + 1
        report(0, steps)
        trials = _trials(by_level, held_out, seed, lambda done: report(done, steps), every_level=censor is not None)
        table = _table(trials)
        fits = {label: fit for label in table.index if (fit := trials[label].fit) is not None}
        checks = {label: check for label in table.index if (check := trials[label].check) is not None}
        best = fits[table.index[0]] = calibrated(fits[table.index[0]])
        checks[best.label] = with_data_scale(checks[best.label], best, held_out.events, seed)
        maps = trials[best.label].maps
        choice = Selection(
            table=table,
            fits=fits,
            checks=checks,
            levels=held_out.events.levels[-SCORED_LEVELS:],
            notes=(),
            on_other_maps=refitted_on(maps, best),
        )
        report(steps, steps)
    notes = _notes(choice, held_out.events)
    warn(*(note for note in notes if note.kind == "failed_check"))
    return replace(choice, notes=notes)


def _observations(
    table: "Record | Table", sites: Sites | None, margins: Margins | str | None, covariates: TimeCovariates
) -> Observations:
    """The data with their pairs, censored at their piles or thresholds."""

    def pairs(ordered: Sites, rows: int) -> Pairs:
        if len(ordered) < 2:
            raise InputError("Joint exceedances need at least 2 sites.")
        return near_and_far_pairs(ordered, rows)

    if sites is None and not isinstance(table, Record):
        raise InputError("Give the sites of the columns, as in select(u, sites).")
    data = observe(table, sites, margins, time_covariates=covariates, pairs=pairs, drop_unusable=True)
    if (rows := typical_rows(data.u)) < FEWEST_ROWS:
        raise InputError(
            f"Too few rows to hold some out: the typical site has {rows} values, and choosing a model needs "
            f"{FEWEST_ROWS}. Use shorter blocks."
        )
    data.require_fittable(0)
    return data


def _trials(
    by_level: list[list[Candidate]], held_out: HeldOut, seed: int, report: Callable[[int], object], every_level: bool
) -> dict[str, Trial]:
    """From the lowest level up; unless `every_level`, only while the likelihoods leave some weight unsettled."""
    trials: dict[str, Trial] = {}
    earlier: list[Fit | None] = [None] * len(by_level[0])
    done, reporting_one, alone = count(1), Lock(), len(by_level[0]) == 1

    def trial(job: tuple[Candidate, Fit | None]) -> dict[str, Trial]:
        candidate, found = job[0], {job[0].label: tried(*job, held_out, seed, alone)}
        if (fit := found[candidate.label].fit) and (inner := candidate.off_the_boundary(fit)):
            found[inner.label] = tried(inner, None, held_out, seed, alone)
        with reporting_one:
            report(next(done))
        return found

    for candidates in by_level:
        # The dearest families come last in the list, and start first.
        parts = side_by_side(trial, list(zip(candidates, earlier, strict=True))[::-1])[::-1]
        found = {label: one for part in parts for label, one in part.items()}
        trials |= zip(found, _without_copies(list(found.values())), strict=True)
        earlier = [found[candidate.label].fit for candidate in candidates]
        if not every_level and by_likelihood(_evidence(trials)).sum() > 1 - NEGLIGIBLE:
            break
    return trials


def _without_copies(trials: list[Trial]) -> list[Trial]:
    """A fit that rests on a boundary where it is a smaller candidate would count that model twice."""

    def marked(trial: Trial) -> Trial:
        if (fit := trial.fit) is not None and trial.evidence and fit.at_boundary:
            for other, check, evidence, *_ in trials:
                smaller = other and evidence and set(other.free) < set(fit.free)
                if other and check and smaller and abs(other.loglik - fit.loglik) < _SAME_LOGLIK:
                    notes = [note for note in fit.notes if note.kind != "failed_check"]
                    notes += [note for note in other.notes if note.kind == "failed_check"]
                    copy, status = replace(fit, notes=tuple(notes)), f"Its estimate is the model {other.label}."
                    return Trial(copy, replace(check, label=fit.label), None, status, same_as=other.label)
        return trial

    return list(map(marked, trials))


def _evidence(trials: dict[str, Trial]) -> dict[str, Evidence]:
    return {label: trial.evidence for label, trial in trials.items() if trial.evidence}


def _table(trials: dict[str, Trial]) -> pd.DataFrame:
    """A row for each candidate, the heaviest first."""
    if not (evidence := _evidence(trials)):
        reasons = {trial.status: label for label, trial in reversed(trials.items())}
        listed = " ".join(f"{label}: {status}" for status, label in list(reasons.items())[-3:])
        raise InputError(f"No candidate could be fitted and scored. {listed}")
    lowest = min((one.held_out for one in evidence.values()), key=lambda score: score.total)

    def row(one: Evidence) -> dict[str, float]:
        least = min(other.likelihood.total for other in evidence.values() if other.level == one.level)
        scores = {"score": one.held_out.total, "above_best": one.held_out.total - lowest.total}
        return {**scores, "stderr": one.held_out.stderr(lowest), "criterion": 2 * (one.likelihood.total - least)}

    table = pd.DataFrame.from_dict({label: row(one) for label, one in evidence.items()}, orient="index")
    table = table.join(weigh(evidence).astype(float))
    table = table.reindex([trial.same_as or label for label, trial in trials.items()]).set_axis(list(trials))
    table.loc[[bool(trial.same_as) for trial in trials.values()], ["weight", "by_likelihood"]] = 0.0
    table = table.fillna(dict.fromkeys(["weight", "by_likelihood", "plausible"], 0.0)).assign(
        status=[trial.status for trial in trials.values()],
        check_p=[trial.check.p_value if trial.check else np.nan for trial in trials.values()],
        passed=[bool(trial.check and trial.check.passed) for trial in trials.values()],
    )
    table = table.sort_values(["weight", "score"], ascending=[False, True], kind="stable")
    return table[list(COLUMNS)].astype(COLUMNS).rename_axis("candidate")


def _notes(choice: Selection, events: Events) -> tuple[Note, ...]:
    best, check, notes = choice.best, choice.check, list(choice.best.data.notes)
    if not check.passed:
        text = "No candidate passed its check, so risks from this selection may be off by more than their intervals."
        notes.append(Note("failed_check", f"{text} {check.verdict}"))
    elif not check.margins_passed:
        text = "The margins may be wrong, and with them the risks at levels in the data's unit."
        notes.append(Note("failed_check", f"{text} {check.verdict}"))
    if len(events.sites) < len(best.sites):
        text = f"The candidates were fitted on {best.n_pairs:,} near and far pairs, and scored and checked on "
        notes.append(Note("some_sites", f"{text}{len(events.sites)} of the {len(best.sites):,} sites."))
    if failed := [label for label in choice.table.index if label not in choice.checks]:
        notes.append(Note("set_aside", f"Set aside, for the reasons in the table: {list_some(failed)}."))
    held = [note for member in choice.members for note in member.fit.notes if note.kind == "held"]
    by_kind = {note.kind: note for note in reversed([*best.notes, *held, *check.notes])}
    return (*notes, *(note for note in reversed(by_kind.values()) if note.kind not in {one.kind for one in notes}))
