"""Profile likelihoods, scaled so that the usual χ² cut-off holds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError, unknown_name
from maxid_jax.inference import sandwich
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.likelihoods.pairwise import require_above_floors
from maxid_jax.inference.result import Fit, fit_of, two_sided_z
from maxid_jax.inference.search.coordinates import Scale
from maxid_jax.inference.search.search import Search
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source

# The automatic grid goes out until the scaled deviance passes this: beyond a 99.9% interval.
_FAR_ENOUGH = 11.0
_MOST_POINTS_A_SIDE = 16
_Row = dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """`table` has a row for each value of `parameter`, with the other estimates there, `loglik`, `converged` and
    `deviance`: twice the loss in log-likelihood over `inflation`, the ratio of the sandwich variance to the naive."""

    parameter: str
    estimate: float
    inflation: float
    table: pd.DataFrame
    limits: tuple[float, float]
    _ends: tuple[float, float] | None = None  # the values that stand for `limits`

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the deviance meets the χ²₁ quantile. An end is NaN if the values profiled do not reach it."""
        z = two_sided_z(level)
        rows = self.table.set_index(self.parameter)["deviance"]
        lower = self._crossing(rows[rows.index < self.estimate][::-1], z, 0)
        return lower, self._crossing(rows[rows.index > self.estimate], z, 1)

    def _crossing(self, outward: pd.Series, z: float, side: int) -> float:
        from scipy.interpolate import PchipInterpolator

        values = np.array([self.estimate, *outward.index])
        roots = np.sqrt(np.maximum([0.0, *outward], 0.0))
        if roots.max() < z:
            return self.limits[side] if np.isclose(values[-1], (self._ends or self.limits)[side], atol=0) else np.nan
        rising = np.append(True, roots[1:] > np.maximum.accumulate(roots)[:-1])
        if (values > 0).all():
            return float(np.exp(PchipInterpolator(roots[rising], np.log(values[rising]))(z)))
        return float(PchipInterpolator(roots[rising], values[rising])(z))

    def __repr__(self) -> str:
        lower, upper = self.interval()
        heading = f"Profile of {self.parameter}: estimate {self.estimate:.4g}, 95% interval {lower:.4g} to {upper:.4g}"
        return f"{heading}\n{self.table.to_string(index=False, float_format='{:.6g}'.format)}"


def profile(
    fit: Source, parameter: str, values: Iterable[float] | None = None, *, progress: Progress = True
) -> Profile:
    """Maximise over the other parameters at each value of one; by default, on a grid that covers its interval.

    Margins stay at their estimates; the uncertainty that a fit includes for them enters through `inflation`.

    Args:
        fit: A fit that converged; or a selection or an analysis, for its best fit.
        parameter: The name of one of its free parameters.
        values: The values at which to hold it.
        progress: Show progress on standard error; or a function of the steps done and wanted.

    Returns:
        The profile, scaled so that the usual χ² cut-off holds, with its `interval`.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> lower, upper = mx.profile(result, "range").interval()
        >>> lower < result.params["range"] < upper
        True
    """
    fit = fit_of(fit)
    if parameter not in fit.free:
        raise unknown_name("free parameter", parameter, fit.free)
    if not fit.converged:
        raise InputError(f"The fit of {fit.label} did not converge, so a profile has no maximum to start from.")
    likelihood = likelihood_named(fit.likelihood)(fit.model, fit.data)
    inflation = _inflation(fit, likelihood, parameter)
    domain, estimate = fit.model.domains[parameter], fit.params[parameter]
    grid = None if values is None else sorted({float(value) for value in np.ravel(list(values))})
    rows = [] if grid is not None else [{**fit.params, "loglik": fit.copula_loglik, "converged": True}]
    with reporting(progress, f"Profiling {parameter}") as report:
        for sign in (-1, 1):
            if grid is None:
                rows += _walk(fit, likelihood, parameter, sign, inflation)
                report(1 + (sign > 0), 2)
                continue
            start = fit.params
            for value in [value for value in grid[::sign] if (value < estimate) == (sign < 0)]:
                rows.append(start := _maximum_at(fit, likelihood, parameter, value, start))
                report(len(rows), len(grid))
    if not rows:
        raise InputError("There are no values to profile.")
    table = pd.DataFrame(rows).sort_values(parameter, ignore_index=True)
    table["deviance"] = 2 * (fit.copula_loglik - table["loglik"]) / inflation
    first = [parameter, "loglik", "deviance", "converged"]
    table = table[first + [name for name in fit.free if name != parameter]]
    # A limit of the search that stands for a model is as far as the parameter can go.
    low, high = domain.search or (domain.low, domain.high)
    ends = (low if domain.below else domain.low, high if domain.beyond else domain.high)
    return Profile(parameter, estimate, inflation, table, (domain.low, domain.high), ends)


def _inflation(fit: Fit, likelihood: Likelihood, parameter: str) -> float:
    kept = [parameter, *(name for name in fit.free if name != parameter and name not in fit.at_boundary)]
    block = np.ix_(*[[fit.free.index(name) for name in kept]] * 2)
    sensitivity = fit.J[block]
    if parameter in fit.at_boundary:
        # There the Hessian need not be definite; the scores' outer product estimates J too.
        outer = likelihood.totals(fit.model.vector(), 1, fit.places).outer
        sensitivity = outer[np.ix_(*[[list(fit.model.all_params).index(name) for name in kept]] * 2)] / fit.n_replicates
    row = sandwich.inverse(sensitivity)[0]
    if np.isnan(row).any():
        raise InputError(f"J is singular for {fit.label}, so the profile cannot be calibrated.")
    return sandwich.inflation(row, 0, fit.total_K[block])


def _walk(fit: Fit, likelihood: Likelihood, parameter: str, sign: int, inflation: float) -> list[_Row]:
    """Outwards from the estimate, in steps that each add about 0.5 to the root of the deviance."""
    domain, value = fit.model.domains[parameter], fit.params[parameter]
    scale = Scale.of(domain, fit.model.family.floors(fit.data.largest_x).get(parameter))
    limits = (1e-100, 1e100) if domain.distance else scale.limits
    step = float(np.nan_to_num(0.5 * fit.stderr[parameter] / scale.slope(value), nan=0.05))
    rows, root = [fit.params], 0.0
    while len(rows) <= _MOST_POINTS_A_SIDE and root**2 < _FAR_ENOUGH and value != limits[sign > 0]:
        value = float(np.clip(scale.value(scale.coordinate(value) + sign * min(step, 10.0)), *limits))
        rows.append(_maximum_at(fit, likelihood, parameter, value, rows[-1]))
        root, before = np.sqrt(max(2 * (fit.copula_loglik - rows[-1]["loglik"]) / inflation, 0.0)), root
        step *= float(np.clip(0.5 / max(root - before, 1e-9), 0.5, 2.0))
    return rows[1:]


def _maximum_at(fit: Fit, likelihood: Likelihood, parameter: str, value: float, start: _Row) -> _Row:
    model = fit.model.replace(**{parameter: value})
    require_above_floors(model, fit.data)
    search = Search(likelihood, model, [name for name in fit.free if name != parameter])
    point, verdict = search.best({**start, parameter: value}, trust_start=True)
    values = search.coordinates.values(point.w)
    return values | {"loglik": point.value * likelihood.unit, "converged": verdict.converged}
