"""Return periods from 60 years of a known truth: `python -m benchmarks.simulated.time_truths [RECORDS] [FIRST SEED]`.

Neither truth is made with the package, and neither is a storm with a lifetime:

    persisting   the max-autoregression Z(t) = max{a Z(t - 1), (1 - a) B(t)}, where B is a Brown-Resnick field
    thinning     a Gaussian autoregression

Both have Gumbel margins. An event has half of the 8 sites above their 0.999 quantile, which is given once in the data's
unit and once as `u`. A spell lasts three days.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.spatial.distance import cdist

import maxid_jax as mx

PLACES = np.random.default_rng(0).uniform(size=(8, 2))
SITES, DISTANCES = mx.Sites.from_xy(PLACES), cdist(PLACES, PLACES)
DAYS, YEAR = pd.date_range("1961", "2020-12-31"), 365
U, HALF, DURATIONS = 0.999, 4, (1, 3)
DECAY, VARIOGRAM = 0.5, 2 * DISTANCES
MEMORY, CORRELATION = 0.7, np.exp(-DISTANCES / 2)


def shapes(rng: np.random.Generator, count: int) -> np.ndarray:
    """Brown-Resnick storms with a mean of 1 over the sites (Dieker and Mikosch, 2015)."""
    covariance = 1 + (VARIOGRAM[0, :, None] + VARIOGRAM[0] - VARIOGRAM) / 2
    logs = rng.standard_normal((count, len(PLACES))) @ np.linalg.cholesky(covariance).T
    storms = np.exp(logs - VARIOGRAM[rng.integers(len(PLACES), size=count)] / 2)
    return storms / storms.mean(axis=1, keepdims=True)


def persisting(rng: np.random.Generator, days: int) -> np.ndarray:
    fields, arrivals, going = np.zeros((days, len(PLACES))), np.zeros(days), np.arange(days)
    while len(going):
        arrivals[going] += rng.exponential(size=len(going))
        fields[going] = np.maximum(fields[going], shapes(rng, len(going)) / arrivals[going, None])
        going = going[len(PLACES) / arrivals[going] > fields[going].min(axis=1)]
    fields[1:] *= 1 - DECAY
    decayed = np.arange(days)[:, None] * np.log(DECAY)
    return np.exp(-np.exp(-decayed - np.maximum.accumulate(np.log(fields) - decayed)))


def thinning_scores(rng: np.random.Generator, days: int) -> np.ndarray:
    noise = rng.standard_normal((days + 50, len(PLACES))) @ np.linalg.cholesky(CORRELATION).T
    return signal.lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], noise, axis=0)[50:]


def thinning(rng: np.random.Generator, days: int) -> np.ndarray:
    return stats.norm.cdf(thinning_scores(rng, days))


def counted(exceeds: np.ndarray) -> np.ndarray:
    """For each duration, the events that follow three days without one."""
    days = np.flatnonzero(exceeds.sum(axis=1) >= HALF)
    running = [days[np.isin(days + duration - 1, days) & np.isin(days + duration // 2, days)] for duration in DURATIONS]
    return np.array([(np.diff(one, prepend=-9) > 3).sum() for one in running])


def true_periods() -> dict[str, np.ndarray]:
    """A rare event of the max-autoregression is one storm, which stays above a level with the chance a each day."""
    rng = np.random.default_rng(1)
    storms = -np.log(U) * (1 - DECAY) * np.sort(shapes(rng, 1_000_000), axis=1)[:, -HALF].mean()
    counts = sum(counted(thinning_scores(rng, 1000 * YEAR) > stats.norm.ppf(U)) for _ in range(100))
    return {"persisting": 1 / (YEAR * storms * DECAY ** (np.array(DURATIONS) - 1)), "thinning": 100_000 / counts}


def answers(source: object, periods: np.ndarray) -> Iterator[dict[str, object]]:
    for scale, level in (("level", stats.gumbel_r.ppf(U)), ("u", U)):
        for duration, truth in zip(DURATIONS, periods, strict=True):
            found = mx.return_period(source, **{scale: level}, at_least=HALF, duration=duration, progress=False).iloc[0]
            ends = {"held": bool(found["lower"] <= truth <= found["upper"]), "width": found["upper"] / found["lower"]}
            yield {"given": scale, "duration": duration, "ratio": found["return_period"] / truth, **ends}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    count, first = [*map(int, sys.argv[1:]), *(25, 0)[len(sys.argv) - 1 :]]
    truths, rows = true_periods(), []
    print("True return periods:", truths)
    for seed in range(first, first + count):
        for draw in (persisting, thinning):
            data = pd.DataFrame(stats.gumbel_r.ppf(draw(np.random.default_rng([2, seed]), len(DAYS))), DAYS)
            analysis, name = mx.analyse(data, SITES, progress=False), draw.__name__
            found = [
                {"truth": name, "passed": analysis.space_time.passed} | one for one in answers(analysis, truths[name])
            ]
            weights = {one.label: round(one.weight, 2) for one in analysis.space_time.members}
            shown = [f"{one['ratio']:.2f}{'' if one['held'] else ' (missed)'}" for one in found]
            print(seed, name, *shown, analysis.space_time.passed, weights, file=sys.stderr, flush=True)
            rows += found
    table = pd.DataFrame(rows).assign(factor=lambda table: np.maximum(table["ratio"], 1 / table["ratio"]))
    kinds = {"ratio": "median", "factor": "median", "held": "mean", "width": "median", "passed": "mean"}
    print(table.groupby(["truth", "given", "duration"]).agg(kinds).round(2).to_string())
