"""Reading files, beside pandas on the same files. `python -m benchmarks.speed.reading` prints the ratios."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts

MOST_RATIO = 3
Read = Callable[[], pd.DataFrame]


def comparisons(folder: Path, days: int = 10_000) -> Iterator[tuple[str, Read, Read]]:
    """Each kind of file, read by `read_table`, and into the same table by pandas, which is told the layout."""
    dates, sites = pd.date_range("1990-01-01", periods=days, name="date"), [f"S{number}" for number in range(100)]
    exact = pd.DataFrame(np.random.default_rng(0).gumbel(20, 4, (days, len(sites))), dates, sites)
    table = exact.round(1).mask(exact < 15)
    table.to_csv(wide := folder / "wide.csv")
    exact.to_csv(floats := folder / "floats.csv")
    rows = table.reset_index().melt("date", var_name="station", value_name="gust")
    rows.to_csv(long := folder / "long.csv", index=False)
    (stations := folder / "stations").mkdir()
    for site, own in rows.groupby("station"):
        own.to_csv(stations / f"{site}.csv", index=False)

    def dated(path: Path) -> pd.DataFrame:
        return pd.read_csv(path, index_col="date", parse_dates=True)

    def joined() -> pd.DataFrame:
        return pd.concat({path.stem: dated(path).gust for path in stations.iterdir()}, axis=1)

    yield "a wide table", lambda: mx.read_table(wide), lambda: dated(wide)
    yield "full-precision floats", lambda: mx.read_table(floats), lambda: dated(floats)
    yield "a long table", lambda: mx.read_table(long), lambda: dated(long).pivot(columns="station", values="gust")
    yield "100 station files", lambda: mx.read_table(stations), joined


def cases(gusts: Gusts) -> Iterator[Case]:
    with tempfile.TemporaryDirectory() as folder:
        for name, ours, theirs in comparisons(Path(folder)):
            yield Case(f"pandas, {name}, 100 sites x 10,000 days", theirs)
            yield Case(f"read_table, the same ({ratio(ours, theirs):.1f} times; at most {MOST_RATIO})", ours)


def ratio(ours: Read, theirs: Read) -> float:
    """Of the least CPU times in three runs, taken in turns."""

    def seconds(read: Read) -> float:
        start = time.process_time()
        read()
        return time.process_time() - start

    mine, other = np.min([(seconds(ours), seconds(theirs)) for _ in range(3)], axis=0)
    return float(mine / other)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for title, *reads in comparisons(Path(scratch)):
            print(f"{title}: {ratio(*reads):.2f} times as long as pandas")
