"""Choosing a model by how well it predicts joint exceedances in rows that it has not seen."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.data.times import TimeCovariates
from maxid_jax.errors import InputError, MaxidWarning, list_some, positive_integer
from maxid_jax.frames import Table
from maxid_jax.inference.calibration import calibrated
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.margins.propagation import propagate_margins
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.observing import observe
from maxid_jax.inference.result import Fit
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.selection.candidates import Candidate, candidates_for
from maxid_jax.selection.events import Events, event_levels, typical_rows
from maxid_jax.selection.pairs import near_and_far_pairs
from maxid_jax.selection.result import COLUMNS, Selection
from maxid_jax.selection.scoring import HeldOut
from maxid_jax.selection.validation import validate
from maxid_jax.spatial.catalogue import DependenceChoice
from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites

FEWEST_ROWS = 20

_MOST_LEVELS = 4
# A candidate within so many standard errors of the lowest score is plausible.
_PLAUSIBLE = 2.0
_ON_A_MAP = Note(
    "deformed_map",
    "Some neighbours are more alike than their distance suggests, so distances are taken on a deformed map, which "
    "predicted held-out rows better. Intervals take the map as known, so for a few sites they are somewhat too narrow. "
    "For plain distances, use {correlation}.",
    correlation="powered_exponential",
)


class _Outcome(NamedTuple):
    candidate: Candidate
    fit: Fit | None
    chances: Floats | None
    status: str = ""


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
    """Choose the model that best predicts joint exceedances in held-out stretches of time.

    Each candidate is a family fitted by pairwise likelihood, on pairs at all distances, with the values below some
    level censored. It is fitted to two thirds of the rows and scored on the other third, three times over, by the log
    score, which is proper (Gneiting and Raftery, 2007), of the events that `validate` checks. The lowest score wins,
    but a model must gain one standard error on a simpler one for each further parameter. A candidate that fails is set
    aside, with the reason in the table.

    Before that, the sites are moved on a map so that those with like values lie close (Sampson and Guttorp, 1992).
    The candidates measure distance on that map if it clearly predicts the correlations in held-out rows better.

    Args:
        u: Uniform data, with rows in time order and NaN where missing. With `margins`, the data themselves.
        sites: Matched to the columns by name where both have names.
        models: Names or models, in place of the Gaussian and Student copulas, `gaussian_maxid`, `general` and
            `extremal_t`. Each family takes some seconds to compile at its first use.
        censor: The level or levels at which to censor the fits, with 0 for none. By default the three highest round
            levels that leave a site 2√n of its n values, and at least 20. Piles and thresholds are always censored.
        margins: The margins fitted to these data, of any kind, or "ranks". With margins, `joint_risk` takes levels on
            the data's scale.
        correlation: A correlation function in place of the powered exponential, for the models given by name. With
            one, as with models of your own, distances are the plain ones.
        time_covariates: Values by date or year for the `range_covariates` of `correlation` to name, as in `fit`.
        seed: The seed of the pairs and of the simulated chances.
        progress: Show a bar on standard error; or a function of the numbers of steps done and wanted.

    Returns:
        The `table` of candidates, the winner's fit `best` to all rows, its `model`, and its `check`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = mx.simulate(jax.random.key(0), model, sites, n=200)
        >>> choice = mx.select(u, sites, models=["gaussian_copula"], censor=[0.5, 0.8], progress=False)
        >>> len(choice.table), choice.model.name
        (2, 'gaussian_copula')
    """
    require_float64()
    seed = positive_integer("seed", seed, least=0)
    data = _observations(u, sites, margins, time_covariates, seed)
    notes = list(data.notes)
    with reporting(progress, "Choosing a model") as report:
        with one_blas_thread():
            candidates = candidates_for(data, models, censor, correlation)
        levels = event_levels(typical_rows(data.u), _MOST_LEVELS)
        held_out, steps = HeldOut(Events.of(data.u, data.sites, levels), seed), len(candidates) + 1
        report(0, steps)
        outcomes = {}
        for candidate in candidates:
            outcomes[candidate.label] = _tried(candidate, held_out)
            report(len(outcomes), steps)
        table = _ranked(outcomes, held_out)
        fits = {label: fit for label in table.index if (fit := outcomes[label].fit) is not None}
        best = calibrated(propagate_margins(fits[table.index[0]], choose_lags=True))
        check = validate(best, seed=seed)
        report(steps, steps)

    if len(held_out.events.sites) < len(data.sites):
        text = f"The candidates were fitted on {len(data.pairs):,} near and far pairs, and scored and checked on "
        notes.append(Note("some_sites", f"{text}{len(held_out.events.sites)} of the {len(data.sites):,} sites."))
    if len(failed := table.index[table["status"] != ""]):
        notes.append(Note("set_aside", f"Set aside, for the reasons in the table: {list_some(failed)}."))
    notes += [note for note in (*best.notes, *check.notes) if note.kind not in {one.kind for one in notes}]
    return Selection(
        table=table, fits={**fits, best.label: best}, check=check, levels=tuple(levels), notes=tuple(notes)
    )


def _observations(
    table: "Record | Table", sites: Sites | None, margins: Margins | str | None, covariates: TimeCovariates, seed: int
) -> Observations:
    """The data with their pairs, censored at their piles or thresholds."""

    def pairs(ordered: Sites, rows: int) -> Pairs:
        if len(ordered) < 2:
            raise InputError("Joint exceedances need at least 2 sites.")
        return near_and_far_pairs(ordered, rows, seed)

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


def _tried(candidate: Candidate, held_out: HeldOut) -> _Outcome:
    fit = None
    try:
        with warnings.catch_warnings(), one_blas_thread():
            warnings.simplefilter("ignore", MaxidWarning)
            fit = fit_observations(candidate.model, candidate.data, lags="auto", piles=False)
            fit = replace(fit, label=candidate.label, notes=(*fit.notes, *[_ON_A_MAP] * bool(candidate.maps)))
            status = "" if fit.converged else " ".join(["It did not converge.", *fit.notes[:1]])
            return _Outcome(candidate, fit, held_out.chances(fit, candidate.maps) if fit.converged else None, status)
    except (ValueError, ArithmeticError) as error:
        return _Outcome(candidate, fit, None, str(error))


def _ranked(outcomes: dict[str, _Outcome], held_out: HeldOut) -> pd.DataFrame:
    chances = {label: outcome.chances for label, outcome in outcomes.items() if outcome.chances is not None}
    if not chances:
        reasons = {outcome.status: label for label, outcome in reversed(outcomes.items())}
        listed = " ".join(f"{label}: {status}" for status, label in list(reasons.items())[-3:])
        raise InputError(f"No candidate could be fitted and scored. {listed}")
    score = pd.Series({label: held_out.score(found) for label, found in chances.items()})
    stderr = pd.Series({label: held_out.stderr(found, chances[score.idxmin()]) for label, found in chances.items()})
    table = pd.DataFrame({"score": score, "above_best": score - score.min(), "stderr": stderr}, index=list(outcomes))
    table["plausible"] = table["above_best"] <= _PLAUSIBLE * table["stderr"]
    table["status"] = [outcome.status for outcome in outcomes.values()]
    table["weight"] = 0.0
    table = table.sort_values("score", kind="stable").rename_axis("candidate").astype(COLUMNS)
    # The lowest of many noisy scores is partly luck, so each further parameter must gain a standard error.
    sizes = pd.Series({label: len(outcomes[label].candidate.model.names) for label in chances})
    chosen, *larger = score.groupby(sizes).idxmin()
    for label in larger:
        needed = (sizes[label] - sizes[chosen]) * held_out.stderr(chances[label], chances[chosen])
        chosen = label if score[chosen] - score[label] > needed else chosen
    table.loc[chosen, "plausible"], table.loc[chosen, "weight"] = True, 1.0
    return table.loc[[chosen, *table.index.drop(chosen)]]
