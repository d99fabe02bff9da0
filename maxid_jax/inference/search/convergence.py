"""Whether a search ended at an optimum, and what its user should know."""

from dataclasses import dataclass, field

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import list_some
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.sandwich import score_autocorrelations, seems_serial
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.inference.search.optimiser import TOLERANCE, Objective, Point
from maxid_jax.notes import Note

# A direction is flat if a unit step, which multiplies a parameter by e, costs less than half of this in log-likelihood.
_FLAT = 4e-3
OFF_THE_FLOOR = {"censor": 0.05, "conditioned": True}
_PROFILE = ("`profile`", "`profile` in Python")


@dataclass
class Convergence:
    converged: bool = True
    at_boundary: list[str] = field(default_factory=list)
    unidentified: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @property
    def unbounded(self) -> bool:
        return any(note.kind == "unbounded" for note in self.notes)

    @property
    def regular(self) -> bool:
        """A maximum at which the likelihood is bounded, which a search prefers to one at which it is not."""
        return self.converged and not self.unbounded

    def fail(self, kind: str, text: str, **advice: object) -> None:
        self.converged = False
        self.notes.append(Note(kind, text, **advice))


def judge(problem: Objective, point: Point, coordinates: Coordinates) -> Convergence:
    """Check the conditions for a strict local maximum within the limits, from the gradient and the Hessian."""
    verdict = Convergence()
    if point.information is None or not np.isfinite(point.value):
        verdict.unidentified = list(coordinates.free)
        verdict.fail(
            "not_finite", "The likelihood or its derivatives are not finite where the search ended. Try another start."
        )
        return verdict
    held = problem.held(point)
    for i in np.flatnonzero(held):
        _judge_limit(verdict, coordinates, point, int(i))
    inner, names = ~held, np.array(coordinates.free)
    sizes, axes = np.linalg.eigh(point.information[np.ix_(inner, inner)])
    if (weak := sizes < _FLAT).any():
        verdict.unidentified = names[inner][(axes[:, weak] ** 2).sum(axis=1) > 0.05].tolist()
        _judge_flatness(verdict, coordinates, point, saddle=bool(sizes.min() < -_FLAT))
    elif (gain := ((axes.T @ point.gradient[inner]) ** 2 / sizes).sum()) > 10 * TOLERANCE:
        verdict.fail(
            "stopped_short",
            f"The search stopped about {gain / 2:.2g} log-likelihood units short of an optimum. "
            "Try {again}, or fix a parameter.",
            again=("again from `fit.model`", "another start"),
        )
    return verdict


def _judge_limit(verdict: Convergence, coordinates: Coordinates, point: Point, i: int) -> None:
    name = coordinates.free[i]
    domain, value = coordinates.domains[name], coordinates.values(point.w)[name]
    upper = bool(point.w[i] >= coordinates.upper[i])
    verdict.at_boundary.append(name)
    if domain.distance:
        cause = "the sites look independent" if upper else "the sites look perfectly dependent"
        verdict.fail(
            "range_at_limit",
            f"{name} ran to the boundary of the search: {cause}. Check the data, the sites and the cut-off.",
        )
    elif not upper and name in coordinates.floors:
        note = (
            f"{name} is held at its lower bound, -log(min u) = {coordinates.floors[name]:.4g}, below which the lowest "
            "value would lie in the point mass. Try {censor}, or {conditioned}."
        )
        if point.gradient[i] < -0.05:
            # The boundary is then the estimate, as for the endpoint of a distribution (Smith, 1985).
            text = (
                f"{note} Paired sites share that value, so the likelihood grows without limit at this boundary, which "
                "is given as the estimate. The log-likelihood and CLIC flatter the model: do not compare them."
            )
            verdict.notes.append(Note("unbounded", text, **OFF_THE_FLOOR))
        else:
            verdict.notes.append(Note("on_floor", note, **OFF_THE_FLOOR))
    elif domain.closed[upper] and value == (domain.high if upper else domain.low):
        meaning = ", where the model is max-stable" if coordinates.departures_from_max_stable == {name: value} else ""
        text = (
            f"{name} is on its boundary, {value:g}{meaning}. It has no standard error, and the others take it as known."
        )
        advice = "Use {profile} for its interval, or {fixed}."
        verdict.notes.append(Note("on_boundary", f"{text} {advice}", profile=_PROFILE, fixed={name: value}))
    elif meaning := coordinates.limit_model(name, upper):
        end = domain.high if upper else domain.low
        text = (
            f"The likelihood rises as {name} goes to {'infinity' if end == np.inf else f'{end:g}'}. {meaning} That "
            f"limit is the estimate, and {name} = {value:g} stands for it. It has no standard error, and the others "
            "take it as known. Use {profile} for its interval."
        )
        verdict.notes.append(Note("at_limit", text, profile=_PROFILE))
    else:
        verdict.fail(
            "search_limit",
            f"{name} ran to {value:g}, the boundary of the search, with the likelihood still rising. "
            f"Fix {name}, or try another model.",
        )


def _judge_flatness(verdict: Convergence, coordinates: Coordinates, point: Point, saddle: bool) -> None:
    names = list_some(verdict.unidentified)
    ranges = [i for i, name in enumerate(coordinates.free) if coordinates.domains[name].distance]
    if any(point.w[i] > 1.5 for i in ranges):
        verdict.fail(
            "flat",
            f"The likelihood is flat in {names}, and J is singular: the fitted correlation is about 0 for every pair. "
            "Check that the sites match the columns, or try a model that allows weaker dependence.",
        )
    elif saddle:
        verdict.fail(
            "saddle", f"J is not positive definite in {names}: this is no maximum. Try another start, or fix one."
        )
    else:
        verdict.fail(
            "flat", f"The likelihood is flat in {names}, and J is singular: the data do not identify it. Fix one."
        )


def serial_cautions(scores: Floats, lags: int) -> list[Note]:
    if lags or not seems_serial(scores):
        return []
    text = (
        "The replicates look serially dependent (their scores have autocorrelation "
        f"{score_autocorrelations(scores).max():.2f}), so the standard errors and the penalty of CLIC are too small. "
        "Use {lags}."
    )
    return [Note("serial_dependence", text, lags="auto")]


def cautions(data: Observations, scores: Floats, lags: int) -> list[Note]:
    """Doubts about the data that do not bear on convergence."""
    notes, count = serial_cautions(scores, lags), len(scores)
    # A censored value counts with the moments of a uniform one below its level.
    low = data.u <= data.levels
    mean = np.nanmean(np.where(low, data.levels / 2, data.u))
    spread = np.sqrt(np.nanmean(np.where(low, data.levels**2 / 3, data.u**2)) - mean**2)
    if max(abs(mean - 0.5), 2 * abs(spread - 12**-0.5)) > 0.08 + 1 / np.sqrt(count):
        moments = f"mean {mean:.2f}, standard deviation {spread:.2f}, for 0.50 and 0.29"
        notes.append(Note("not_uniform", f"The data do not look uniform ({moments}). Check the margins."))
    if count < 20:
        notes.append(Note("few_replicates", f"With {count} replicates the standard errors and CLIC are rough."))
    return notes


def floor_cautions(coordinates: Coordinates, values: dict[str, float], stderr: dict[str, float]) -> list[Note]:
    """The likelihood falls steeply towards a floor, so a floor can hold an estimate that does not touch it."""
    risk = "which may be what holds it: the estimate then rests on the lowest value. Try {censor}, or {conditioned}."
    return [
        Note("near_floor", f"{name} is close to its lower bound, -log(min u) = {floor:.4g}, {risk}", **OFF_THE_FLOOR)
        for name, floor in coordinates.floors.items()
        if name in stderr and values[name] - floor < np.clip(2 * stderr[name], 0.05 * floor, floor)
    ]
