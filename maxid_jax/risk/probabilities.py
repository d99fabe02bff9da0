"""Joint probabilities at many sites.

In each function the levels may be one number; a list, for a result at each common level; a dict or a Series by site
name; or a table of cases by sites. Results are floats or NumPy arrays, and are the same at every call. The law of a
selection is the mixture of its members by their weights, from which `simulate` draws too.
"""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.models.model import Model
from maxid_jax.models.time_support import change_support
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.progress import Progress, reporting
from maxid_jax.risk.joint_law import JointLaw
from maxid_jax.risk.levels import Given, checked_count
from maxid_jax.risk.points import Effort, Estimate
from maxid_jax.risk.subject import Subject, models_of
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

TOLERANCE = 5e-4
# A result whose relative standard error is larger comes with a warning.
DOUBTFUL = 0.02
# Up to here the matrix products are too small to gain from threads.
_FEW_SITES = 256
Result: TypeAlias = float | Floats


def exceedance_probability(
    model: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    at_least: int | str = 1,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks: float = 1,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> Result | tuple[Result, Result]:
    """The probability that the maxima of one block exceed their levels at one site or more.

    For one site or more it is the paper's equation (6). It is found by randomised quasi-Monte Carlo; beyond 5,000
    sites, or 500 where several must exceed, by the simulation of `area_risk`, whose error is some percent.

    Args:
        model: A model, a fit, a bootstrap or a posterior; or a selection or an analysis, for the weighted mean over
            its members.
        sites: The sites; by default, the source's.
        u: The levels on the uniform scale: one number; a list, for a result at each common level; a dict or a Series
            by site name; or a table of cases by sites.
        at_least: How many sites must exceed: a number, "any", "half" or "all".
        level: In place of `u`, levels on the data's scale. For margins of minima, to exceed is to fall below.
        period: In place of `u`, each site's own return period in years.
        margins: The margins for `level`; by default, the source's.
        time: When, if the margins or the dependence change. Margins with seasons give the mean over the year, unless
            this is a date.
        time_covariates: The covariates at that time.
        blocks: Take each site's maximum over this many blocks, under G^t. The levels remain those of one block.
        stderr: Return the value and its numerical standard error.
        tolerance: The relative standard error at which sampling stops.
        max_points: The most points to spend on one probability.
        seed: Another randomisation of the points.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> model, sites = mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0])
        >>> round(mx.exceedance_probability(model, sites, u=0.9), 2)
        0.19
    """
    subject = Subject.of(
        model, sites, margins, u=u, level=level, period=period, time=time, time_covariates=time_covariates
    )
    k, effort = checked_count(at_least, len(subject.sites)), Effort(tolerance, max_points, seed)
    return _result(chances_of(subject, k, effort, progress, blocks).T, subject, effort, stderr)


def joint_exponent(
    model: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> Result | tuple[Result, Result]:
    """The exponent function V = -log P(every site ≤ its u), the paper's equation (4).

    Args:
        model: Any source. The arguments mean what they do in `exceedance_probability`.
        sites: By default, the source's.
        u: The levels on the uniform scale.
        level: In place of `u`, levels on the data's scale.
        period: In place of `u`, each site's own return period in years.
        margins: By default, the source's.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.
        stderr: Return the value and its numerical standard error.
        tolerance: The relative standard error of the exponent V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.
        progress: Whether long work shows its progress.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.joint_exponent(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        0.21
    """
    subject = Subject.of(
        model, sites, margins, u=u, level=level, period=period, time=time, time_covariates=time_covariates
    )
    effort = Effort(tolerance, max_points, seed)
    return _result(_exponents(subject, effort, progress), subject, effort, stderr)


def joint_cdf(
    model: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> Result | tuple[Result, Result]:
    """P(every site ≤ its u), the paper's equation (5).

    Args:
        model: Any source. The arguments mean what they do in `exceedance_probability`.
        sites: By default, the source's.
        u: The levels on the uniform scale.
        level: In place of `u`, levels on the data's scale.
        period: In place of `u`, each site's own return period in years.
        margins: By default, the source's.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.
        stderr: Return the value and its numerical standard error.
        tolerance: The relative standard error of the exponent V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.
        progress: Whether long work shows its progress.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.joint_cdf(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        0.81
    """

    def cdf(found: Estimate) -> Estimate:
        value = float(np.exp(-found.value))
        return Estimate(value, value * found.stderr if value else np.inf)

    subject = Subject.of(
        model, sites, margins, u=u, level=level, period=period, time=time, time_covariates=time_covariates
    )
    effort = Effort(tolerance, max_points, seed)
    return _result(list(map(cdf, _exponents(subject, effort, progress))), subject, effort, stderr)


def extremal_coefficient(
    model: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    stderr: bool = False,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> Result | tuple[Result, Result]:
    """θ_D(u) = log P(every site ≤ u) / log u, the paper's equation (1).

    It is the number of independent sites that these are worth at the level u, which must be the same for all. A
    `level` or a `period` may give each site another u, and the mean of log u then takes the place of log u.

    Args:
        model: Any source. The arguments mean what they do in `exceedance_probability`.
        sites: By default, the source's.
        u: The levels on the uniform scale.
        level: In place of `u`, levels on the data's scale.
        period: In place of `u`, each site's own return period in years.
        margins: By default, the source's.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.
        stderr: Return the value and its numerical standard error.
        tolerance: The relative standard error of the exponent V at which sampling stops.
        max_points: The most points to spend on one value.
        seed: Another randomisation of the points.
        progress: Whether long work shows its progress.

    Returns:
        A number, or an array for several levels. With `stderr`, a pair of them.

    Examples:
        >>> round(mx.extremal_coefficient(mx.make_model("gaussian_copula"), mx.Sites.from_xy([0.0, 99.0]), 0.9), 2)
        2.0
    """
    subject = Subject.of(
        model, sites, margins, u=u, level=level, period=period, time=time, time_covariates=time_covariates
    )
    effort, e = Effort(tolerance, max_points, seed), subject.exponents()
    if u is not None and np.ptp(e, axis=-1).any():
        raise InputError("The extremal coefficient has one level for all sites. For others use joint_exponent.")
    if not ((means := e.mean(axis=(1, 2))) > 0).all() or np.isinf(means).any():
        raise InputError("The extremal coefficient needs a level within the range of the sites' fitted laws.")
    found = zip(_exponents(subject, effort, progress), means, strict=True)
    return _result([Estimate(one.value / mean, one.stderr / mean) for one, mean in found], subject, effort, stderr)


def chances_of(subject: Subject, k: int, effort: Effort, progress: Progress = False, blocks: float = 1) -> Floats:
    """The mixture's chance in each case, and its numerical error."""
    found = _of_members(lambda law, e: law.exceedance(e * blocks, k), subject, effort, progress, blocks)
    # The members and the dates share their points, so their errors are added as they are.
    return np.array([(_shares(parts, subject)[..., None] * parts).sum(axis=(0, 1)) for parts in found]).T


def checked_model(source: Any, sites: Sites | None, arguments: object) -> Model:
    """The heaviest model of any source."""
    return models_of(source, sites, None, arguments).model


def threads_for(sites: Sites) -> AbstractContextManager:
    return one_blas_thread() if len(sites) <= _FEW_SITES else nullcontext()


def warn_if_inaccurate(values: Floats, errors: Floats, tolerance: float) -> None:
    doubtful = ~(errors <= max(DOUBTFUL, 2 * tolerance) * values) | np.isinf(values)
    for case in np.flatnonzero(doubtful)[:1]:
        which = f" at {doubtful.sum()} of the {len(values)} levels, such as" if len(values) > 1 else ":"
        text = (
            f"The event is too rare, or its sites too many, to compute accurately{which} {values[case]:.3g} with a "
            f"standard error of {errors[case]:.2g}, which may itself be too small. Raise max_points."
        )
        warn(Note("too_rare", text))


def _of_members(
    function: Callable[[JointLaw, Floats], Estimate],
    subject: Subject,
    effort: Effort,
    progress: Progress,
    blocks: float = 1,
) -> Floats:
    """By case, member and date, the value and its error."""
    members, exponents, done = subject.models.members, subject.exponents(), itertools.count(1)
    found, notes = np.empty((len(subject), len(members), exponents.shape[1], 2)), []
    with reporting(progress, "Joint probabilities") as report, threads_for(subject.sites):
        for place, member in enumerate(members):
            for cases, model in subject.by_time(member.model):
                own = effort.for_share(member.weight / exponents.shape[1])
                law = JointLaw(model if blocks == 1 else change_support(model, blocks), subject.sites, own)
                for case in cases:
                    found[case, place] = [function(law, e) for e in exponents[case]]
                    report(next(done), len(members) * len(subject))
                notes += law.notes
    warn(*notes[:1])
    return found


def _shares(parts: Floats, subject: Subject) -> Floats:
    return np.array([[member.weight / parts.shape[1]] for member in subject.models.members])


def _exponents(subject: Subject, effort: Effort, progress: Progress) -> list[Estimate]:
    """-log of the mean of exp(-V), in a form that keeps its digits for a small V and for a large one."""
    found = []
    for parts in _of_members(JointLaw.exponent, subject, effort, progress):
        (values, errors), shares = parts.transpose(2, 0, 1), _shares(parts, subject)
        if values.size == 1 or np.isinf(least := values.min()):
            found.append(Estimate(values.min(), errors.max()))
            continue
        value = least - np.log1p((shares * np.expm1(least - values)).sum())
        slopes = shares * np.exp(value - values)
        found.append(Estimate(value, slopes[slopes > 0] @ errors[slopes > 0]))
    return found


def _result(
    found: list[Estimate] | Floats, subject: Subject, effort: Effort, stderr: bool
) -> Result | tuple[Result, Result]:
    values, errors = np.array(found).T
    warn(*subject.models.failed_checks)
    warn_if_inaccurate(values, errors, effort.tolerance)
    shape = subject.levels.shape
    values, errors = (part.reshape(shape) if shape else float(part[0]) for part in (values, errors))
    return (values, errors) if stderr else values
