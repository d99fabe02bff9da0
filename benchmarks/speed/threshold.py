"""Margins over a threshold, on 27 years of daily rain at 2,000 sites."""

import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts


def daily_rain(days: int, sites: int) -> pd.DataFrame:
    """Dry on 70% of the days, and rounded to 0.1 mm."""
    rarity = np.random.default_rng(0).exponential(size=(days, sites))
    return pd.DataFrame(
        (50 * np.expm1(0.1 * np.maximum(rarity - 1.2, 0))).round(1), pd.date_range("1990", periods=days)
    )


def cases(gusts: Gusts) -> list[Case]:
    rain = daily_rain(10_000, 2000)
    seasonal = mx.fit_threshold_margins(rain.iloc[:, :31], season=2)
    dates = pd.date_range("2001", periods=365_250, unit="s")
    u = pd.DataFrame(np.random.default_rng(1).uniform(size=(len(dates), 31)), dates)
    return [
        Case(
            "seasonal margins: 1,000 years at 31 sites from uniform values",
            lambda: seasonal.from_uniform(u),
            target=15,
            repeats=1,
        ),
        Case(
            "threshold margins and their return levels, 2,000 sites x 10,000 days",
            lambda: mx.fit_threshold_margins(rain).return_level([10, 100]),
            target=300,
            repeats=1,
            warm_up=lambda: mx.fit_threshold_margins(rain.iloc[:, :2]),
        ),
    ]
