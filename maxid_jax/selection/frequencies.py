"""How often a joint exceedance occurs in a record, beside how often a model and its margins say that it should.

Both counts are of the sites that are present in each row, with that row's margins, so gaps, seasons, trends and
rounding bear alike on both.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.inference.result import Fit
from maxid_jax.inference.sandwich import automatic_lags, variability
from maxid_jax.models.model import Model
from maxid_jax.selection.events import SHARES, Events
from maxid_jax.selection.forecast import steadied, typical_model, unsteadied
from maxid_jax.selection.high_values import HighValues
from maxid_jax.spatial.sites import Sites

# The simulated rows are as many as this work allows, in storms times sites, within these limits.
_WORK, _ROWS, _DEALS = 2_000_000, (200, 400_000), 8
# A site that exceeds its level more often than this is taken to do so always.
_ALWAYS = 0.99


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
        exceeds, chances = _by_margins(fit, places, quantiles)
        expected = _expected(typical_model(fit.model, record), events.sites, chances, needed, seed)
        parts.append(_compared(exceeds, needed, expected, critical).assign(u=u, share=SHARES))
    return pd.concat(parts, ignore_index=True)[["u", "share", "observed", "expected", "lower", "upper"]]


def _by_margins(fit: Fit, places: Indices, levels: Floats) -> tuple[Flags, Floats]:
    """Which values at these places exceed their sites' levels, and the chance that each does: rows by sites."""
    record, margins = fit.data.record, fit.data.margins
    assert margins is not None
    everywhere, values = np.array(record.values), record.values[:, places]
    everywhere[:, places] = levels
    reduced = margins.reduced(pd.DataFrame(everywhere, record.index, record.columns), None, None)[:, places]
    with np.errstate(over="ignore"):
        chances = np.where(np.isnan(values), 0.0, -np.expm1(-np.exp(-reduced)))
    return values < levels if margins.minima else values > levels, chances


def _compared(exceeds: Flags, needed: Floats, expected: Floats, critical: float) -> pd.DataFrame:
    """A row for each event, which `needed` gives as the number of sites that must exceed in each row of the record."""
    rows = np.array(len(exceeds))
    # Joint exceedances are too few to show how they cluster in time, so those of any site stand in for them.
    single = np.asarray(exceeds.any(axis=1, keepdims=True), dtype=float)
    lags = min(2 * automatic_lags(single), len(single) // 10)
    inflation = max(variability(single, lags).item() / (variability(single, 0).item() + 1e-300), 1.0)
    reach = critical * np.sqrt(inflation / (4 * rows + 2))
    lower, upper = (unsteadied(steadied(expected, rows) + side * reach, rows) for side in (-1, 1))
    observed = (exceeds.sum(axis=1) >= needed).sum(axis=1).astype(float)
    return pd.DataFrame({"observed": observed, "expected": expected, "lower": lower, "upper": upper})


def _expected(model: Model, sites: Sites, chances: Floats, needed: Floats, seed: int) -> Floats:
    """The mean counts, from simulated rows that each stand for a random row of the record."""
    if not np.isfinite(chances).all():
        return np.full(len(needed), np.nan)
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
