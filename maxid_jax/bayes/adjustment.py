"""Adjusting a composite likelihood so that a posterior has the width of the sandwich.

With H = nJ and V = nK in the chart's coordinates, the estimate has the precision G = H V⁻¹ H, while the raw
log-likelihood has the curvature H. The curvature adjustment evaluates it at ŵ + C(w - ŵ), where C'HC = G; the
magnitude adjustment multiplies it by p / tr(H⁻¹V).
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import cholesky, solve_triangular

from maxid_jax.arrays import Floats
from maxid_jax.bayes.chart import Chart
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.result import Fit

ADJUSTMENTS = ("auto", "curvature", "magnitude", "none")
# A direction with less information than this share of a term's weight is flat: a unit step in w is a large one.
_FLAT = 1e-2


def checked_adjustment(adjustment: str | None, composite: bool = True) -> str:
    """The adjustment's name, with "auto" resolved: a full likelihood needs none."""
    adjustment = "none" if adjustment is None else adjustment
    if adjustment not in ADJUSTMENTS:
        raise unknown_name("adjustment", adjustment, ADJUSTMENTS)
    if adjustment == "auto":
        return "curvature" if composite else "none"
    return adjustment


class Adjustment(eqx.Module):
    """The adjusted log-likelihood is `scale` times the raw one at another point, plus a remainder: see `move`."""

    centre: Floats
    matrix: Floats
    scale: np.float64
    tilt: Floats
    gradient: Floats
    information: Floats

    def move(self, chart: Chart, w: Array) -> tuple[Array, Array]:
        """The θ at which to evaluate the raw log-likelihood, and the remainder.

        Where the moved point leaves the chart's limits, the log-likelihood goes on as its quadratic approximation.
        """
        moved = self.centre + self.matrix @ (w - self.centre)
        inside = jnp.clip(moved, chart.lower, chart.upper)
        beyond = (moved - inside) @ (self.gradient - self.information @ ((moved + inside) / 2 - self.centre))
        return chart.theta(chart.values(inside)), jnp.add(self.scale * beyond, self.tilt @ (w - self.centre))

    @property
    def precision(self) -> Floats:
        return self.scale * self.matrix.T @ self.information @ self.matrix


@dataclass(frozen=True)
class Sandwich:
    """A fit's estimate ŵ, and the gradient, H and V there, in the coordinates of `chart`."""

    chart: Chart
    centre: Floats
    gradient: Floats
    information: Floats
    variability: Floats

    @classmethod
    def of(cls, fit: Fit, likelihood: Likelihood) -> "Sandwich":
        chart = Chart.of(fit.model, fit.free, fit.data)
        centre = np.clip(chart.coordinates(np.array([fit.params[name] for name in fit.free])), chart.lower, chart.upper)
        jacobian = chart.jacobian(centre)
        information, variability = (fit.n_replicates * jacobian.T @ part @ jacobian for part in (fit.J, fit.total_K))
        sums, places = likelihood.sums(chart.base, 1), [list(fit.model.all_params).index(name) for name in fit.free]
        gradient = sums.scores[:, places].sum(axis=0) @ jacobian
        # On a boundary the gradient is not 0, and a logarithmic coordinate has the further curvature -gradient.
        information = information - np.diag(gradient * (np.isin(fit.free, fit.at_boundary) & ~chart.linear))
        on_floor = set(fit.at_boundary) & set(fit.model.family.floors(fit.data.largest_x))
        if (
            not fit.converged
            or fit.at_limit
            or on_floor
            or np.linalg.eigvalsh(information)[0] < _FLAT * likelihood.unit
        ):
            # Off a regular maximum the Hessian need not be definite; the terms' scores estimate H there too.
            information = jacobian.T @ sums.outer[np.ix_(places, places)] @ jacobian
        if not all(np.isfinite(part).all() for part in (gradient, information, variability)):
            raise InputError(f"The fit of {fit.label} has no finite sandwich to start from. {' '.join(fit.notes)}")
        # In a flat direction H and V are both 0, and any adjustment will do.
        sizes, axes = np.linalg.eigh(information)
        lacking = (axes * np.maximum(_FLAT * likelihood.unit - sizes, 0)) @ axes.T
        information = information + lacking
        variability = variability + lacking * max(fit.repeats, likelihood.unit)
        if np.linalg.eigvals(np.linalg.solve(information, variability)).real.min() < 1e-8 * likelihood.unit:
            raise InputError(f"K is singular for {fit.label}: there are too few different replicates for a sandwich.")
        return cls(chart, centre, gradient, information, variability)

    @property
    def covariance(self) -> Floats:
        bread = np.linalg.inv(self.information)
        return bread @ self.variability @ bread

    def by_nearness_to_limits(self) -> np.ndarray:
        """The coordinates in order, from the one with the fewest standard errors to a limit."""
        room = np.minimum(self.centre - self.chart.lower, self.chart.upper - self.centre)
        return np.argsort(room / np.sqrt(np.diag(self.covariance)), kind="stable")

    def magnitude(self, places: list[int] | None = None) -> float:
        """The factor that gives the likelihood ratio of these coordinates, by default of all, its nominal mean."""
        block = np.ix_(*[places or list(range(len(self.centre)))] * 2)
        naive = np.linalg.inv(self.information)[block]
        return float(len(naive) / np.trace(np.linalg.solve(naive, self.covariance[block])))

    def scaled(self, scale: float) -> Adjustment:
        identity, no_tilt = np.eye(len(self.centre)), np.zeros(len(self.centre))
        return Adjustment(self.centre, identity, np.float64(scale), no_tilt, self.gradient, self.information)

    def adjustment(self, name: str) -> Adjustment:
        if name != "curvature":
            return self.scaled(self.magnitude() if name == "magnitude" else 1.0)
        precision = np.linalg.inv(self.covariance)
        # C is triangular, and only rescales the coordinate nearest a limit, so that β ≥ 0 moves to β ≥ 0.
        block = np.ix_(*[self.by_nearness_to_limits()[::-1]] * 2)
        matrix = np.empty_like(precision)
        matrix[block] = solve_triangular(cholesky(self.information[block]), cholesky(precision[block]))
        # On a boundary the gradient g is not 0. The tilt puts the peak at the free estimate ŵ + H⁻¹g, whose
        # covariance the sandwich is.
        tilt = precision @ np.linalg.solve(self.information, self.gradient) - matrix.T @ self.gradient
        return Adjustment(self.centre, matrix, np.float64(1.0), tilt, self.gradient, self.information)
