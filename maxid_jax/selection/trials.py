"""Fitting, checking and scoring one candidate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.margins.propagation import propagate_margins
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.selection.candidates import Candidate
from maxid_jax.selection.forecast import forecast
from maxid_jax.selection.scoring import HeldOut, likelihood_score
from maxid_jax.selection.validation import Validation, check_of
from maxid_jax.selection.weights import Evidence
from maxid_jax.spatial.deformation import Deformation

# In fewer rows the lowest values can outweigh all the others.
_SHORT_RECORD = 200


class Trial(NamedTuple):
    """Without `evidence` the candidate is set aside, and `status` says why."""

    fit: Fit | None = None
    check: Validation | None = None
    evidence: Evidence | None = None
    status: str = ""
    maps: Sequence[Deformation] = ()
    same_as: str = ""  # the label of a smaller candidate that has the same model


def tried(candidate: Candidate, earlier: Fit | None, held_out: HeldOut, seed: int, alone: bool) -> Trial:
    """`earlier` is the same model's fit at a lower level of censoring. `alone` says that it has no rival model."""
    fit = None
    try:
        fit = _fitted(candidate, earlier)
        fit = replace(fit, label=candidate.label, notes=(*fit.notes, *candidate.notes))
        if not fit.converged:
            return Trial(fit, status=" ".join(["It did not converge.", *fit.notes[:1]]))
        if not alone and _rests_on_lowest_values(fit):
            return Trial(fit, status="Its likelihood rests on the lowest values, and so cannot be compared.")
        fit = propagate_margins(fit, choose_lags=True)
        found = forecast(fit.model, held_out.events, fit.data.record, fit, seed)
        check = check_of(found, held_out.events, fit)
        fit = replace(fit, notes=(*fit.notes, *[Note("failed_check", check.verdict)] * (not check.passed)))
        score = held_out.score(held_out.chances(found))
        likelihood, inflation = likelihood_score(fit)
        evidence = Evidence(candidate.level, likelihood, score, check.p_value, inflation)
        return Trial(fit, check, evidence, maps=candidate.maps)
    except (ValueError, ArithmeticError) as error:
        return Trial(fit, status=str(error))


def _rests_on_lowest_values(fit: Fit) -> bool:
    """A density that is infinite at a floor can raise a peak near it, which says nothing of the upper tail."""
    kinds = {note.kind for note in fit.notes}
    exposed = fit.data.censor is None and fit.n_replicates < _SHORT_RECORD
    return "unbounded" in kinds or (exposed and bool(kinds & {"on_floor", "near_floor"}))


def _fitted(candidate: Candidate, earlier: Fit | None) -> Fit:
    """The fit, with as few parameters held as it takes for the data to identify the others."""
    model, data = candidate.model, candidate.data
    # The search for other maxima is made once, unless the fit must be set against its max-stable case.
    if earlier is not None and earlier.converged and earlier.max_stable_case is None and not earlier.fixed:
        fit = fit_observations(earlier.model, data, lags="auto", piles=False, quick=True)
        if fit.converged:
            return fit
    # One distance cannot show how the dependence falls with distance.
    held = _powers(model) if np.ptp(data.pairs.distance) <= 1e-6 * data.pairs.distance.max() else {}
    fit = first = fit_observations(model, data, fixed=held | candidate.fixed, lags="auto", piles=False)
    while not fit.converged and (more := _to_hold(fit, model)):
        held |= more
        fit = fit_observations(model, data, fixed=held | candidate.fixed, lags="auto", piles=False)
    if not (fit.converged and held):
        return first
    values = " and ".join(f"{name} at {value:.3g}" for name, value in held.items())
    text = (
        f"These data cannot identify all the parameters, so the fit holds {values}. That bears little on risks at "
        "these sites, but risks at other places rest on it, and their intervals are too narrow."
    )
    return replace(fit, notes=(*fit.notes, Note("held", text)))


def _powers(model: Model) -> dict[str, float]:
    """The powers of distance, such as the smoothness, at the model's own values."""
    names = {domain.power for domain in model.domains.values()}
    return {name: float(model.params[name]) for name in model.names if name in names}


def _to_hold(fit: Fit, start: Model) -> dict[str, float]:
    """One parameter in which the likelihood is flat or rises to a limit: a power of distance first, a range last."""
    if not {note.kind for note in fit.notes} & {"flat", "saddle", "search_limit", "range_at_limit"}:
        return {}
    suspects, powers = (*fit.unidentified, *fit.at_boundary), _powers(start)
    for name in sorted(suspects, key=lambda name: (name not in powers, start.domains[name].distance))[:1]:
        return {name: powers.get(name, fit.params[name])}
    return {}
