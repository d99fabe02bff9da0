"""Accuracy and coverage of margins pooled over space.

python -m benchmarks.simulated.pooled_margins simulated
python -m benchmarks.simulated.pooled_margins swiss       # or us; these need the folder `peers` beside MAXID_DATA
"""

import os
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import genextreme, multivariate_t, t

import maxid_jax as mx
from maxid_jax.margins.choosing import choose_margins

# The number of samples, and the options of `network`.
SIMULATED = {
    "100 independent sites, 12 years": (20, {"sites": 100, "years": 12, "site_sd": 4.0}),
    "50 sites, Gaussian weather of range 0.3, 12 years": (100, {"sites": 50, "years": 12, "weather": 0.3}),
    "50 sites, Student weather of range 0.3, 12 years": (100, {"sites": 50, "years": 12, "weather": 0.3, "df": 4}),
    "30 sites, Student weather of range 1.5, 30 years": (100, {"sites": 30, "years": 30, "weather": 1.5, "df": 4}),
}
REAL = {"swiss": ("swiss_rain", "swiss_rain_sites", "~ x + y"), "us": ("us_summer_maxima", "us_sites", "~ lon + lat")}
YEARS, FOLDS = 15, 5


def network(
    seed: int, sites: int, years: int, weather: float = 0.0, df: float = 1e6, site_sd: float = 0.0
) -> tuple[pd.DataFrame, mx.Sites, mx.Sites, np.ndarray]:
    """Maxima on the unit square, their sites, 50 other places, and the true 100-year levels of both.

    `weather` is the range of a Student copula between the sites.
    """
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, sites + 50))
    loc = rng.normal(30 + 8 * np.sin(3 * east) * np.cos(4 * north) + 5 * north, site_sd)
    laws = genextreme(-0.1 - 0.06 * np.cos(3 * north), loc, 8 * np.exp(0.3 * np.sin(4 * east + 2 * north)))
    everywhere, u = np.column_stack([east, north]), rng.uniform(size=(years, sites + 50))
    if weather:
        correlation = np.exp(-np.linalg.norm(everywhere[:sites] - everywhere[:sites, None], axis=2) / weather)
        u[:, :sites] = t.cdf(multivariate_t.rvs(shape=correlation, df=df, size=years, random_state=rng), df)
    gauged, others = map(mx.Sites.from_xy, np.split(everywhere, [sites]))
    return pd.DataFrame(laws.ppf(u)[:, :sites]), gauged, others, laws.isf(0.01)


def simulated() -> pd.DataFrame:
    """The 100-year levels and their 95% intervals, at the sites and at other places."""
    rows = {}
    for name, (samples, options) in SIMULATED.items():
        results = []
        for seed in range(samples):
            maxima, sites, others, truth = network(seed, **options)
            margins, count = mx.fit_margins(maxima, sites, smooth=True), len(sites)
            table = pd.concat([margins.return_level(100), margins.return_level(100, others)])
            both = np.array([(table.level / truth - 1) ** 2, (table.lower < truth) & (truth < table.upper)])
            results.append([*both[:, :count].mean(axis=1), *both[:, count:].mean(axis=1), bool(margins.notes)])
        rows[name] = [samples, *np.mean(results, axis=0) ** [0.5, 1, 0.5, 1, 1]]
    columns = ["samples", "error", "coverage", "ungauged error", "ungauged coverage", "with a note"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def losses(params: pd.DataFrame, maxima: pd.DataFrame) -> list[float]:
    """Lower is better. A value outside a law's support costs 12 in the log loss."""
    law, x = genextreme(-params["shape"], params["loc"], params["scale"]), maxima.to_numpy()

    def pinball(level: float) -> float:
        return np.nanmean((x - law.ppf(level)) * (level - (x < law.ppf(level))))

    crps = 2 * np.mean([pinball(level) for level in np.arange(0.01, 1, 0.02)])
    return [crps, pinball(0.9), pinball(0.98), -np.nanmean(np.maximum(law.logpdf(x), -12))]


def real(name: str) -> pd.DataFrame:
    """Fitted to each whole stretch of 15 years and scored on the other years; a fifth of the sites left out in turn."""
    folder, (table, places, plane) = Path(os.environ["MAXID_DATA"]).parent / "peers", REAL[name]
    maxima, everywhere = pd.read_csv(folder / f"{table}.csv", index_col=0), mx.read_sites(folder / f"{places}.csv")
    methods = {
        "site by site": {},
        "plane": {"loc": plane, "scale": plane},
        "pooled": {"smooth": True},
        "pooled and altitude": {"smooth": True, "loc": "~ alt", "scale": "~ alt"},
    }
    scores = defaultdict(list)
    for turn, start in enumerate(range(0, len(maxima) - YEARS + 1, YEARS)):
        known = maxima[start : start + YEARS].dropna(axis=1, thresh=5)
        others, sites = maxima.drop(known.index)[known.columns], everywhere.select(list(known.columns))
        # The large network leaves out another fifth in each stretch, and the small one every fifth.
        folds = [turn % FOLDS] if len(sites) > 200 else range(FOLDS)
        scores["fitted sites", "chosen"].append(losses(choose_margins(known, sites).margins.params, others))
        for method, options in methods.items():
            if "altitude" not in method:
                scores["fitted sites", method].append(losses(mx.fit_margins(known, sites, **options).params, others))
            for fold in folds if options else ():
                out = np.arange(len(sites)) % FOLDS == fold
                params = mx.fit_margins(known.loc[:, ~out], sites, **options).predict(sites.select(np.flatnonzero(out)))
                scores["left-out sites", method].append(losses(params, others.loc[:, out]))
    means = {key: np.mean(values, axis=0) for key, values in scores.items()}
    return pd.DataFrame(means, ["CRPS", "0.9 quantile", "0.98 quantile", "log"]).T.sort_index()


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    for study in sys.argv[1:]:
        print((simulated() if study == "simulated" else real(study)).round(3).to_string())
