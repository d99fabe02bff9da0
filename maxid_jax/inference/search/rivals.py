"""Other maxima of a likelihood: finding them from rival starts, and choosing among them."""

from collections.abc import Iterable, Iterator
from statistics import NormalDist

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.sandwich import inflation
from maxid_jax.inference.search.convergence import OFF_THE_FLOOR
from maxid_jax.inference.search.optimiser import Point, lbfgs_ascent, promised_gain
from maxid_jax.inference.search.search import SKETCH_NOISE, Optimum, Search, better_of
from maxid_jax.notes import Note

# Points nearer than this, in the coordinates that a rival start moves, belong to one maximum.
_SAME_PLACE = 0.35
# Calibrated deviances: the 5% test of a boundary value, the edge of a 99% interval, and of a 99.9% one.
_SIGNIFICANT, _RULED_OUT, _IMPLAUSIBLE = (NormalDist().inv_cdf(1 - level / 2) ** 2 for level in (0.1, 0.01, 0.001))
# A climb that is half way back and still this much lower is given up. Only large data, whose steps are dear, get here.
_VAST = 100.0
# A start near a floor lies this share of it above it.
_NEAR_FLOOR = 0.02


def against_rivals(search: Search, optimum: Optimum) -> Optimum:
    """The optimum, or a higher one from other starts. A close second, or a higher one not taken, is in the notes."""
    others: list[tuple[Optimum, list[str]]] = []
    spikes: list[tuple[Optimum, list[str]]] = []
    for start, names in _rival_starts(search, optimum.point):
        if other := _close_maximum(search, optimum.point, start, names):
            chosen = _choose(search, optimum, other, names)
            left, optimum = other if chosen is optimum else optimum, chosen
            (spikes if left.verdict.unbounded else others).append((left, names))
    for found in (others, spikes):
        found.sort(key=lambda pair: -pair[0].point.value)
        optimum.verdict.notes += [note for one in found for note in _remarks(search, optimum, *one)][:1]
    return optimum


def _rival_starts(search: Search, own: Point) -> Iterator[tuple[Floats, list[str]]]:
    """The family's own, and two at each floor of the data, where the lowest values can raise a peak of their own."""
    coordinates, sketch = search.coordinates, search.sketch(search.problem)
    values = coordinates.values(own.w)
    for rival in search.model.family.rival_starts(values):
        if set(rival) <= set(coordinates.free):
            start = search.start_at({**values, **rival})
            if len(rival) == 1 and sketch is None:
                # The others settle first, or they would pull the one that was moved back to `own`.
                i = coordinates.free.index(next(iter(rival)))
                box = search.problem.holding(i, start[i])
                start = lbfgs_ascent(box, start, tolerance=1.0).w
            yield start, list(rival)
    for name in [name for name in coordinates.floors if name in coordinates.free]:
        i = coordinates.free.index(name)
        # The others settle first: a climb that began with them far off would leave the floor on that account.
        place = search.start_at({**values, name: (1 + _NEAR_FLOOR) * coordinates.floors[name]})[i]
        box = (sketch or search.problem).holding(i, place)
        near = lbfgs_ascent(box, box.entry_from(own), tolerance=1.0)
        if sketch is not None:
            # In large data the lowest values cannot outweigh the rest, so one look at all terms may settle it.
            near = search.problem.evaluate(near.w, 1)
            gain = promised_gain(box, near) if np.isfinite(near.value) else 0.0
            if _deviance(search, own, own.value - near.value - gain, [name]) > _IMPLAUSIBLE:
                continue
        yield near.w, [name]
        if _deviance(search, own, own.value - near.value, [name]) < _VAST:
            yield np.where(np.arange(len(near.w)) == i, coordinates.lower, near.w), [name]


def _close_maximum(search: Search, own: Point, start: Floats, names: list[str]) -> Optimum | None:
    """Where the rival start leads, unless that is back to `own` or clearly lower."""
    moved = [search.coordinates.free.index(name) for name in names]

    def returned(point: Point, level: float = own.value) -> bool:
        return bool(np.abs(point.w - own.w)[moved].max() < _SAME_PLACE and point.value < level + 0.1)

    def returning(point: Point, level: float = own.value) -> bool:
        past_halfway = np.linalg.norm((point.w - own.w)[moved]) < np.linalg.norm((point.w - start)[moved])
        return returned(point, level) or bool(past_halfway and loss(point, level) > _VAST)

    def loss(point: Point, level: float = own.value) -> float:
        return _deviance(search, own, level - point.value, names)

    w = start
    if (sketch := search.sketch(search.problem)) is not None:
        # The sketch may lead the climb only where it rules the parameters out twice over.
        level, far = sketch.evaluate(own.w, 1).value, 2 * _IMPLAUSIBLE
        point = lbfgs_ascent(sketch, w, SKETCH_NOISE, lambda at: loss(at, level) < far or returning(at, level))
        if returned(point, level) or loss(point, level) >= far:
            return None
        w = point.w
    point = lbfgs_ascent(search.problem, w, tolerance=0.1, until=returning)
    if returned(point) or not loss(point) < _RULED_OUT:
        return None
    found = search.from_start(point.w)
    return None if returned(found.point) else found


def _choose(search: Search, own: Optimum, other: Optimum, names: list[str]) -> Optimum:
    """The higher, but not a spike; nor, near max-stability, the far maximum, which is almost the same model."""
    for peak, spike in ((own, other), (other, own)):
        if peak.verdict.regular and spike.verdict.unbounded:
            return peak
    best = better_of([own, other])
    base = _max_stable_base(search, best, other if best is own else own, names)
    return own if base is not None and _nearer(search, base, own, other) is own else best


def _nearer(search: Search, base: tuple[str, float], *optima: Optimum) -> Optimum:
    return min(optima, key=lambda optimum: abs(search.coordinates.values(optimum.point.w)[base[0]] - base[1]))


def _max_stable_base(search: Search, best: Optimum, second: Optimum, names: list[str]) -> tuple[str, float] | None:
    """The parameter and its max-stable value, if even the better maximum is not significantly better than that."""
    for name in names:
        base = search.coordinates.domains[name].max_stable_at
        if base is not None and np.isfinite(base):
            near = _nearer(search, (name, base), best, second).point
            if (
                _deviance(search, near, best.point.value - search.on_face(name, base, near).value, [name])
                < _SIGNIFICANT
            ):
                return name, base
    return None


def _remarks(search: Search, given: Optimum, other: Optimum, names: list[str]) -> Iterator[Note]:
    """What the user should know of a maximum that is not given, if anything."""
    gap, unit = given.point.value - other.point.value, search.likelihood.unit
    values = search.coordinates.values(other.point.w)
    place = " and ".join(f"{name} = {values[name]:.3g}" for name in names)
    if other.verdict.unbounded:
        if gap < 0 and given.verdict.regular:
            text = (
                f"The likelihood is higher by {-gap * unit:.3g} at the lower bound, {place}, where it grows without "
                "limit because paired sites share the lowest value. That is no estimate, so the highest maximum "
                "elsewhere is given. {censor} or {conditioned} removes the cause."
            )
            yield Note("other_maximum", text, **OFF_THE_FLOOR)
    elif base := _max_stable_base(search, *((given, other) if gap > 0 else (other, given)), names):
        if gap < 0:
            text = (
                f"The likelihood is higher by {-gap * unit:.2g} at {place}. Neither maximum is significantly better "
                f"than {base[0]} = {base[1]:g}, so the one nearer to that is given."
            )
            yield Note("other_maximum", text)
    elif other.verdict.converged and _deviance(search, given.point, gap, names) <= _RULED_OUT:
        text = (
            f"The likelihood has a second maximum, {gap * unit:.2g} lower, at {place}, which the data do not rule "
            "out. Standard errors and intervals leave it out. Fix one of those values to fit it, and compare."
        )
        yield Note("other_maximum", text)


def _deviance(search: Search, at: Point, loss: float, names: Iterable[str]) -> float:
    """Twice a loss in log-likelihood, over the ratio of the sandwich variance to the naive for the last name."""
    i = search.coordinates.free.index([*names][-1])
    row = np.linalg.pinv(at.outer, hermitian=True)[i]
    return 2 * loss / (inflation(row, i, at.scores.T @ at.scores) if row[i] > 0 else 1.0)
