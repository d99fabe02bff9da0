"""Maximising a log-likelihood within a box.

Steps come from optax's L-BFGS, preconditioned at each point by the summed outer product of the terms' scores, which
is close to the Hessian and comes with the gradient. Newton steps with the Hessian itself finish, and check the result.
The loop runs on the host, so that the likelihood is compiled once and not once for each place that calls it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from maxid_jax.arrays import Floats
from maxid_jax.numerics.batching import capacity
from maxid_jax.numerics.compiling import quick_jit

# The largest gain, doubled, that a Newton step may still promise at an optimum.
TOLERANCE = 2e-5
# A step that promises less than this, doubled, mostly ends within `TOLERANCE`, so its end is given a Hessian at once.
_LAST_STEP = 1e-2
# Off the optimum the Hessian depends on the coordinates. Steps go on until that is less than this share of it.
_SETTLED, _MOST_SETTLING_STEPS = 5e-3, 2
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-4
_MAX_STEPS, _MAX_NEWTON_STEPS = 80, 25
# L-BFGS learns from this many steps, as long as they lie this near.
_MEMORY, _NEAR = 10, 1.0


class Point(NamedTuple):
    w: Floats
    value: float
    gradient: Floats
    outer: Floats
    scores: Floats  # by replicate where there is `information`; otherwise they may be summed
    information: Floats | None = None  # minus the Hessian
    sensitivity: Floats | None = None  # minus the Hessian in θ, brought to w by ∂θ/∂w alone; the same at an optimum


class Objective(NamedTuple):
    evaluate: Callable[[Floats, int], Point]  # with derivatives up to order 1 or 2; the value is -inf where it fails
    lower: Floats
    upper: Floats

    def held(self, point: Point) -> NDArray[np.bool_]:
        """The coordinates that rest on a limit and push against it."""
        return self.outward(point.w, point.gradient)

    def outward(self, w: Floats, direction: Floats) -> NDArray[np.bool_]:
        return ((w <= self.lower) & (direction <= 0)) | ((w >= self.upper) & (direction >= 0))

    def holding(self, i: int, place: float) -> "Objective":
        """The same with one coordinate held at `place`."""
        held = np.arange(len(self.lower)) == i
        return self._replace(lower=np.where(held, place, self.lower), upper=np.where(held, place, self.upper))

    def entry_from(self, near: Point) -> Floats:
        """A start within the limits, for a maximum outside them: the others move as its quadratic model says."""
        start = np.clip(near.w, self.lower, self.upper)
        others = start == near.w
        block = near.outer[np.ix_(others, others)] + np.eye(others.sum())
        shift = np.linalg.solve(block, near.outer[others] @ (near.w - start))
        start[others] += shift / max(1.0, np.abs(shift).max(initial=0.0))
        return np.clip(start, self.lower, self.upper)


class _Step(NamedTuple):
    direction: Floats
    moving: NDArray[np.bool_]
    whitening: Floats  # its product with its transpose is the inverse of the curvature


def lbfgs_ascent(
    problem: Objective,
    start: Floats,
    tolerance: float = TOLERANCE / 4,
    until: Callable[[Point], bool] = lambda _: False,
    bend: Floats | float = 0.0,
    with_hessian: bool = False,
) -> Point:
    """Steps that need only gradients, until the gain that they promise is below `tolerance` or `until` holds.

    `bend` is about what the outer product lacks of the curvature, where that is known. A point that has its
    `information` uses that instead. `with_hessian` ends at a point that has it, for `newton_ascent`.
    """
    path = [problem.evaluate(start, 1)]
    while np.isfinite(path[-1].value) and len(path) <= _MAX_STEPS and not until(path[-1]):
        point = path[-1]
        step = _curved_step(problem, point, point.outer + bend if point.information is None else point.information)
        direction = _remembering(step, path[-_MEMORY - 1 :])
        if not direction @ point.gradient > 0 or (problem.outward(point.w, direction) & step.moving).any():
            direction = step.direction
        gain = direction @ point.gradient
        last = with_hessian and gain < _LAST_STEP
        if gain < tolerance or (better := _line_search(problem, point, direction, 2 if last else 1)) is None:
            break
        if last:
            return better
        path.append(better)
    return problem.evaluate(path[-1].w, 2) if with_hessian else path[-1]


def promised_gain(problem: Objective, point: Point) -> float:
    """What a step from here would gain, if the outer product were the curvature."""
    return float(_curved_step(problem, point, point.outer).direction @ point.gradient / 2)


def newton_ascent(problem: Objective, point: Point) -> Point:
    """Newton steps from a point that has its information, until they promise less than `TOLERANCE`."""
    settling = 0
    for _ in range(_MAX_NEWTON_STEPS):
        if point.information is None or not np.isfinite(point.value):
            break
        step = _curved_step(problem, point, point.information)
        if step.direction @ point.gradient < TOLERANCE:
            apart = 0 * point.information if point.sensitivity is None else point.information - point.sensitivity
            share = np.abs(step.whitening.T @ apart @ step.whitening).max(initial=0.0)
            if share < _SETTLED or (settling := settling + 1) > _MOST_SETTLING_STEPS:
                break
        if (better := _line_search(problem, point, step.direction, 2)) is None:
            break
        point = better
    return point


def _curved_step(problem: Objective, point: Point, curvature: Floats) -> _Step:
    """Newton's step in the coordinates that may move, damped as Levenberg does if it is too long."""
    moving = ~problem.held(point)
    while True:
        sizes, axes = np.linalg.eigh(curvature[np.ix_(moving, moving)])
        sizes, pull, damping = np.maximum(np.abs(sizes), _LEAST_CURVATURE), axes.T @ point.gradient[moving], 0.0
        while np.abs(axes @ (pull / (sizes + damping))).max(initial=0.0) > _LONGEST_STEP:
            damping = max(2 * damping, sizes.min() / 4)
        whitening = np.zeros((len(moving), len(sizes)))
        whitening[moving] = axes / np.sqrt(sizes + damping)
        direction = whitening @ (whitening.T @ point.gradient)
        blocked = problem.outward(point.w, direction) & moving
        if not blocked.any():
            return _Step(direction, moving, whitening)
        moving = moving & ~blocked


def _line_search(problem: Objective, point: Point, direction: Floats, order: int) -> Point | None:
    """A better point along the direction, no further than the first limit; None if there is none."""
    limit = np.where(direction > 0, problem.upper, problem.lower)
    reach = np.divide(limit - point.w, direction, out=np.full(len(direction), np.inf), where=direction != 0)
    length = min(1.0, reach.min(), _LONGEST_STEP / np.abs(direction).max())
    slope, rounding = direction @ point.gradient, 1e-9 + 1e-12 * abs(point.value)
    for _ in range(12):
        moved = np.clip(point.w + length * direction, problem.lower, problem.upper)
        trial = problem.evaluate(np.where(reach <= length, limit, moved), order)
        gain = trial.value - point.value
        if gain >= 0.05 * length * slope - rounding:
            return trial
        # The top of the parabola through what is known.
        length *= float(np.clip(length * slope / (2 * (length * slope - gain)), 0.15, 0.6))
    return None


def _remembering(step: _Step, path: list[Point]) -> Floats:
    """The L-BFGS direction from the latest steps that are near and curved downwards, in the step's whitening."""
    usable = path[-1:]
    for earlier in reversed(path[:-1]):
        moved = usable[0].w - earlier.w
        curved = moved @ (earlier.gradient - usable[0].gradient) > 0
        if not curved or moved[~step.moving].any() or np.abs(path[-1].w - earlier.w).max() > _NEAR:
            break
        usable.insert(0, earlier)
    if len(usable) == 1 or not step.moving.any():
        return step.direction
    # Padded, so that one compiled update serves every model.
    size = capacity(step.whitening.shape[1], 16)
    whitening = np.pad(step.whitening, ((0, 0), (0, size - step.whitening.shape[1])))
    # A repeated point teaches nothing.
    padded = [usable[0]] * (_MEMORY + 1 - len(usable)) + usable
    gradients, moves = np.array([point.gradient for point in padded]), np.array([point.w for point in padded])
    descent = _lbfgs_descent(-gradients @ whitening, (moves - moves[-1]) @ np.linalg.pinv(whitening).T)
    return -whitening @ np.asarray(descent)


@quick_jit()
def _lbfgs_descent(gradients: Array, places: Array) -> Array:
    """The last gradient times the inverse Hessian that this path suggests."""
    import optax

    solver = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)

    def learn(state: optax.OptState, point: tuple[Array, Array]) -> tuple[optax.OptState, optax.Updates]:
        return solver.update(point[0], state, point[1])[::-1]

    return jax.lax.scan(learn, solver.init(places[0]), (gradients, places))[1][-1]  # type: ignore[index]
