"""How much likelier an event is at one time, or in one climate, than in another."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, positive_integer
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import Margins, TimeCovariates, Times, critical_value
from maxid_jax.margins.surface.result import FormulaMargins
from maxid_jax.margins.tables import by_site
from maxid_jax.margins.threshold.levels import evenly
from maxid_jax.notes import Note
from maxid_jax.risk.draws import Source, centre_of, draws_of
from maxid_jax.risk.joint_law import JointLaw
from maxid_jax.risk.levels import Given, checked_count, exponents_at
from maxid_jax.risk.points import Effort
from maxid_jax.risk.probabilities import DOUBTFUL, checked_model
from maxid_jax.simulation.data_scale import require_margins
from maxid_jax.simulation.sources import ModelSet
from maxid_jax.spatial.matching import require_sites
from maxid_jax.spatial.sites import Sites

_DRAWS, _JOINT_DRAWS = 2048, 256
# The rows that stand for a year with seasons.
_ROWS, _JOINT_ROWS = 61, 12
# Reduced values within this of each other have, to 1%, the mean probability of their mean.
_ALIKE = 0.25
_TOLERANCE, _TOLERANCE_OF_DRAWS = 1e-3, 1e-2


def probability_ratio(
    source: "Margins | Source",
    sites: Sites | None = None,
    *,
    level: Given,
    times: Times = None,
    time_covariates: TimeCovariates = None,
    at_least: int | str | None = None,
    margins: Margins | None = None,
    confidence: float = 0.95,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The probability of passing `level` at the second of two times, over that at the first, with an interval.

    The margins carry the change, and the dependence between sites is taken to be the same at both times. The interval
    comes from draws of the margins' coefficients from their normal law, and for a joint event of the dependence too.

    Args:
        source: Margins with a trend, for each site's own event. Or a fit, a selection, a bootstrap, a posterior or a
            model, for the joint event.
        sites: By default those that were fitted.
        level: On the data's scale: one number, or one for each site. For minima the event is to fall below it.
        times: The two times, such as (1950, 2020).
        time_covariates: The two values of each covariate, such as {"warming": [0.0, 1.2]}.
        at_least: How many sites make the joint event: a number, "any" (the default) or "all".
        margins: For a joint event, the margins; by default the fit's own.
        confidence: That of the interval.
        draws: How many draws make the interval; by default 2,048, or 256 for a joint event.
        seed: Another set of draws.

    Returns:
        A row for each site, or one for the joint event: `first` and `second`, the probabilities in one block, and
        `ratio`, `lower` and `upper`. A ratio is infinite where the event is impossible at the first time.

    Examples:
        >>> years = np.arange(1901, 2021)
        >>> heat = pd.DataFrame({"a": np.random.default_rng(0).gumbel(30 + 0.02 * (years - 1900))}, index=years)
        >>> trend = mx.fit_margins(heat, loc="~ time", shape=0.0)
        >>> found = mx.probability_ratio(trend, level=36, times=(1950, 2020)).loc["a"]
        >>> bool(1 < found["lower"] < found["ratio"] < found["upper"])
        True
    """
    if isinstance(source, Margins):
        if at_least is not None or margins is not None:
            raise InputError("at_least and margins are for a joint event. Give a fit or a model as the source.")
        margins = source
    else:
        margins = ModelSet.of(source, sites, margins).margins
    require_margins(margins, None, None)
    if not isinstance(margins, FormulaMargins) or not margins.has_trend:
        raise InputError('A probability ratio needs margins with a trend, as from fit_margins(..., loc="~ time").')
    if not margins.converged:
        raise InputError(f"The margins did not converge, so they give no ratio. {' '.join(margins.notes)}")
    critical_value(confidence)
    if sites is None and source is not margins:
        sites = getattr(centre_of(source), "sites", None)  # type: ignore[arg-type]
    place = margins.sites if sites is None else sites
    require_sites(place)
    occasions = [] if times is None and time_covariates is None else margins.occasions(times, time_covariates)
    if len(occasions) != 2:
        raise InputError(
            'Give two times, as times=(1950, 2020), or two values, as time_covariates={"warming": [0, 1]}.'
        )
    single, notes = source is margins, list(margins.notes_on_levels)
    count = (_DRAWS if single else _JOINT_DRAWS) if draws is None else positive_integer("draws", draws, 40)
    tables = [evenly(table, _ROWS if single else _JOINT_ROWS) for table in occasions]
    levels = by_site("level", np.nan if level is None else level, place.labels)
    reduced = margins.reduced_draws(levels, sites, tables, count, seed)
    if isinstance(source, Margins):
        chances = np.array([[np.abs(np.expm1(-exponents_at(y))).mean(axis=0) for y in pair] for pair in reduced])
        index = pd.Index(place.labels, name="site")
    else:
        if not np.ptp(place.coords) and len(place) > 1:
            raise InputError("These margins have no coordinates. Give sites.")
        k = checked_count("any" if at_least is None else at_least, len(place))
        chances = _joint_chances(source, place, k, reduced, count, seed, notes)[..., None]
        index = pd.Index([k], name="at_least")

    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = chances[:, 1] / chances[:, 0]
    # A draw in which the event is impossible at both times has no ratio, and is left out.
    ordered, defined = np.sort(ratios[1:], axis=0), (~np.isnan(ratios[1:])).sum(axis=0)
    cut = ((1 - confidence) / 2 * defined).astype(int)
    ends = np.take_along_axis(ordered, np.array([cut, defined - 1 - cut]), axis=0)
    ends[:, defined < count / 10] = np.nan
    if (impossible := (chances[0] == 0).any(axis=0)).any():
        where = f" at site {list_some(map(repr, index[impossible]))}" if single else ""
        text = f"The level lies beyond the end of the fitted law{where} at one time or both. Quote the interval."
        notes.append(Note("beyond_support", text))
    warn_of(notes)
    columns = {"first": chances[0, 0], "second": chances[0, 1], "ratio": ratios[0], "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index=index)


def _joint_chances(
    source: Source, sites: Sites, k: int, reduced: Iterator[list[Floats]], count: int, seed: int, notes: list[Note]
) -> Floats:
    """The estimate and then each draw, by the two times."""
    model = checked_model(centre_of(source), sites, None)
    models = [draw.model for draw in draws_of(source, None if source is model else count, seed, None)] or [model]
    # The two sets of draws are both evenly spread, and would otherwise move together.
    order = np.random.default_rng(seed).permutation(count) % len(models)
    laws = (JointLaw(models[one], sites, Effort(_TOLERANCE_OF_DRAWS, None, seed)) for one in order)
    centre = JointLaw(model, sites, Effort(_TOLERANCE, None, seed))
    found = np.array([np.mean([centre.exceedance(e, k) for e in exponents_at(y)], axis=0) for y in next(reduced)])
    if (found[:, 1] > DOUBTFUL * found[:, 0]).any():
        notes.append(
            Note("inaccurate", "The event is too rare to compute accurately. Use fewer sites or a lower level.")
        )
    drawn = [
        [np.mean([law.exceedance(e, k).value for e in exponents_at(_fewer(y))]) for y in pair]
        for law, pair in zip(laws, reduced, strict=True)
    ]
    return np.array([found[:, 0], *drawn])


def _fewer(y: Floats) -> Floats:
    """One row for a year whose rows hardly differ."""
    return y.mean(axis=0, keepdims=True) if np.isfinite(y).all() and np.ptp(y, axis=0).max() < _ALIKE else y
