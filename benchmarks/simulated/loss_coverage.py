"""How often do the 95% intervals of losses hold the truth?

    python -m benchmarks.simulated.loss_coverage yearly --repetitions 100
    python -m benchmarks.simulated.loss_coverage daily --repetitions 50

Both truths are drawn with NumPy alone, at 8 sites. "yearly" is 50 yearly maxima with a Student copula and GEV margins.
"daily" is 25 winters of a Gaussian autoregression with Gumbel margins. The right family is fitted, with the margins
and, for the days, the dependence in time. The true losses come from a long run of the truth.
"""

import argparse
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy import signal, stats

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(8, 2)), names=list("abcdefgh"))
ROOT = np.linalg.cholesky(np.exp(-SITES.distances() / 1.5))
PERIODS, WINTER, LEVEL = [10, 200], 90, 22.0
CURVE = pd.DataFrame({"intensity": np.arange(24, 85), "damage_ratio": (np.arange(61) / 60) ** 2})


def loss(footprints: np.ndarray) -> np.ndarray:
    return np.interp(footprints, *CURVE.to_numpy().T).sum(axis=-1)


def maxima(rng: np.random.Generator, years: int) -> np.ndarray:
    student = rng.standard_normal((years, 8)) @ ROOT.T / np.sqrt(rng.chisquare(5, (years, 1)) / 5)
    return stats.genextreme.ppf(stats.t.cdf(student, 5), 0.05, 25, 3)


def winters(rng: np.random.Generator, years: int) -> np.ndarray:
    normal = signal.lfilter([0.8], [1, -0.6], rng.standard_normal((years, WINTER + 20, 8)) @ ROOT.T, axis=1)[:, 20:]
    return 10 - 3 * np.log(-np.log(stats.norm.cdf(normal)))


def yearly_losses(kind: str, rng: np.random.Generator, years: int) -> np.ndarray:
    """The largest and the total of each year."""
    if kind == "yearly":
        return np.tile(loss(maxima(rng, years)), (2, 1))
    values = winters(rng, years)
    year, day = np.nonzero((values > LEVEL).any(axis=2))
    starts = np.flatnonzero(np.diff(1000 * year + day, prepend=-10) > 3)
    losses, found = loss(np.maximum.reduceat(values[year, day], starts)), np.zeros((2, years))
    np.maximum.at(found[0], year[starts], losses)
    np.add.at(found[1], year[starts], losses)
    return found


def truth(kind: str) -> dict[str, float]:
    rng = np.random.default_rng(12345)
    largest, total = np.hstack([yearly_losses(kind, rng, 5000) for _ in range(20)])
    found = {"average": total.mean()}
    for period in PERIODS:
        for name, losses in (("occurrence", largest), ("annual", total)):
            level = np.quantile(losses, 1 - 1 / period)
            found |= {f"{name} {period}": level, f"{name}_tvar {period}": losses[losses >= level].mean()}
    return found


def estimates(kind: str, seed: int, years: int) -> Iterator[tuple[str, float, float, float]]:
    rng = np.random.default_rng(seed)
    if kind == "yearly":
        data = pd.DataFrame(maxima(rng, 50), range(1971, 2021), SITES.names)
        fit, event = mx.fit("student_copula", data, SITES, margins=mx.fit_margins(data), progress=False), {}
    else:
        days = pd.date_range("1991", "2015-12-31")
        data = pd.DataFrame(winters(rng, 25).reshape(-1, 8), days[days.day_of_year <= WINTER], SITES.names)
        margins, event = mx.fit_threshold_margins(data), {"level": LEVEL}
        fit = mx.fit("gaussian_copula", data, SITES, margins=margins, lags="auto", progress=False)
    events = mx.simulate_events(jax.random.key(seed), fit, years, progress=False, **event)
    table = events.losses(period=PERIODS, exposure=dict.fromkeys(SITES.labels, 1), damage=CURVE, progress=False)
    yield "average", *table.average[["loss", "lower", "upper"]]
    for name in ("occurrence", "annual", "occurrence_tvar", "annual_tvar"):
        for period in PERIODS:
            yield f"{name} {period}", *table.loc[period, [name, f"{name}_lower", f"{name}_upper"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["yearly", "daily"])
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--years", type=int, default=5000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    rows = [row for seed in range(given.repetitions) for row in estimates(given.kind, seed, given.years)]
    table = pd.DataFrame(rows, columns=["quantity", "estimate", "lower", "upper"]).set_index("quantity")
    ratios = table.div(table.index.map(truth(given.kind)).to_numpy(), axis=0)
    ends = pd.DataFrame({"too low": ratios["upper"] < 1, "too high": ratios["lower"] > 1})
    shares = ends.assign(covered=~ends.any(axis=1)).groupby("quantity").mean()
    print("Shares of the intervals, and medians as multiples of the truth:")
    print(shares.join(ratios.groupby("quantity").median()).round(2).to_string())


if __name__ == "__main__":
    main()
