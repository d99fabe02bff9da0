"""Conditional simulation against true values, a peer, and real gusts: `python -m benchmarks.real_data.conditional`."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import optimize, stats

import maxid_jax as mx

DRAWS = 199
MODELS = {
    "general": {"alpha": 2.5, "beta": 1.3},
    "schlather": {},
    "student_maxid": {"df": 4.0, "c": 30.0},
    "brown_resnick": {},
}
IN_R = """
xy <- as.matrix(read.table("xy")); z <- scan("z", quiet = TRUE); given <- seq_along(z); set.seed(1)
took <- system.time(drawn <- SpatialExtremes::condrmaxstab({n}, xy[-given, ], xy[given, ], z, "powexp",
                                                           nugget = 0, range = 0.5, smooth = 1))
write.table(drawn$sim, "drawn", row.names = FALSE, col.names = FALSE); cat(took[1] + took[2], file = "seconds")
"""


def scattered(count):
    return mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(count, 2)))


def ranks(given, cases, models):
    """Where true values fall among the draws: at one site, and for the maximum and the minimum of five."""
    sites, rng = scattered(given + 5), np.random.default_rng(1)
    for name in models:
        model, found = mx.make_model(name, **MODELS[name]), []
        for case, truth in enumerate(np.asarray(mx.simulate(jax.random.key(0), model, sites, n=cases))):
            known = dict(enumerate(truth[:given]))
            u = np.vstack([truth, mx.simulate(jax.random.key(case + 1), model, sites, n=DRAWS, given=known)])[:, given:]
            summaries = np.column_stack([u[:, case % 5], u.max(axis=1), u.min(axis=1)])
            found.append(((summaries[1:] < summaries[0]).sum(axis=0) + rng.random(3)) / (DRAWS + 1))
        p_values = stats.kstest(np.array(found), "uniform", axis=0).pvalue
        covered = (np.abs(np.array(found) - 0.5) < 0.45).mean(axis=0)
        print(f"{name}, {given} given, {cases} cases: p {p_values.round(2)}, in 90% {covered.round(3)}", flush=True)


def peer(given, n):
    """The Schlather model at ten sites, beside SpatialExtremes' condrmaxstab at its defaults."""
    sites, model = scattered(given + 10), mx.make_model("schlather", range=0.5, smoothness=1.0)
    u = np.asarray(mx.simulate(jax.random.key(0), model, sites))[0, :given]
    for call in ("first call", "second call"):
        start = time.process_time()
        ours = np.asarray(mx.simulate(jax.random.key(1), model, sites, n=n, given=dict(enumerate(u))))[:, given:]
        print(f"{given} given, {n} draws, {call}: {time.process_time() - start:.2f} CPU seconds", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "xy"), sites.coords)
        np.savetxt(Path(folder, "z"), -1 / np.log(u))
        subprocess.run(["Rscript", "-e", IN_R.format(n=n)], cwd=folder, check=True)
        theirs = np.exp(-1 / np.loadtxt(Path(folder, "drawn")))
        print(f"SpatialExtremes: {Path(folder, 'seconds').read_text()} CPU seconds")
    test = stats.ks_2samp(ours, theirs, axis=0)
    print("Kolmogorov-Smirnov distance by site:", test.statistic.round(3), "p:", test.pvalue.round(2))


def kriging(covariance, values, known, target):
    """Quantiles of the Gaussian predictor, at as many evenly spread probabilities as there are draws."""
    weights = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, target])
    spread = np.sqrt(covariance[target, target] - weights @ covariance[known, target])
    return stats.norm.ppf(np.arange(1, DRAWS + 1) / (DRAWS + 1), weights @ values[known], spread)


def gaussian_correlations(scores, distances):
    """A powered exponential function with a nugget, by maximum likelihood on the complete rows."""

    def matrix(free):
        near = stats.norm.cdf(free[2]) * np.exp(-((distances / np.exp(free[0])) ** (2 * stats.norm.cdf(free[1]))))
        return np.where(distances > 0, near, 1.0)

    def deviance(free):
        return -stats.multivariate_normal.logpdf(scores.dropna(), cov=matrix(free)).sum()

    return matrix(optimize.minimize(deviance, [7.0, 0.0, 1.0], method="Nelder-Mead").x)


def crps(values, truth):
    """The estimate that is unbiased for independent draws."""
    ordered, n = np.sort(values), len(values)
    return np.abs(ordered - truth).mean() - ordered @ (2 * np.arange(n) - n + 1) / (n * (n - 1))


def gusts(folder, cases, models, neighbours):
    """Fit to the winter weeks of 1999 to 2008, and predict one station from the others in later winter weeks."""
    sites, rng = mx.read_sites(folder / "stations.csv"), np.random.default_rng(0)
    daily = pd.read_csv(folder / "gusts_1951_2026.csv", index_col=0, parse_dates=True)[list(sites.names)]
    weeks = mx.block_maxima(daily.loc["1999-11-11":], "weekly", months="10-3")
    early, late = weeks.loc[:"2008-11-13"], weeks.loc["2008-11-14":]
    margins, distances = mx.fit_margins(early), sites.distances()
    u, later_u = margins.to_uniform(early), margins.to_uniform(late, outside="missing")
    fitted = {name: mx.fit(name, u, sites, correlation={"nugget": True}).model for name in models}
    plain = gaussian_correlations((early - early.mean()) / early.std(), distances)
    transformed = gaussian_correlations(u.apply(stats.norm.ppf), distances)
    rows, seen = [], later_u.notna().to_numpy()
    for case, week in enumerate(np.resize(rng.permutation(len(late)), cases)):
        target = rng.choice(np.flatnonzero(seen[week]))
        known = [site for site in np.argsort(distances[target])[1:] if seen[week, site]][:neighbours]
        event, name = late.iloc[week], sites.names[target]
        anomalies, scores = ((event - early.mean()) / early.std()).to_numpy(), stats.norm.ppf(later_u.iloc[week])
        levels = pd.DataFrame({name: stats.norm.cdf(kriging(transformed, scores, known, target))})
        predicted = {
            "kriging of anomalies": early[name].mean() + early[name].std() * kriging(plain, anomalies, known, target),
            "kriging of normal scores": margins.from_uniform(levels)[name],
        }
        for label, model in fitted.items():
            options = {"given": event.iloc[known], "given_sites": sites, "margins": margins}
            predicted[label] = mx.simulate(jax.random.key(case), model, sites.select([target]), DRAWS, **options)[name]
        for label, values in predicted.items():
            low, high = np.quantile(values, [0.05, 0.95], method="weibull")
            # Evenly spread quantiles stand for a law more closely than draws do, and need no allowance for chance.
            score = crps(values, event[name]) if label in fitted else exact_crps(np.asarray(values), event[name])
            rows.append((case, label, low <= event[name] <= high, high - low, score))
    table = pd.DataFrame(rows, columns=["case", "method", "covered", "width", "crps"])
    scores = table.pivot(index="case", columns="method", values="crps")
    excess = scores.sub(scores["kriging of normal scores"], axis=0)
    summary = table.groupby("method", sort=False)[["covered", "width", "crps"]].mean()
    print(f"{cases} cases in {min(cases, len(late))} weeks, from at most {neighbours} other stations; m/s")
    print(summary.assign(above_kriging=excess.mean(), stderr=excess.sem()).round(3).to_string())


def exact_crps(quantiles, truth):
    """Twice the mean quantile loss."""
    shares = np.arange(1, len(quantiles) + 1) / (len(quantiles) + 1)
    return 2 * ((truth < quantiles) - shares) @ (quantiles - truth) / (len(quantiles) + 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["ranks", "peer", "gusts"])
    parser.add_argument("--given", type=int, default=50, help="how many sites are given, at most")
    parser.add_argument("--cases", type=int, default=200, help="for peer, the number of draws")
    parser.add_argument("--models", nargs="+", default=["general"], choices=MODELS)
    parser.add_argument("--folder", type=Path, help="of the real gusts")
    chosen = parser.parse_args()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mx.MaxidWarning)
        if chosen.check == "ranks":
            ranks(chosen.given, chosen.cases, chosen.models)
        elif chosen.check == "peer":
            peer(chosen.given, chosen.cases)
        else:
            gusts(chosen.folder, chosen.cases, chosen.models, chosen.given)
    print(
        "Warnings:",
        pd.Series([getattr(one.message.args[0], "kind", "other") for one in caught]).value_counts().to_dict(),
    )
