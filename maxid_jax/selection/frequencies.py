"""How often a joint exceedance occurs in a record, beside how often the models and their margins say that it should.

Both counts are of the sites that are present in each row, with that row's margins, so gaps, seasons, trends and
rounding bear alike on both.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import InputError, list_some
from maxid_jax.inference.result import Fit
from maxid_jax.inference.sandwich import automatic_lags, variability
from maxid_jax.models.model import Model
from maxid_jax.selection.events import SHARES, Events
from maxid_jax.selection.forecast import steadied, typical_model, unsteadied
from maxid_jax.selection.high_values import HighValues
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

# Beyond so many sites an expected count would take longer than the selection did.
MOST_SITES = 500
# The simulated rows are as many as this work allows, in storms times sites, within these limits.
_WORK, _ROWS, _DEALS = 2_000_000, (200, 400_000), 8
# A site that exceeds its level more often than this is taken to do so always.
_ALWAYS = 0.99


def record_counts(
    source: Source,
    sites: Sites,
    at_least: int,
    *,
    level: ArrayLike | pd.DataFrame | None = None,
    u: ArrayLike | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """For each level, the rows of the source's record in which `at_least` of these of its sites exceed that level.

    `level` is in the data's unit: numbers, or a table of cases by sites. `u` is counted on ranks. The columns are the
    `rows` that have enough sites, the `observed` and the `expected` count, and `lower` and `upper`, between which a
    count lies in 95% of records if the models are right. A count that cannot be had is NaN.
    """
    models = ModelSet.of(source)
    if (fit := models.fit) is None or (level is not None and fit.data.margins is None):
        raise InputError("Counts in a record need a fit, and levels in the data's unit need its margins.")
    if strangers := set(sites.labels) - set(fit.sites.labels):
        raise InputError(f"The record has no site {list_some(sorted(strangers))}.")
    places = np.array([fit.sites.labels.index(label) for label in sites.labels])
    if level is None:
        cases = [_by_rank(fit.data.u[:, places], float(one)) for one in np.ravel(np.asarray(u, dtype=float))]
    else:
        given = level.to_numpy(float) if isinstance(level, pd.DataFrame) else np.asarray(level, float).reshape(-1, 1)
        cases = [_by_margins(fit, places, one) for one in given]
    needed = np.full((1, len(fit.data.u)), at_least)
    members = [(one.weight, typical_model(one.model, fit.data.record)) for one in models.members]
    table = pd.concat([_compared(members, fit.sites.select(places), *case, needed, 1.96, seed) for case in cases])
    table = table.assign(rows=np.sum(np.isfinite(fit.data.u[:, places]).sum(axis=1) >= at_least))
    if level is None:
        # Ranks end at the highest value.
        table.loc[[not exceeds.any() for exceeds, _ in cases], ["observed", "expected", "lower", "upper"]] = np.nan
    return table[["rows", "observed", "expected", "lower", "upper"]].reset_index(drop=True)


def on_data_scale(fit: Fit, events: Events, levels: Sequence[float], confidence: float, seed: int) -> pd.DataFrame:
    """The counts of the `events` at all their sites, with each site's level at its `u`-quantile in the data's unit.

    The bands hold all the counts with at least this `confidence` (Bonferroni), since they take the margins as known.
    """
    record, places = fit.data.record, events.columns
    levels = sorted({levels[0], levels[len(levels) // 2], levels[-1]})
    needed = np.maximum(1, np.ceil(np.multiply.outer(SHARES, events.present.sum(axis=1))))
    critical, parts = float(ndtri(1 - (1 - confidence) / (2 * len(levels) * len(SHARES)))), []
    for u in levels:
        quantiles = np.nanquantile(record.values[:, places], 1 - u if record.minima else u, axis=0, method="weibull")
        case = _by_margins(fit, places, quantiles)
        counts = _compared([(1.0, typical_model(fit.model, record))], events.sites, *case, needed, critical, seed)
        parts.append(counts.assign(u=u, share=SHARES))
    return pd.concat(parts, ignore_index=True)[["u", "share", "observed", "expected", "lower", "upper"]]


def _by_rank(u: Floats, level: float) -> tuple[Flags, Floats]:
    """Which values exceed, and the chance that each does: rows by sites."""
    table = pd.DataFrame(u)
    exceeds = ((table.rank() / (table.count() + 1) > level) & (table > table.min())).to_numpy()
    return exceeds, np.isfinite(u) * exceeds.sum(axis=0) / np.maximum(table.count().to_numpy(), 1)


def _by_margins(fit: Fit, places: Indices, levels: Floats) -> tuple[Flags, Floats]:
    """`_by_rank` for the levels of the sites at these places, in the data's unit."""
    record, margins = fit.data.record, fit.data.margins
    assert margins is not None
    everywhere, values = np.array(record.values), record.values[:, places]
    everywhere[:, places] = levels
    reduced = margins.reduced(pd.DataFrame(everywhere, record.index, record.columns), None, None)[:, places]
    with np.errstate(over="ignore"):
        chances = np.where(np.isnan(values), 0.0, -np.expm1(-np.exp(-reduced)))
    return values < levels if margins.minima else values > levels, chances


def _compared(
    members: list[tuple[float, Model]],
    sites: Sites,
    exceeds: Flags,
    chances: Floats,
    needed: Floats,
    critical: float,
    seed: int,
) -> pd.DataFrame:
    """A row for each event, which `needed` gives as the number of sites that must exceed in each row of the record."""
    rows, expected = np.array(len(exceeds)), np.full(len(needed), np.nan)
    if len(sites) <= MOST_SITES and np.isfinite(chances).all():
        expected = np.sum([weight * _expected(model, sites, chances, needed, seed) for weight, model in members], 0)
    # Joint exceedances are too few to show how they cluster in time, so those of any site stand in for them.
    single = 1.0 * exceeds.any(axis=1, keepdims=True)
    lags = min(2 * automatic_lags(single), len(single) // 10)
    inflation = max(variability(single, lags).item() / (variability(single, 0).item() + 1e-300), 1.0)
    reach = critical * np.sqrt(inflation / (4 * rows + 2))
    lower, upper = (unsteadied(steadied(expected, rows) + side * reach, rows) for side in (-1, 1))
    observed = (exceeds.sum(axis=1) >= needed).sum(axis=1).astype(float)
    return pd.DataFrame({"observed": observed, "expected": expected, "lower": lower, "upper": upper})


def _expected(model: Model, sites: Sites, chances: Floats, needed: Floats, seed: int) -> Floats:
    """The mean counts, from simulated rows that each stand for a random row of the record."""
    always = chances > _ALWAYS
    chances, needed = np.where(always, 0.0, chances), needed - always.sum(axis=1)
    certain = (needed <= 0).sum(axis=1)
    if not chances.any():
        return 1.0 * certain
    high = HighValues.of(model, sites, (1 - max(chances.max(), 1e-6)) ** 1.1)
    size = int(np.clip(_WORK / (high.storms_per_row * len(sites)), *_ROWS))
    shares = []
    for number, deal in enumerate(high.deals(model, size, _DEALS, seed)):
        rng = np.random.default_rng([seed, 3, number])
        row = rng.integers(len(chances), size=len(deal.rows))
        # The sites share one scale, on which their pooled values give the level of any chance.
        descending = np.append(np.sort(deal.values, axis=None)[::-1], -np.inf)
        ranks = np.minimum(chances[row] * size * len(sites) + rng.random(), len(descending) - 1).astype(np.intp)
        exceeding = (deal.values > descending[ranks]).sum(axis=1)
        shares.append(((exceeding >= needed[:, row]) & (needed[:, row] > 0)).sum(axis=1) / size)
    return certain + len(chances) * np.mean(shares, axis=0)
