"""Joint probabilities at many sites.

In each function the levels may be one number; a list, for a result at each common level; a dict or a Series by site
name; or a table of cases by sites. Results are floats or NumPy arrays, and are the same at every call.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning
from maxid_jax.inference.result import Fit
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.models.model import Model, require_model
from maxid_jax.models.time_support import change_support
from maxid_jax.notes import warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.precision import require_float64
from maxid_jax.risk.joint_law import JointLaw
from maxid_jax.risk.levels import Levels, checked_count
from maxid_jax.risk.points import Effort, Estimate
from maxid_jax.spatial.matching import require_sites
from maxid_jax.spatial.sites import Sites

TOLERANCE = 5e-4
# A result whose relative standard error is larger comes with a warning.
DOUBTFUL = 0.02
# Up to here the matrix products are too small to gain from threads.
_FEW_SITES = 256
GivenLevels: TypeAlias = ArrayLike | Mapping[str, float] | None
Result: TypeAlias = float | Floats


def exceedance_probability(
    model: Model | Fit,
    sites: Sites,
    u: GivenLevels = None,
    *,
    at_least: int | str = 1,
    level: GivenLevels = None,
    margins: Margins | None = None,
    time: object = None,
    time_covariates: TimeCovariates = None,
    blocks: float = 1,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
) -> Result | tuple[Result, Result]:
    """The probability that the maxima of one block exceed their levels at one site or more.

    For one site or more it is the paper's equation (6). It is found by randomised quasi-Monte Carlo; beyond 5,000
    sites, or 500 where several must exceed, by the simulation of `area_risk`, whose error is some percent.

    Args:
        model: A model or a fit.
        sites: The sites.
        u: The levels on the uniform scale: one number; a list, for a result at each common level; a dict or a Series
            by site name; or a table of cases by sites.
        at_least: How many sites must exceed: a number, "any" or "all".
        level: In place of `u`, levels on the data's scale. For margins of minima, to exceed is to fall below.
        margins: The margins for `level`; by default, a fit's own.
        time: When, for margins with a trend.
        time_covariates: The covariates at that time.
        blocks: Take each site's maximum over this many blocks, under G^t. The levels remain those of one block.
        stderr: Return the value and its numerical standard error.
        tolerance: The relative standard error at which sampling stops.
        max_points: The most points to spend on one probability.
        seed: Another randomisation of the points.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> model, sites = mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0])
        >>> round(mx.exceedance_probability(model, sites, u=0.9), 2)
        0.19
    """
    margins = margins_of(model, level, margins)
    model = checked_model(model, sites, (u, level))
    k, levels = checked_count(at_least, len(sites)), Levels.of(sites, u, level, margins, time, time_covariates)
    law = JointLaw(model if blocks == 1 else change_support(model, blocks), sites, Effort(tolerance, max_points, seed))
    cases = levels.exponents(sites, margins, time_covariates) * blocks
    return _for_cases(lambda e: law.exceedance(e, k), cases, levels.shape, law, stderr)


def joint_exponent(
    model: Model | Fit,
    sites: Sites,
    u: GivenLevels,
    *,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
) -> Result | tuple[Result, Result]:
    """The exponent function V = -log P(every site ≤ its u), the paper's equation (4).

    Args:
        model: A model or a fit.
        sites: The sites.
        u: The levels on the uniform scale, in any form that `exceedance_probability` takes.
        stderr: Return the numerical standard error too.
        tolerance: The relative standard error of V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.joint_exponent(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        0.21
    """
    return _of_exponent(lambda found, _: found, model, sites, u, stderr, Effort(tolerance, max_points, seed))


def joint_cdf(
    model: Model | Fit,
    sites: Sites,
    u: GivenLevels,
    *,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
) -> Result | tuple[Result, Result]:
    """P(every site ≤ its u), the paper's equation (5).

    Args:
        model: A model or a fit.
        sites: The sites.
        u: The levels on the uniform scale, in any form that `exceedance_probability` takes.
        stderr: Return the numerical standard error too.
        tolerance: The relative standard error of V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.joint_cdf(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        0.81
    """

    def cdf(found: Estimate, _: Floats) -> Estimate:
        value = float(np.exp(-found.value))
        return Estimate(value, value * found.stderr if value else np.inf)

    return _of_exponent(cdf, model, sites, u, stderr, Effort(tolerance, max_points, seed))


def extremal_coefficient(
    model: Model | Fit,
    sites: Sites,
    u: GivenLevels,
    *,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
) -> Result | tuple[Result, Result]:
    """θ_D(u) = log P(every site ≤ u) / log u, the paper's equation (1).

    It is the number of independent sites that these are worth at the level u, which must be the same for all.

    Args:
        model: A model or a fit.
        sites: The sites.
        u: The levels on the uniform scale, in any form that `exceedance_probability` takes.
        stderr: Return the numerical standard error too.
        tolerance: The relative standard error of V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.extremal_coefficient(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        2.0
    """

    def coefficient(found: Estimate, e: Floats) -> Estimate:
        if np.ptp(e):
            raise InputError("The extremal coefficient has one level for all sites. For others use joint_exponent.")
        return Estimate(found.value / e[0], found.stderr / e[0])

    return _of_exponent(coefficient, model, sites, u, stderr, Effort(tolerance, max_points, seed))


def margins_of(source: object, level: GivenLevels, margins: Margins | None) -> Margins | None:
    """The margins that were given, or else a fit's own if they are needed."""
    return source.margins if margins is None and level is not None and isinstance(source, Fit) else margins


def checked_model(source: Any, sites: Sites | None, arguments: object) -> Model:
    require_float64()
    model = source.model if isinstance(source, Fit) else source
    require_model(model)
    if sites is not None:
        require_sites(sites)
    if is_traced((model, arguments)):
        raise InputError("Joint probabilities sample until they are accurate, so they cannot run under jit or grad.")
    return model


def _of_exponent(
    convert: Callable[..., Estimate], model: Model | Fit, sites: Sites, u: GivenLevels, stderr: bool, effort: Effort
) -> Result | tuple[Result, Result]:
    law, levels = JointLaw(checked_model(model, sites, u), sites, effort), Levels.of(sites, u, None, None, None, None)
    cases = levels.exponents(sites, None, None)
    return _for_cases(lambda e: convert(law.exponent(e), e), cases, levels.shape, law, stderr, depth=4)


def _for_cases(
    function: Callable[[Floats], Estimate], cases: Floats, shape: tuple, law: JointLaw, stderr: bool, depth: int = 3
) -> Result | tuple[Result, Result]:
    with one_blas_thread() if len(law.sites) <= _FEW_SITES else nullcontext():
        values, errors = np.array([function(e) for e in cases]).T
    warn(*law.notes[:1], depth=depth - 1)
    doubtful = ~(errors <= max(DOUBTFUL, 2 * law.effort.tolerance) * values) | np.isinf(values)
    for case in np.flatnonzero(doubtful)[:1]:
        which = f" at {doubtful.sum()} of the {len(cases)} levels, such as" if len(cases) > 1 else ":"
        warnings.warn(
            f"The event is too rare, or its sites too many, to compute accurately{which} {values[case]:.3g} with a "
            f"standard error of {errors[case]:.2g}, which may itself be too small. Raise max_points.",
            MaxidWarning,
            stacklevel=depth,
        )
    values, errors = (part.reshape(shape) if shape else float(part[0]) for part in (values, errors))
    return (values, errors) if stderr else values
