"""The search for the maximum of one likelihood."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.search.convergence import Convergence, judge
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.inference.search.optimiser import Objective, Point, lbfgs_ascent, newton_ascent, promised_gain
from maxid_jax.inference.search.starts import starts_from_data
from maxid_jax.models.model import Model

# Log-likelihoods nearer than this are taken as equal.
_SAME = 1e-3
# A sketch's own maximum lies about this far below the true one, so smaller gains are not worth its steps.
SKETCH_NOISE = 2.0


class Optimum(NamedTuple):
    point: Point
    verdict: Convergence


class Search:
    """Over the `free` parameters, with the others at their values in `model`. Values are in `likelihood.unit`s."""

    def __init__(self, likelihood: Likelihood, model: Model, free: Iterable[str]) -> None:
        self.model, self.coordinates = model, Coordinates(model, free, likelihood.data)
        self.likelihood = likelihood.searched_in(self.coordinates.places)
        self.problem = self.objective(self.likelihood)
        self.evaluations = 0
        self._faces: dict[tuple[str, float], Point] = {}

    def objective(self, likelihood: Likelihood) -> Objective:
        return Objective(partial(self._evaluate, likelihood), self.coordinates.lower, self.coordinates.upper)

    def _evaluate(self, likelihood: Likelihood, w: Floats, order: int, held: int | None = None) -> Point:
        self.evaluations += 1
        # Only the parameters that move: a derivative in a fixed one need not be finite.
        moved = self.coordinates.places
        moving = [place for i, place in enumerate(moved) if i != held]
        sums, unit = likelihood.totals(self.coordinates.theta(w), order, moving), likelihood.unit
        first, second = self.coordinates.chain(w)
        first, second, scores = first[moved], second[moved], sums.scores[:, moved]
        block = np.ix_(moved, moved)
        with np.errstate(all="ignore"):
            gradient = scores.sum(axis=0)
            parts = [gradient @ first, first.T @ sums.outer[block] @ first, scores @ first]
            if order == 2:
                sensitivity = -first.T @ sums.hessian[block] @ first
                parts += [sensitivity - np.tensordot(gradient, second, 1), sensitivity]
        finite = np.isfinite(sums.value) and all(np.isfinite(part).all() for part in parts)
        return Point(w, sums.value / unit if finite else -np.inf, *(part / unit for part in parts))

    @cached_property
    def _thinned(self) -> Likelihood | None:
        return self.likelihood.sketch()

    def sketch(self, box: Objective, held: int | None = None) -> Objective | None:
        """Of large data, the same problem on a sample of the terms, which can lead a climb nearly all the way."""
        if self._thinned is None:
            return None
        return box._replace(evaluate=partial(self._evaluate, self._thinned, held=held))

    def start_at(self, values: Mapping[str, float]) -> Floats:
        """The coordinates of these values; one below a floor of the data is lifted well above it."""
        lifted = {name: 1.2 * floor for name, floor in self.coordinates.floors.items() if values[name] <= floor}
        return self.coordinates.of({**values, **lifted})

    def from_start(self, start: Floats, bend: Floats | float = 0.0) -> Optimum:
        point = newton_ascent(self.problem, lbfgs_ascent(self.problem, start, bend=bend, with_hessian=True))
        found = Optimum(point, judge(self.problem, point, self.coordinates))
        return found if found.verdict.converged else self._on_to_a_limit(found)

    def _on_to_a_limit(self, found: Optimum) -> Optimum:
        """A likelihood levels off on the way to a limit that is a model, and a climb stops short of it."""
        free, box, w = self.coordinates.free, self.problem, found.point.w
        for i in [free.index(name) for name in found.verdict.unidentified if np.isfinite(found.point.value)]:
            upper = bool(box.upper[i] - w[i] < w[i] - box.lower[i])
            if self.coordinates.limit_model(free[i], upper):
                held = box.holding(i, (box.lower, box.upper)[upper][i])
                point = newton_ascent(held, held.evaluate(np.clip(w, held.lower, held.upper), 2))
                verdict = judge(held, point, self.coordinates)
                if verdict.converged and point.value > found.point.value - 10 * _SAME:
                    return Optimum(point, verdict)
        return found

    def _from_rough_start(self, start: Floats) -> Optimum:
        """The sketch gives a near start, and the curvature there."""
        if (sketch := self.sketch(self.problem)) is None or (near := _neared(sketch, start)) is start:
            return self.from_start(start)
        point = sketch.evaluate(near, 2)
        return self.from_start(near, np.asarray(point.information) - point.outer if np.isfinite(point.value) else 0.0)

    def best(self, start: Mapping[str, float] | None = None, *, trust_start: bool = False) -> Optimum:
        """From the given start and from the data's; and from others until the best is a checked optimum.

        With `trust_start`, an optimum reached from the given start is accepted at once.
        """
        found = [] if start is None else [self.from_start(self.start_at(start))]
        if not (found and trust_start and found[0].verdict.regular):
            for number, candidate in enumerate(starts_from_data(self.model, self.likelihood.data, self.coordinates)):
                found.append(self.from_start(candidate) if number else self._from_rough_start(candidate))
                if better_of(found).verdict.regular:
                    break
        best = better_of(found)
        if not np.isfinite(best.point.value):
            raise InputError(
                f"The likelihood of {self.model.name!r} is not finite at any start. A fixed value, or a function of "
                "your own, may make two sites perfectly dependent or give a correlation outside [0, 1]."
            )
        return best

    def on_face(self, name: str, value: float, near: Point) -> Point:
        """The maximum with one parameter on a limit, found once. Only its value matters, so it needs no Hessian."""
        if (name, value) in self._faces or self.coordinates.values(near.w)[name] == value:
            return self._faces.setdefault((name, value), near)
        i, place = self.coordinates.free.index(name), self.coordinates.scales[name].coordinate(value)
        box = self.problem.holding(i, place)
        start = box.entry_from(near)
        if (sketch := self.sketch(box, i)) is not None:
            # A face may have a closed form, and data this large repay compiling it.
            start, box = _neared(sketch, start), box._replace(evaluate=partial(self._evaluate, self.likelihood, held=i))
        face = lbfgs_ascent(box, start, tolerance=20 * _SAME)
        # The last step is foreseen well enough not to be taken.
        gain = min(promised_gain(box, face), 10 * _SAME) if np.isfinite(face.value) else 0.0
        return self._faces.setdefault((name, value), face._replace(value=face.value + gain))


def _neared(sketch: Objective, start: Floats) -> Floats:
    """Where the sketch leads from a rough start. A long way is not trusted, since it is hard to come back from."""
    point = lbfgs_ascent(sketch, start, SKETCH_NOISE)
    return point.w if np.isfinite(point.value) and np.abs(point.w - start).max(initial=0.0) < 4 else start


def better_of(found: list[Optimum]) -> Optimum:
    """The highest; among equals, one that converged."""
    return max(found, key=lambda optimum: optimum.point.value + _SAME * optimum.verdict.converged)
