"""Do the simulated losses of a year hold those of real years that the model has not seen?

    python -m benchmarks.real_data.yearly_losses path/to/backtest [--analyses FOLDER]

Every other year is analysed with the defaults, and the others are the test. A site's loss is its relative excess over
a high quantile of the training years: cubed above the 0.98 quantile for gusts, as in the storm loss index of Klawa and
Ulbrich (2003), and as it is above the 0.99 quantile for discharge.

The band is Kolmogorov's, around the simulated distribution: if the model is right, it holds all the test years at once
with a chance of 95%. "pointwise" counts the ordered test years that lie within their own 95% ranges. Neither band is
widened for the uncertainty of the fit.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import maxid_jax as mx

# The quantile at which damage begins, its power, and the month in which a year starts.
RECORDS = {"winter_gusts": (0.98, 3, 10), "danube_flow": (0.99, 1, 1)}


def compared(folder: Path, name: str, half: int, years: int, analyses: Path | None) -> Iterator[dict[str, object]]:
    quantile, power, first_month = RECORDS[name]
    table = pd.read_csv(folder / f"{name}.csv.gz", index_col="date", parse_dates=True)
    year = pd.Series(table.index.year - (table.index.month < first_month), table.index)
    train, test = table[year % 2 == half], table[year % 2 != half]
    if analyses is not None and (analyses / f"{name}{half}.json").exists():
        analysis = mx.load(analyses / f"{name}{half}.json")
    else:
        analysis = mx.analyse(train, mx.read_sites(folder / f"{name}_sites.csv"), progress=False)
        if analyses is not None:
            analysis.save(analyses / f"{name}{half}.json")
    levels = train.quantile(quantile)[list(analysis.sites.labels)]
    start = levels.to_numpy()

    def loss(peaks: np.ndarray) -> float:
        return np.nansum(np.maximum(np.asarray(peaks) / start - 1, 0) ** power)

    events = mx.simulate_events(jax.random.key(half), analysis, years, level=levels, draws=24, progress=False)
    simulated = events.losses(loss, progress=False).by_year

    days = test[levels.index][(test[levels.index] > levels).any(axis=1)]
    number = (days.index.to_series().diff() > pd.Timedelta(days=3)).cumsum()
    by_event = days.groupby(number).max().apply(loss, axis=1).groupby(year[days.index].groupby(number).first())
    lengths = year[test.index].value_counts()
    complete = lengths.index[lengths >= 0.8 * lengths.max()]
    for kind, seen in (("occurrence", by_event.max()), ("annual", by_event.sum())):
        seen, model = np.sort(seen.reindex(complete, fill_value=0)), np.sort(simulated[kind])
        count, ranks = len(seen), np.arange(1, len(seen) + 1)
        below, up_to = (np.searchsorted(model, seen, side) / len(model) for side in ("left", "right"))
        distance = max((ranks / count - up_to).max(), (below - (ranks - 1) / count).max())
        low, high = stats.beta.ppf([[0.025], [0.975]], ranks, count + 1 - ranks)
        yield {
            "record": name,
            "half": half,
            "loss": kind,
            "within the band": distance <= stats.kstwo.ppf(0.95, count),
            "p": stats.kstwo.sf(distance, count),
            "pointwise": f"{((up_to >= low) & (below <= high)).sum()} of {count}",
            "mean, model / test": model.mean() / seen.mean(),
            "median, model / test": np.median(model) / np.median(seen),
            "check passed": analysis.passed,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--years", type=int, default=1000)
    parser.add_argument("--analyses", type=Path, help="a folder in which the analyses are kept between runs")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    cases = [(name, half) for name in RECORDS for half in (0, 1)]
    rows = [row for case in cases for row in compared(given.folder, *case, given.years, given.analyses)]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
