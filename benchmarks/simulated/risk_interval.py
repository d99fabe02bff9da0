"""How often the intervals of `joint_risk` and `probability_ratio` hold the truth, where the family is known.

Run `python -m benchmarks.simulated.risk_interval [samples]`. Each sample has 100 yearly maxima at 12 sites, with Gumbel
margins that are fitted as GEV laws. The errors are those of the log.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx

SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(12, 2)), names=list("abcdefghijkl"))
YEARS, U = np.arange(1921, 2021), 0.98
TRUTHS = {
    "extremal_t": mx.make_model("extremal_t", alpha=3.0, range=1.0),
    "gaussian_copula": mx.make_model("gaussian_copula", range=1.0),
    "independent": mx.make_model("gaussian_copula", range=1e-6),
}
CHANGE = {"range_covariates": {"time": 1970}}
WIDENING, WARMING = mx.make_model("gaussian_copula", correlation=CHANGE, range_time=0.01), 0.01


def gumbel(u):
    return -np.log(-np.log(u))


def outcome(row, truth, name="probability", prefix=""):
    lower, upper = row[f"{prefix}lower"], row[f"{prefix}upper"]
    return {"held": lower <= truth <= upper, "error": np.log(row[name] / truth), "width": upper / lower}


def risks(name, samples):
    model = TRUTHS[name]
    counts = [1] if name == "independent" else [1, 6]
    truths = {k: mx.exceedance_probability(model, SITES, U, at_least=k) for k in counts}
    for seed in range(samples):
        u = np.asarray(mx.simulate(jax.random.key(seed), model, SITES, len(YEARS)))
        maxima = pd.DataFrame(gumbel(u), YEARS, SITES.names)
        fixed = {"smoothness": 1.0} if name == "independent" else None
        fit = mx.fit(model.name, maxima, SITES, margins=mx.fit_margins(maxima), fixed=fixed)
        for k in counts if fit.converged else ():
            for scale, level in (("u", U), ("level", gumbel(U))):
                row = mx.joint_risk(fit, at_least=k, tolerance=5e-3, progress=False, **{scale: level}).iloc[0]
                yield {"truth": name, "result": f"{k} above {scale}", **outcome(row, truths[k])}


def ratios(samples):
    level, times = gumbel(0.9), (1930, 2010)
    uniform = [np.exp(-np.exp(WARMING * (time - 1970) - level)) for time in times]
    p = np.array([mx.exceedance_probability(WIDENING, SITES, uniform, at_least=9, time=time) for time in times])
    truths = {"ratio": p[1, 1] / p[0, 0], "dependence_ratio": np.sqrt((p[1] / p[0]).prod())}
    for seed in range(samples):
        u = np.asarray(mx.simulate(jax.random.key(seed), WIDENING, SITES, len(YEARS), times=YEARS))
        maxima = pd.DataFrame(gumbel(u) + WARMING * (YEARS[:, None] - 1970), YEARS, SITES.names)
        margins = mx.fit_margins(maxima, SITES, loc="~ time")
        fit = mx.fit("gaussian_copula", maxima, SITES, margins=margins, correlation=CHANGE)
        row = mx.probability_ratio(fit, level=level, times=times, at_least=9, progress=False).iloc[0]
        for name, truth in truths.items():
            yield {"truth": "changing", "result": name, **outcome(row, truth, name, f"{name}_" * (name != "ratio"))}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    table = pd.DataFrame([*(row for name in TRUTHS for row in risks(name, count)), *ratios(count)])
    summary = table.groupby(["truth", "result"], sort=False).agg(
        samples=("held", "size"),
        held=("held", "mean"),
        median_ratio=("error", lambda error: np.exp(error.median())),
        median_width=("width", "median"),
    )
    print(summary.round(2))
