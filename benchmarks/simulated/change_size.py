"""The size and power of the tests for a change in the range, and the bias and coverage of its slope.

Records of 100 years at 15 sites, whose GEV location rises by 1.5 to 2 scales. Run
`python -m benchmarks.simulated.change_size [n] [setting ...]`.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

YEARS = np.arange(1919, 2019)
SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(0, 500, (15, 2)))
CHANGING = {"range_covariates": {"time": 1968}}
TRUTHS = {
    "extremal_t": {"alpha": 4.0, "range": 1000.0, "smoothness": 0.8},
    "gaussian_copula": {"range": 500.0, "smoothness": 0.8},
    "brown_resnick": {"range": 200.0, "smoothness": 0.8},
}
# The location and the scale of the GEV law in each year.
CLIMATES = {
    "steady warming": (30 + 0.0225 * (YEARS - 1968), np.full(len(YEARS), 1.5)),
    "late warming": (30 + 0.075 * np.maximum(YEARS - 1978, 0), np.full(len(YEARS), 1.5)),
    "growing spread": (30 + 0.0225 * (YEARS - 1968), 1.5 * np.exp(0.004 * (YEARS - 1968))),
}
# The model, the true slope of the log range a year, the climate, and whether the fitted location has a trend.
SETTINGS = [
    ("extremal_t", 0.0, "steady warming", True),
    ("extremal_t", 0.0, "late warming", False),
    ("extremal_t", 0.01, "steady warming", True),
    ("gaussian_copula", 0.0, "growing spread", False),
    ("brown_resnick", 0.0, "steady warming", True),
]


def records(name, slope, climate, samples):
    truth = mx.make_model(name, correlation=CHANGING, range_time=slope, **TRUTHS[name])
    draws = [mx.simulate(jax.random.key(year), truth.at(year), SITES, n=samples) for year in YEARS]
    loc, scale = (part[:, None] for part in CLIMATES[climate])
    for u in np.stack(draws, axis=1):
        yield pd.DataFrame(loc + scale * ((-np.log(u)) ** 0.15 - 1) / -0.15, index=YEARS)


def outcome(name, slope, _, with_trend, maxima):
    margins = mx.fit_margins(maxima, SITES, loc="~ site" + " + time" * with_trend, scale="~ site")
    steady = mx.fit(name, maxima, SITES, margins=margins)
    fit = mx.fit(name, maxima, SITES, margins=margins, correlation=CHANGING)
    if not (fit.converged and steady.converged):
        return {"converged": False}
    lower, upper = fit.confint().loc["range_time"]
    return {
        "converged": True,
        "change_test rejects": mx.change_test(steady).p_value <= 0.05,
        "ratio test rejects": mx.likelihood_ratio_test(steady, fit).p_value <= 0.05,
        "interval holds": lower <= slope <= upper,
        "warned": any(note.kind == "trend_in_margins" for note in fit.notes),
        "slope": fit.params["range_time"],
        "stderr": fit.stderr["range_time"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    samples, *chosen = map(int, sys.argv[1:] or [400])
    for setting in [SETTINGS[number] for number in chosen] or SETTINGS:
        table = pd.DataFrame(outcome(*setting, maxima) for maxima in records(*setting[:3], samples)).astype(float)
        means = table.mean().round(5).to_dict()
        print(f"{setting}, {samples} records: {means}, sd of the slope {table['slope'].std():.5f}", flush=True)
