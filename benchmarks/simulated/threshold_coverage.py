"""How often the 95% intervals of threshold margins hold the true return level, on clustered daily series.

Run `python -m benchmarks.simulated.threshold_coverage`.
"""

import warnings

import numpy as np
import pandas as pd

import maxid_jax as mx

SERIES, PERIODS = 1000, np.array([10, 100])
# Years, extremal index, shape.
CASES = [(30, 0.5, 0.1), (30, 1.0, 0.1), (30, 0.3, -0.15), (15, 0.5, 0.25), (10, 0.7, 0.0)]


def clustered(years: int, index: float, shape: float, seed: int) -> pd.DataFrame:
    """Max-autoregressive series with this extremal index, whose margins are generalised Pareto."""
    dates = pd.date_range("1991-01-01", f"{1990 + years}-12-31")
    frechet = 1 / np.random.default_rng(seed).exponential(size=(len(dates), SERIES))
    for day in range(1, len(dates)):
        frechet[day] = np.maximum((1 - index) * frechet[day - 1], index * frechet[day])
    return pd.DataFrame(pareto(-1 / frechet, shape), index=dates)


def pareto(log_u: np.ndarray, shape: float) -> np.ndarray:
    rarity = -np.log(-np.expm1(log_u))
    return np.expm1(shape * rarity) / shape if shape else rarity


def main() -> None:
    warnings.simplefilter("ignore", mx.MaxidWarning)
    for seed, (years, index, shape) in enumerate(CASES):
        levels = mx.fit_threshold_margins(clustered(years, index, shape, seed)).return_level(PERIODS)
        truth = np.tile(pareto(np.log1p(-1 / PERIODS) / (1 + 364.25 * index), shape), SERIES)
        misses = pd.DataFrame({"too low": levels["upper"] < truth, "too high": levels["lower"] > truth})
        table = misses.assign(covered=(levels["lower"] <= truth) & (truth <= levels["upper"])).groupby(levels["period"])
        print(f"{years} years, extremal index {index}, shape {shape}:", table.mean().round(3).to_dict("index"))
    years, index, shape = CASES[0]
    series, truth = clustered(years, index, shape, 0), pareto(np.log1p(-1 / PERIODS) / (1 + 364.25 * index), shape)
    fits = [mx.fit_threshold_margins(series[[site]], scale="~ 1").return_level(PERIODS) for site in range(300)]
    print(
        "The first, by formula:", np.mean([(one["lower"] <= truth) & (truth <= one["upper"]) for one in fits], axis=0)
    )


if __name__ == "__main__":
    main()
