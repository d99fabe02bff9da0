"""Risk over an area, from simulated fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.margins.result import Margins, TimeCovariates, Times, critical_value, reduced_levels
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Progress, Report, reporting
from maxid_jax.risk.draws import Draws
from maxid_jax.risk.evidence import FEWEST_EVENTS, cluster_note
from maxid_jax.risk.field_study import FieldStudy
from maxid_jax.risk.levels import Given, checked_count
from maxid_jax.risk.mixture import chance_of, rate_of, risk_columns
from maxid_jax.risk.study_area import Weights, cell_weights
from maxid_jax.risk.subject import Subject, dates_of, models_of, unit_note
from maxid_jax.risk.weighted_fields import REPLICATES, chances, levels_for, weighted_fields
from maxid_jax.simulation.data_scale import require_margins, sites_for
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.fields.sampler import uniform_of
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

_FEWEST, _RESAMPLES = 16, 400
# A probability whose relative Monte Carlo error is larger comes with a warning.
_DOUBTFUL = 0.2


def area_risk(
    source: Source,
    sites: Sites | None = None,
    u: Given = None,
    *,
    share: ArrayLike | None = None,
    at_least: int | str | None = None,
    weights: Weights = None,
    level: Given = None,
    period: Given = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    confidence: float = 0.95,
    draws: int | Draws | None = None,
    n: int = REPLICATES,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    progress: Progress = None,
) -> pd.DataFrame:
    """The chance that a share of an area, or so many of its cells, exceed their levels in one block.

    It is found by importance sampling: high storms are added to simulated fields, and weights make up for them.

    Args:
        source: An analysis, a selection, a fit, a bootstrap or a posterior; or a model, for no interval.
        sites: The cells; by default, the source's.
        u: The levels on the uniform scale, in any form that `exceedance_probability` takes.
        share: The least share of the area that must exceed, above 0 and up to 1; or a list of them.
        at_least: In place of `share`, a number of cells, "half", "all", or "any", which is the default.
        weights: Each cell's area, or its exposure: a list, a Series by site, or an xarray map. By default cells count
            alike, except on a grid in longitude and latitude, where they count by their area.
        level: In place of `u`, levels on the data's scale. For margins of minima, to exceed is to fall below.
        period: In place of `u`, each cell's own return period in years.
        margins: The margins for `level`; by default, the source's.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.
        blocks_per_year: The rows of data in a year. By default 1, or the number that the source knows.
        confidence: That of the interval.
        draws: How many draws of the parameters give the interval, by default 40; or your own, as in `joint_risk`.
        n: The number of replicates, each with 48 added storms. The Monte Carlo error falls like 1/√n.
        tolerance: That of the fields, as in `simulate`.
        seed: The seed of the fields and of the draws.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        A row for each level, and for each share if they are a list, with the first seven columns of `joint_risk`.
        `numerical_error` is the Monte Carlo standard error.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(20.0)), mx.make_model("gaussian_copula", range=10)
        >>> mx.area_risk(model, sites, u=0.99, share=0.25)["probability"].round(2).item()
        0.01
    """
    asked: dict[str, Any] = {"u": u, "level": level, "period": period, "time": time, "time_covariates": time_covariates}
    subject = Subject.of(source, sites, margins, blocks_per_year=blocks_per_year, **asked)
    n, seed = positive_integer("n", n, _FEWEST), positive_integer("seed", seed, 0)
    critical_value(confidence)
    areas, shares = extents(share, at_least, weights, subject.sites)
    with reporting(progress, "Risk over the area") as report:
        found = area_chances(subject, areas, shares, confidence, draws, n, seed, report, tolerance)
    _warn_of_source(subject.models, subject.sites, found[0], round(float(shares.max()) * len(subject.sites)) or 1)
    warn(*filter(None, [unit_note(subject.models, blocks_per_year, subject.blocks_per_year)]))
    table, index = subject.levels.table, subject.levels.cases
    if index.name is None and not np.ptp(table.to_numpy(), axis=1).any():
        index = pd.Index(table.iloc[:, 0], name="level" if subject.levels.on_data_scale else "u")
    rows = pd.MultiIndex.from_product([index, shares], names=[index.name, "share"]) if np.asarray(share).ndim else index
    return pd.DataFrame(risk_columns(found, subject.blocks_per_year), index=rows)


def area_chances(
    subject: Subject,
    areas: Floats,
    shares: Floats,
    confidence: float,
    draws: int | Draws | None,
    n: int,
    seed: int,
    report: Report,
    tolerance: float = TOLERANCE,
) -> Floats:
    """The estimate, its Monte Carlo error and its interval, for each level and share."""
    cells = np.clip(np.rint(shares * np.count_nonzero(areas)), 1, None).astype(int)

    def estimates(sampler: Sampler, margins: Margins | None, n: int, seed: int) -> Floats:
        x = sampler.count.measures_at(subject.exponents(margins))[0]
        tilts = [
            levels_for(np.where(areas > 0, one, 0.0), k) for one in x.max(axis=1) for k in {cells.min(), cells.max()}
        ]

        def events(fields: Floats) -> Floats:
            covered = np.array([[(fields <= one) @ areas for one in dates] for dates in x])
            return np.hstack((covered[..., None] >= shares * (1 - 1e-9)).mean(axis=1))

        found = np.array(chances(sampler, np.vstack(tilts), events, n, seed))
        # Levels beyond the upper ends of the margins are never exceeded.
        return np.where((((x > 0) @ areas).max(axis=1)[:, None] < shares * (1 - 1e-9)).reshape(-1, 1), 0.0, found).T

    def log_rate(chance: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(rate_of(chance))

    study = FieldStudy(subject.models, subject.time, subject.time_covariates, tolerance, n, seed)
    samplers = [sampler_for(model, subject.sites, tolerance) for model in study.centres]
    values, errors = np.stack(
        [estimates(one, None, own, seed) for one, own in zip(samplers, study.sizes, strict=True)], 1
    )
    changes = study.changes(
        lambda *case: log_rate(estimates(*case)[0]), samplers, draws, confidence, report, subject.levels.absolute
    )
    value, *ends = chance_of(np.exp(study.combined(log_rate(values), changes, confidence)))
    error = np.linalg.norm(study.weights[:, None] * errors, axis=0)
    if (doubtful := ~(error <= _DOUBTFUL * (study.weights @ values))).any():
        text = f"{doubtful.sum()} of the {len(value)} probabilities have a Monte Carlo error above {_DOUBTFUL:.0%}"
        warn(Note("too_rare", f"{text}, which may itself be too small. Raise n."))
    return np.array([value, error, *ends])


def _warn_of_source(models: ModelSet, sites: Sites, chance: Floats, k: int) -> None:
    notes = [*models.failed_checks, cluster_note(models, sites, k)]
    if (fit := models.fit) is not None:
        notes.append(fit.data.unseen_together(sites))
        if models.choice is not None and (chance * fit.n_replicates < FEWEST_EVENTS).any():
            text = f"This is an extrapolation: {fit.n_replicates:,} rows hold too few such events to check the models."
            notes.append(Note("extrapolation", f"{text} Another model could lie outside the interval."))
    for note in filter(None, notes):
        warn(note)


def area_return_level(
    source: Source,
    sites: Sites | None = None,
    period: ArrayLike = (10, 100),
    *,
    weights: Weights = None,
    loss: Callable[[Floats], float] | None = None,
    margins: Margins | None = None,
    time: Times = None,
    time_covariates: TimeCovariates = None,
    blocks_per_year: float | None = None,
    confidence: float = 0.95,
    draws: int | Draws | None = None,
    n: int = REPLICATES,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    progress: Progress = None,
) -> pd.DataFrame:
    """Return levels of a field's weighted total, or of any loss, in one block.

    The field holds each cell's own block maximum, and these need not fall on one day. The method is that of
    `area_risk`.

    Args:
        source: An analysis, a selection, a fit, a bootstrap or a posterior; or a model, for no interval.
        sites: The cells; by default, the source's.
        period: The return periods, in years.
        weights: The factor of each cell's value in the total. By default the result is the mean over the area. For
            margins of minima, a return level is a total that low.
        loss: In place of `weights`, a function from one field (an array in the order of `sites`) to a number, which
            is large for a bad event.
        margins: They put the field on the data's scale; by default, the source's. Without any it is uniform.
        time: When, if the margins or the dependence change.
        time_covariates: The covariates at that time.
        blocks_per_year: The rows of data in a year. By default 1, or the number that the source knows.
        confidence: That of the interval.
        draws: As in `area_risk`.
        n: The number of replicates.
        tolerance: That of the fields, as in `simulate`.
        seed: The seed of the fields and of the draws.
        progress: Whether long work shows its progress, or a function of the steps done and wanted.

    Returns:
        A row for each period, with `level`, its Monte Carlo standard error `numerical_error`, `lower` and `upper`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(20.0)), mx.make_model("gaussian_copula", range=10)
        >>> mx.area_return_level(model, sites, 100, loss=lambda u: u[0])["level"].round(2).item()
        0.99
    """
    models = models_of(source, sites, margins)
    sites, margins, n = models.sites, models.margins, positive_integer("n", n, _FEWEST)
    periods, y = reduced_levels(period, models.blocks_per_year(blocks_per_year))
    critical_value(confidence)
    if not models.model.changes_in_time:
        require_margins(margins, time, time_covariates)
    if np.asarray(time).ndim or (time is None and margins is not None and margins.has_trend):
        raise InputError("For margins that change with time, say when with one time=.")
    study = FieldStudy(models, time, time_covariates, tolerance, n, seed := positive_integer("seed", seed, 0))
    dates = dates_of(margins, time)
    if loss is not None and (weights is not None or not callable(loss)):
        raise InputError("Give either weights, or loss as a function of one field.")
    sign = -1.0 if loss is None and margins is not None and margins.minima else 1.0
    factors, tails = sign * cell_weights(weights, sites), -np.expm1(-np.exp(-y))
    # The loss may hang on one cell or on all, so the levels run from far above the rarest to the everyday.
    steps = np.arange(math.log(tails.min(), 4) - 2, min(math.log(tails.max(), 4) + 2, 1.0))
    tilts = 4.0 ** steps[:, None] * np.where(factors != 0, 1.0, 0.0)
    columns = pd.Index(sites.names) if sites.names else None

    def losses(sampler: Sampler, drawn: Margins | None, n: int, seed: int) -> tuple[Floats, Floats, Floats]:
        parts = []
        for group, (x, chance) in enumerate(weighted_fields(sampler, tilts, n, seed)):
            fields = uniform_of(sampler.count, x)
            if (law := drawn or margins) is not None:
                # With seasons, the fields take the dates of a year in turn.
                index = None if dates is None else dates[(group + np.arange(len(x))) % len(dates)]
                frame = pd.DataFrame(fields, index, columns)
                fields = np.asarray(law.from_uniform(frame, sites_for(law, sites), time_covariates=time_covariates))
            values = fields @ factors if loss is None else _losses(loss, fields)
            parts.append((values, chance, np.full(len(x), group)))
        values, chance, groups = map(np.concatenate, zip(*parts, strict=True))
        if np.isnan(values).any():
            raise InputError("A loss is NaN: check the function, and that the margins have an estimate at every site.")
        order = np.argsort(-values)
        return values[order], chance[order] / n, groups[order]

    def levels(values: Floats, chance: Floats, *_: Floats) -> Floats:
        return values[np.minimum(np.searchsorted(np.cumsum(chance), tails), len(values) - 1)]

    def with_error(sampler: Sampler, n: int) -> Floats:
        values, chance, groups = losses(sampler, None, n, seed)
        if (np.searchsorted(np.cumsum(chance), tails) < _FEWEST).any():
            text = "Few simulated losses lie beyond a return level, so its error is unreliable. Raise n."
            warn(Note("too_rare", text))
        counts = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), _RESAMPLES)
        return np.array([levels(values, chance), np.std([levels(values, chance * one[groups]) for one in counts], 0)])

    with reporting(progress, "Return levels of the area") as report:
        samplers = [sampler_for(model, sites, tolerance) for model in study.centres]
        values, errors = np.stack(list(map(with_error, samplers, study.sizes)), axis=1)
        changes = study.changes(
            lambda *case: levels(*losses(*case)), samplers, draws, confidence, report, margins is not None
        )
    _warn_of_source(models, sites, tails, (len(sites) + 1) // 2)
    warn(*filter(None, [unit_note(models, blocks_per_year, models.blocks_per_year(blocks_per_year))]))
    if margins is None and loss is None:
        warn(Note("uniform_scale", "There are no margins, so this is a total of uniform values. Give margins=."))
    level, *ends = sign * study.combined(values, changes, confidence)
    error, (lower, upper) = np.linalg.norm(study.weights[:, None] * errors, axis=0), np.sort(ends, axis=0)
    found = {"level": level, "numerical_error": error, "lower": lower, "upper": upper}
    return pd.DataFrame(found, index=pd.Index(periods, name="period"))


def extents(
    share: ArrayLike | None, at_least: int | str | None, weights: Weights, sites: Sites
) -> tuple[Floats, Floats]:
    """Each cell's share of the area, and the shares that must exceed."""
    if share is None:
        if weights is not None:
            raise InputError("weights go with share=; at_least counts cells.")
        k = checked_count("any" if at_least is None else at_least, len(sites))
        return np.full(len(sites), 1 / len(sites)), np.array([k / len(sites)])
    if at_least is not None:
        raise InputError("Give share or at_least, not both.")
    shares = np.ravel(np.asarray(share))
    if shares.dtype.kind not in "fi" or not (shares.size and ((shares > 0) & (shares <= 1)).all()):
        raise InputError(f"share must be above 0 and at most 1, such as 0.25; got {share!r}.")
    areas = cell_weights(weights, sites)
    return areas / areas.sum(), shares.astype(float)


def _losses(loss: Callable[[Floats], float], fields: Floats) -> Floats:
    values = np.array([loss(field) for field in fields], dtype=float)
    if values.ndim != 1:
        raise InputError(f"loss must give one number for a field; it gave the shape {values.shape[1:]}.")
    return values
