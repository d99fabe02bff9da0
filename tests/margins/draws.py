"""Samples with known margins, drawn with SciPy."""

import numpy as np
import pandas as pd
from scipy import stats

import maxid_jax as mx


def gev_table(rows=60, names="abc", shape=0.1, seed=0):
    loc = 20 + 5 * np.arange(len(names))
    values = stats.genextreme.rvs(-shape, loc, 3, size=(rows, len(names)), random_state=np.random.default_rng(seed))
    return pd.DataFrame(values, index=np.arange(1950, 1950 + rows), columns=list(names))


def some_sites(count=12, seed=0):
    rng = np.random.default_rng(seed)
    covariates = {"alt": rng.uniform(0, 900, count), "ground": np.resize(["coast", "hill", "plain"], count)}
    names = [f"s{site}" for site in range(count)]
    return mx.Sites.from_lonlat(rng.uniform(3, 7, count), rng.uniform(51, 54, count), names, covariates=covariates)


def true_surface(sites, years):
    """Location, scale and shape."""
    lon, lat = sites.lonlat.T
    loc = 25 - 2 * lon + 1.5 * (lat - 52) + 0.05 * (np.asarray(years)[:, None] - 2000)
    return loc, np.exp(1 + 0.0005 * sites.covariates["alt"]), 0.1


def surface_table(sites, rows=60, seed=0):
    """Maxima with a trend, strongly dependent between sites."""
    rng, years = np.random.default_rng(seed), np.arange(1960, 1960 + rows)
    u = stats.norm.cdf(0.8 * rng.normal(size=(rows, 1)) + 0.6 * rng.normal(size=(rows, len(sites))))
    loc, scale, shape = true_surface(sites, years)
    return pd.DataFrame(stats.genextreme.ppf(u, -shape, loc, scale), index=years, columns=sites.names)


def clustered_days(years=10, sites=3, index=0.5, seed=0):
    """A max-autoregressive series: daily GEV(10, 4, 0.1) with this extremal index."""
    dates = pd.date_range("2001-01-01", f"{2000 + years}-12-31")
    frechet = 1 / np.random.default_rng(seed).exponential(size=(len(dates), sites))
    for day in range(1, len(dates)):
        frechet[day] = np.maximum((1 - index) * frechet[day - 1], index * frechet[day])
    return pd.DataFrame(10 + 4 * (frechet**0.1 - 1) / 0.1, index=dates).add_prefix("s")
