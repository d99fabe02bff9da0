"""The course of a pooled fit: estimates and amounts of smoothing in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.margins.gev.law import quartiles
from maxid_jax.margins.smooth.amounts import UnpooledEstimates, choose_smoother
from maxid_jax.margins.smooth.curvature import Unknowns
from maxid_jax.margins.smooth.search import PenalisedLikelihood, PooledSample
from maxid_jax.margins.smooth.smoother import Smoother, Variation

_ROUNDS = 2
# Large variations of location, log scale and shape over a region, and those that the first round allows the last two.
_LARGE = (np.inf, 1.0, 0.1)
_FIRST = (0.15, 0.02)
# What a further step may promise for each site, where a search need not go to its end.
_ROUGHLY, _NEARLY = 0.01, 1e-4
_REDUCED_NODES = np.linspace(-2.5, 9.0, 47)


@dataclass(frozen=True)
class Pooling:
    """Each parameter's smoother, and the factor of the penalty on the mean shape."""

    smoothers: tuple[Smoother, ...]
    shape_inflation: float

    def likelihood(self, sample: PooledSample, coords: Floats) -> PenalisedLikelihood:
        return PenalisedLikelihood(sample, coords, self.smoothers, self.shape_inflation)


def pool(
    sample: PooledSample, coords: Floats, smoothed: Sequence[bool], pooling: Pooling | None = None
) -> tuple[Pooling, PenalisedLikelihood, Unknowns, bool]:
    """The pooling (chosen here, unless it is given), its likelihood, the maximum, and whether that was reached."""
    coefficients, fields, spread = _start(sample, smoothed)
    # Parameters that are not smoothed get effects too small to matter, so that one algebra serves all.
    deviations = zip((spread + 2 * fields[:, 0].std(), *_FIRST), smoothed, strict=False)
    first = tuple(Smoother(Variation(size if free else 1e-7 * size)) for size, free in deviations)
    # With a free location at each site, short records need a firm hold on the shape.
    current = Pooling(first, len(coords) / 2 * (len(smoothed) > 2))
    likelihood = current.likelihood(sample, coords)
    point = likelihood.maximise(likelihood.point_at(coefficients, fields), _ROUGHLY * len(coords))[0]
    for remaining in reversed(range(_ROUNDS if pooling is None else 1)):
        coefficients, fields = point.shared[: len(coefficients)], likelihood.fields(point)
        current = pooling or _chosen(sample, coords, likelihood.params(point), fields, smoothed, current)
        likelihood = current.likelihood(sample, coords)
        point, converged = likelihood.maximise(likelihood.point_at(coefficients, fields), _NEARLY * len(coords))
        if not converged:
            break
        point = likelihood.allow_for_fitting(point, _NEARLY * len(coords))
        point, converged = (
            likelihood.maximise(point, _NEARLY * len(coords)) if remaining else likelihood.maximise(point)
        )
        if not converged:
            break
    return current, likelihood, point, converged


def _start(sample: PooledSample, smoothed: Sequence[bool]) -> tuple[Floats, Floats, float]:
    """Coefficients and fields near each site's Gumbel law, widened to hold every value; and a typical scale."""
    values = sample.law.sign * np.maximum(sample.law.sign * sample.values, sample.law.floor)
    counts, everywhere = sample.seen.sum(axis=0), quartiles(values[sample.seen][None])
    low, middle, high = quartiles(np.where(counts > 0, values, everywhere[0, 1]).T).T
    spreads = (high - low)[high > low]
    spread = float(np.median(spreads) if len(spreads) else np.ptp(everywhere)) / 1.6
    scales = ((counts - 1) * (high - low) / 1.6 + 3 * spread) / (counts + 2)
    targets = np.column_stack([middle, np.log(scales), np.zeros(len(middle))])[:, : len(smoothed)]
    sizes = [((one**2) * sample.seen[..., None]).sum(axis=(0, 1)) for one in sample.columns]
    for _ in range(80):
        parts = zip(targets.T, sample.site_columns, sizes, strict=True)
        coefficients = np.concatenate([counts * target @ one / size for target, one, size in parts])
        explained = [one @ coefficients[part] for one, part in zip(sample.site_columns, sample.slices, strict=True)]
        fields = (targets - np.column_stack(explained)) * smoothed
        y = sample.law.reduced(sample.values, sample.params(coefficients, fields))
        if not (tight := ((y < -3) | (y > 30)).any(axis=0)).any():
            break
        targets[tight if smoothed[1] else slice(None), 1] += 0.3
    return coefficients, fields, spread


def _chosen(
    sample: PooledSample, coords: Floats, params: Floats, fields: Floats, smoothed: Sequence[bool], last: Pooling
) -> Pooling:
    """The pooling for the sites' own estimates, each taken as one scoring step from the pooled estimate."""
    counts, scores = sample.seen.sum(axis=0), sample.derivatives(params)[0]
    typical = (params * sample.seen[..., None]).sum(axis=0) / counts[:, None]
    variances = np.linalg.inv(_expected_information(sample, typical) * counts[:, None, None])
    shares = np.einsum("nij,jtn->itn", variances, scores)
    steps = shares.sum(axis=1)
    shares -= (steps / counts)[:, None] * sample.seen
    shares *= np.sqrt(counts / np.maximum(counts - 1, 1))
    estimates = [
        UnpooledEstimates(
            coords, sample.seen, fields[:, k] + steps[k], shares[k], variances[:, k, k], columns, _LARGE[k]
        )
        for k, columns in enumerate(sample.site_columns)
    ]
    smoothers = [
        choose_smoother(estimate, smoother.variation) if free else smoother
        for estimate, smoother, free in zip(estimates, last.smoothers, smoothed, strict=True)
    ]
    return Pooling(tuple(smoothers), last.shape_inflation and estimates[2].common_inflation)


def _expected_information(sample: PooledSample, params: Floats) -> Floats:
    """That of one value at each site, by the trapezoid rule in the reduced value."""
    y = _REDUCED_NODES[:, None]
    weights = np.exp(-y - np.exp(-y))
    law, values = sample.law, sample.law.unreduced(y, params[None])
    if np.any(law.width):
        law = replace(law, width=(law.width * sample.shares).sum(axis=0))
    scores = law.derivatives(values, params[None])[0]
    scores = np.nan_to_num(scores) * np.sqrt(weights / weights.sum())
    information = np.einsum("iqn,jqn->nij", scores, scores)
    return information * (1 + 1e-9 * np.eye(len(scores)))
