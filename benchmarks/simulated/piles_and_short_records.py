"""The 100-block level over its true value, for data with dry blocks and for short records.

Run `python -m benchmarks.simulated.piles_and_short_records`.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import maxid_jax as mx

SITES = 500


def piles(rng: np.random.Generator) -> None:
    def show(name: str, maxima: np.ndarray, truth: float, blocks_per_year: float = 1.0) -> None:
        fits = (mx.fit_margins(maxima, pile=pile) for pile in ("auto", 0, None))
        ratios = [fit.return_level(100, blocks_per_year=blocks_per_year)["level"].median() / truth for fit in fits]
        print(f"{name}: by default, censored at 0, not censored:", np.round(ratios, 2))

    law = stats.genextreme(-0.15, 10, 8)
    for rows in (30, 50, 100):
        values = law.rvs((rows, SITES), random_state=rng)
        show(f"{rows} blocks, the lowest 15% dry", np.maximum(values - law.ppf(0.15), 0), law.ppf(0.99) - law.ppf(0.15))
        wet = rng.uniform(size=values.shape) > 0.15
        show(f"{rows} blocks, 15% dry at random", (values + 20) * wet, law.ppf(1 - 0.01 / 0.85) + 20)
    for amounts in (stats.gamma(0.7, scale=10), stats.lognorm(1, scale=4)):
        days = amounts.rvs((30, 360, 60), random_state=rng) * (rng.uniform(size=(30, 360, 60)) < 0.05)
        truth = amounts.isf((1 - 0.99 ** (1 / 360)) / 0.05)
        show(f"30 years of months, {amounts.dist.name} rain on 5% of days", days.max(axis=0).round(1), truth, 12)


def short_records(rng: np.random.Generator) -> None:
    law, rows = stats.genextreme(-0.1, 10, 5), {}
    maxima, truth = law.rvs((10, SITES), random_state=rng), law.ppf(0.99)
    for options in ({}, {"penalty": True}, {"method": "l-moments"}, {"shape": 0.0}):
        margins = mx.fit_margins(maxima, **options)
        levels = margins.return_level(100) if "method" in options else margins.profile_return_level(maxima, 100)
        wild = (levels["level"] > 3 * truth).to_numpy()
        rows[str(options)] = {
            "root mean square error": np.sqrt(((levels["level"] / truth - 1) ** 2).mean()),
            "over 3 times": wild.sum(),
            "of those without a note": (wild & (margins.status["note"] == "").to_numpy()).sum(),
            "with both ends": levels[["lower", "upper"]].notna().all(axis=1).mean(),
            "of those covered": levels.dropna().eval("lower < @truth < upper", local_dict={"truth": truth}).mean(),
        }
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    piles(np.random.default_rng(0))
    short_records(np.random.default_rng(1))
