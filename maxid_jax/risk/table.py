"""Joint probabilities with their return periods and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import positive_integer
from maxid_jax.margins.result import Margins, TimeCovariates, Times, critical_value
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Progress, Report, reporting
from maxid_jax.risk.area import area_chances, extents
from maxid_jax.risk.draws import DRAWS, Draws, draws_from, is_propagated, warn_of_few_draws
from maxid_jax.risk.evidence import RecordCounts, cluster_note
from maxid_jax.risk.given_draws import integrated_draws
from maxid_jax.risk.joint_law import is_simulated
from maxid_jax.risk.levels import Given, checked_count
from maxid_jax.risk.mixture import chance_of, period_of, risk_columns
from maxid_jax.risk.points import Effort
from maxid_jax.risk.probabilities import TOLERANCE, chances_of, warn_if_inaccurate
from maxid_jax.risk.subject import Subject, unit_note
from maxid_jax.risk.uncertainty import MAX_SITES, Propagation
from maxid_jax.risk.weighted_fields import COPIES, REPLICATES
from maxid_jax.simulation.sources import Source
from maxid_jax.spatial.sites import Sites

FAMILY_PREFIX = "return_period_"


def joint_risk(
    source: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    at_least: int | str = 1,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    confidence: float = 0.95,
    draws: int | Draws | None = None,
    tolerance: float = TOLERANCE,
    max_points: int | None = None,
    seed: int = 0,
    progress: Progress = None,
) -> pd.DataFrame:
    """The chance that several sites exceed their levels in one block, with its interval and its return period.

    The estimate is the median of one distribution over the weighted models, their parameters, the margins and the
    deformed map, and the interval is its central part. For a single fit the estimate is `exceedance_probability`.

    Args:
        source: An analysis, a selection or a fit; a bootstrap or a posterior, whose draws give the interval; or a
            model, for no interval.
        sites: The sites of the event; by default, the source's.
        u: The levels on the uniform scale: one, a list, a dict by site name, or a table of cases by sites.
        at_least: How many sites must exceed: a number, "any", "half" or "all".
        level: In place of `u`, levels on the data's scale. For margins of minima, to exceed is to fall below.
        period: In place of `u`, each site's own return period in years.
        margins: The margins for `level`; by default, the source's.
        time: When, if the margins or the dependence change. Margins with seasons give the mean over the year, unless
            this is a date.
        time_covariates: The covariates at that time.
        blocks_per_year: The rows of data in a year. By default the number that the source knows, or else 1; with
            `period`, that which the record's dates show.
        confidence: That of the interval.
        draws: How many draws to use, by default 256. Or your own: a list of models or of (model, margins), or a
            dict or DataFrame of each parameter's values.
        tolerance: The relative numerical error of the probability. For a selection it is widened to 0.3 to 1%, by
            the width of the interval, unless it is below its default or `max_points` is given.
        max_points: The most points to spend on one probability.
        seed: The seed of the draws and the points.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        A row for each level, with the columns `probability`, its `numerical_error`, `lower` and `upper`; and
        `return_period`, `period_lower` and `period_upper`, the reciprocals of the chance in a year of independent
        blocks. A source with data adds `observed` and `expected`, the rows of its record with such an event, gaps
        allowed for; and `extrapolated`, which marks the events that the data cannot check. A fit or a selection adds
        `share_model`, `share_parameters`, `share_margins` and `share_map`, the shares of the interval's variance. A
        selection adds the answer of each plausible family, as in `return_period_general`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> mx.joint_risk(model, sites, u=0.99, at_least=4)["return_period"].round(-1).item()
        270.0
    """
    asked: dict[str, Any] = {"u": u, "level": level, "period": period, "time": time, "time_covariates": time_covariates}
    subject = Subject.of(source, sites, margins, blocks_per_year=blocks_per_year, **asked)
    models, k, effort = subject.models, checked_count(at_least, len(subject.sites)), Effort(tolerance, max_points, seed)
    critical_value(confidence)
    dense = len(subject.sites) <= MAX_SITES
    more: dict[str, Floats] = {}
    with reporting(progress, "Joint risk") as report:
        if dense and is_propagated(models, draws):
            count = DRAWS if draws is None else positive_integer("draws", draws)
            warn_of_few_draws(count, confidence)
            relaxed = models.choice is not None and tolerance >= TOLERANCE and not max_points
            found, more = _propagated(Propagation(subject, k, effort, count, relaxed), confidence, report)
        elif not dense or is_simulated(models.model, len(subject.sites), k):
            # Here each probability takes a large simulation, which the draws must share.
            n = max(max_points // COPIES, 16) if max_points else REPLICATES
            found = area_chances(subject, *extents(None, k, None, subject.sites), confidence, draws, n, seed, report)
        else:
            found = _from_draws(subject, k, effort, draws, confidence, report)
        columns = risk_columns(found, subject.blocks_per_year)
        notes = [*models.failed_checks, cluster_note(models, subject.sites, k)]
        notes.append(unit_note(models, blocks_per_year, subject.blocks_per_year))
        if subject.levels.absolute and ((subject.exponents() > 0).sum(axis=-1).max(axis=-1) < k).any():
            text = "A level lies beyond the ends of the fitted laws, which makes its event impossible by the estimates."
            notes.append(Note("beyond_support", f"{text} Those ends are uncertain: quote the upper limit."))
        if models.fit is not None:
            evidence = RecordCounts.of(subject, k, found[0], seed, sampled=dense)
            columns |= {name: getattr(evidence, name) for name in ("extrapolated", "observed", "expected")}
            notes += evidence.notes()
    for note in filter(None, notes):
        warn(note)
    return pd.DataFrame(columns | more, index=subject.levels.cases)


def _propagated(propagation: Propagation, confidence: float, report: Report) -> tuple[Floats, dict[str, Floats]]:
    """The estimate, its numerical error and its interval; and the columns on the interval's sources."""
    mixture, subject = propagation.mixture(report), propagation.subject
    value, (lower, upper) = mixture.estimate, mixture.quantiles([(1 - confidence) / 2, (1 + confidence) / 2])
    chances, error = chance_of(mixture.centres), mixture.error
    # Against an interval that is many times as wide, a numerical error of some percent is no concern.
    warn_if_inaccurate(value, np.where(error < 0.05 * (upper - lower), 0.0, error), propagation.effort.tolerance)
    more = {f"share_{source}": share for source, share in mixture.shares().items()}
    if (choice := subject.models.choice) is not None:
        names = np.array([member.model.name for member in subject.models.members])
        for fit in [*(member.fit for member in subject.models.members), *choice.plausible]:
            if fit is not None and (column := f"{FAMILY_PREFIX}{fit.model.name}") not in more:
                own = np.where(names == fit.model.name, mixture.weights, 0.0)
                chance = own @ chances / own.sum() if own.any() else propagation.central(fit.model)
                more[column] = period_of(chance, subject.blocks_per_year)
    return np.array([value, error, np.minimum(lower, value), np.maximum(upper, value)]), more


def _from_draws(
    subject: Subject, k: int, effort: Effort, draws: int | Draws | None, confidence: float, report: Report
) -> Floats:
    """The estimate, its numerical error and its interval, where each draw is a model that must be integrated."""
    value, error = chances_of(subject, k, effort)
    warn_if_inaccurate(value, error, effort.tolerance)
    if not (found := draws_from(subject.models, draws, effort.seed, with_margins=subject.levels.absolute)):
        return np.array([value, error, *np.full((2, len(value)), np.nan)])
    at_centre, values = integrated_draws(subject, k, effort, found, confidence, report)
    # The error that the draws have in common with the estimate, on the same points, is taken out.
    values = np.minimum(values * np.divide(value, at_centre, out=np.ones(len(value)), where=at_centre > 0), 1.0)
    return np.array([value, error, *np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)])
