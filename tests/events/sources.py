"""Sources whose events are known."""

from functools import cache

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from maxid_jax.temporal.memory import Memory
from maxid_jax.temporal.result import SpaceTime
from tests.temporal.truths import GAUSSIAN, SITES, autoregression, dated

KEY = jax.random.key(0)
ON_EARTH = mx.Sites.from_lonlat([4.0, 4.5, 5.0, 6.0], [52.0, 52.5, 51.5, 53.0], ["210", "240", "260", "Eelde"])


def gumbel(u):
    return 10 - 3 * np.log(-np.log(u))


def persistent(memory=0.6, clock=None):
    """The law of `autoregression`."""
    time = -1 / np.log(memory)
    return SpaceTime.known(GAUSSIAN, SITES, Memory(fast=time, local=time), clock)


@cache
def daily_margins():
    return mx.fit_threshold_margins(dated(gumbel(autoregression(6000))))


@cache
def yearly_margins(minima=False):
    values = np.random.default_rng(0).gumbel(25, 3, (80, 4))
    return mx.fit_margins(pd.DataFrame(-values if minima else values, columns=ON_EARTH.names), minima=minima)


def yearly_events(years=2000, *, key=KEY, minima=False, **options):
    model, margins = mx.make_model("gaussian_copula", range=200), yearly_margins(minima)
    return mx.simulate_events(key, model, years, sites=ON_EARTH, margins=margins, **{"blocks_per_year": 1, **options})


def events_by_hand(values, level, at_least=1, separation=3, longest=np.inf):
    """The first and last row of each event."""
    found = []
    for row in range(len(values)):
        if (values[row] > level).sum() >= at_least:
            if found and row - found[-1][1] <= separation and row - found[-1][0] < longest:
                found[-1][1] = row
            else:
                found.append([row, row])
    return found
