"""How well does a fitted model predict joint exceedances in rows that it has not seen?

    case = Case.read(folder, "winter_gusts")
    case.error(draws)  # case.draws replicates by sites, from a model fitted to case.train alone

The rows are cut into 18 consecutive stretches; every third is for training, and the rest for testing. An event is
"one, a quarter or half of a region's sites exceed their own q-quantile". The error is the mean of
|log(predicted / observed)| over the events seen at least 10 times in the test rows, so 0.1 is about 10%. Chance alone
gives a perfect model about 0.07. `counting` is the error of predicting each event by its frequency in the training
rows.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd


def uniform(table: pd.DataFrame) -> np.ndarray:
    return (table.rank() / (table.count() + 1)).to_numpy()


@dataclass
class Case:
    train: pd.DataFrame
    test: pd.DataFrame
    sites: pd.DataFrame

    @classmethod
    def read(cls, folder: Path | str, name: str) -> "Case":
        table = pd.read_csv(Path(folder, f"{name}.csv.gz"))
        if "date" in table:
            table.index = pd.to_datetime(table.pop("date"))
        sites = pd.read_csv(Path(folder, f"{name}_sites.csv"), dtype={"site": str}).set_index("site")
        training = np.arange(len(table)) * 18 // len(table) % 3 == 0
        return cls(table[training], table[~training], sites.loc[table.columns])

    @property
    def levels(self) -> list[float]:
        return [0.95, 0.98, 0.99, 0.995] if len(self.test) > 2000 else [0.8, 0.9, 0.95]

    @property
    def draws(self) -> int:
        """Enough replicates that their own noise adds little."""
        return 40_000 if len(self.test) > 2000 else 4_000

    @property
    def regions(self) -> list[np.ndarray]:
        """The 5, 15 and 45 sites nearest to each of eight sites."""
        east, north = self.sites.lon.to_numpy() * np.cos(np.radians(self.sites.lat.mean())), self.sites.lat.to_numpy()
        centres = np.linspace(0, len(east) - 1, 8).astype(int)
        orders = [np.argsort(np.hypot(east - east[c], north - north[c]), kind="stable") for c in centres]
        return [np.array(r) for r in sorted({tuple(sorted(order[:size])) for order in orders for size in (5, 15, 45)})]

    def counts(self, table: pd.DataFrame) -> np.ndarray:
        """The rows in which each event occurs among the sites that are present: regions by levels by 3."""
        u, counts = uniform(table), []
        for region in self.regions:
            present = np.isfinite(u[:, region]).sum(axis=1, keepdims=True)
            needed = np.maximum(1, np.ceil(present * np.array([0, 0.25, 0.5])))
            counts.append([((u[:, region] > q).sum(axis=1, keepdims=True) >= needed).sum(axis=0) for q in self.levels])
        return np.array(counts)

    def log_ratios(self, table: pd.DataFrame) -> np.ndarray:
        """log(frequency in `table` / frequency in the test rows) of each event; NaN where it is too rare to judge."""
        observed = self.counts(self.test)
        predicted = np.maximum(self.counts(table), 0.5) * len(self.test) / len(table)
        return np.log(predicted / np.where(observed >= 10, observed, np.nan))

    def with_gaps(self, draws: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(draws)).mask(np.resize(self.test.isna().to_numpy(), np.shape(draws)))

    def error(self, draws: np.ndarray) -> float:
        return float(np.nanmean(np.abs(self.log_ratios(self.with_gaps(draws)))))

    def any_site(self, draws: np.ndarray) -> float:
        """Predicted over observed, for any site of a region at the highest level; the geometric mean over regions."""
        return float(np.exp(np.nanmean(self.log_ratios(self.with_gaps(draws))[:, -1, 0])))

    @property
    def counting(self) -> float:
        return float(np.nanmean(np.abs(self.log_ratios(self.train))))
