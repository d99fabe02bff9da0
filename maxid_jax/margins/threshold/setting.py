"""Setting the thresholds of a table, and dividing its values into those below and those above."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.margins.law import CensoredLaw, Law
from maxid_jax.margins.rounding.result import Rounding
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.margins.seasons.thresholds import MovingThreshold
from maxid_jax.margins.threshold.estimates import COARSE


class Thresholds(NamedTuple):
    """`levels` are of the upright values: by site, or by row and site where they move."""

    levels: Floats
    minima: bool
    rounding: Rounding | None
    moving: MovingThreshold | None = None

    @classmethod
    def fixed(
        cls, values: Floats, minima: bool, rounding: Rounding | None, quantile: float | None, given: Floats | None
    ) -> "Thresholds":
        """Each column's quantile or `given` level. Under coarse rounding it moves to the edge between two steps."""
        values = -values if minima else values
        if given is None:
            given = np.array([np.quantile(column[~np.isnan(column)], quantile or 0.0) for column in values.T])
        if rounding is None:
            return cls(given, minima, None)
        over, step = (values > given).sum(axis=0), rounding.latest.step
        excess = np.sum(values - given, axis=0, where=values > given) / np.maximum(over, 1)
        coarse = rounding.scales[0].max(axis=0) > COARSE * excess * (not rounding.given)
        edges = rounding.negated(minima).edges(given)
        if quantile is not None:
            # One step may hold most of the values that were to exceed. The threshold then goes below it.
            few = over < (1 - quantile) / 2 * np.isfinite(values).sum(axis=0)
            edges -= step * (few & (edges - step > np.nanmin(values, axis=0)))
        return cls(np.where(coarse, edges, given), minima, replace(rounding, coarse=coarse))

    @classmethod
    def moved(
        cls,
        values: Floats,
        minima: bool,
        rounding: Rounding | None,
        quantile: float | None,
        moving: MovingThreshold,
        sites: pd.DataFrame,
        least: Cycles | None = None,
    ) -> "Thresholds":
        """Those with the terms of `moving`. They cut through the steps of any rounding, so it always counts."""
        values = -values if minima else values
        starts = np.nanmin(values, axis=0)
        if rounding is not None:
            rounding = replace(rounding, coarse=rounding.scales[0].any(axis=0))
            upright = rounding.negated(minima)
            values, starts = upright.spread(values)[0], upright.edges(starts)
        moving, levels = moving.fitted_to(values, starts, sites, quantile, least)
        return cls(levels, minima, rounding, moving)

    def intervals(self, values: Floats, law: Law) -> tuple[Floats, CensoredLaw]:
        return intervals_over(values, CensoredLaw(law, self.levels, self.minima), self.rounding)


def intervals_over(values: Floats, law: CensoredLaw, rounding: Rounding | None) -> tuple[Floats, CensoredLaw]:
    """Rounded values as a fit over the floors of `law` takes them, and that law with the widths of their intervals.

    Below the threshold they are spread over their steps, so that their empirical law is continuous. That spread also
    decides for a step that the threshold cuts, and its exceedances lie in the part above the threshold.
    """
    if rounding is None:
        return values, law
    values = law.sign * values
    spread, low, high = rounding.negated(law.minima).spread(values)
    above = np.where(rounding.coarse, spread, values) > law.floor
    taken = np.where(above, values, np.minimum(spread, law.floor, out=spread))
    if not rounding.coarse.any():
        return law.sign * taken, law
    above &= rounding.coarse
    np.maximum(low, law.floor, out=low)
    return law.sign * np.where(above, (low + high) / 2, taken), replace(law, width=np.where(above, high - low, 0.0))
