"""How often sandwich, profile and bootstrap intervals hold the truth."""

from collections.abc import Iterator
from typing import Literal

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pydantic import Field
from scipy.special import chdtr

from maxid_jax.arrays import Floats
from maxid_jax.inference.bootstrap.intervals import KINDS
from maxid_jax.inference.bootstrap.resampling import Plan, run_plan
from maxid_jax.inference.bootstrap.result import interval_ends
from maxid_jax.inference.profiles import profile
from maxid_jax.inference.result import Fit
from maxid_jax.plots.studies import StudyResult, study_coverage
from maxid_jax.workflows.studies.experiment import Case, Experiment, Row, convergence, share
from maxid_jax.workflows.validation import MOST_DRAWS

LEVELS = np.arange(1, 20) / 20


class Coverage(Experiment):
    """A record for each parameter and interval: its ends at 95%, and `covers_from`, the lowest of the levels
    5%, 10%, ..., 95% at which it holds the truth (1 if at none).

    Attributes:
        bootstraps: The methods to try beside the sandwich. Every kind of interval comes from the same refits.
        resamples: The refits of each.
    """

    bootstraps: list[Literal["parametric", "blocks"]] = Field(default=["parametric", "blocks"])
    resamples: int = Field(199, ge=39, le=MOST_DRAWS)

    def repeat(self, key: jax.Array, case: Case) -> list[Row]:
        data_key, resampling_key = jax.random.split(key)
        fit = self.fit(self.draw(data_key, case), case)
        if not fit.converged:
            # A user would get no interval either.
            return [{**convergence(fit), "at_limit": False}]
        rows = []
        for labels, name, (lower, upper) in self._intervals(resampling_key, fit):
            # With room for rounding, since a truth on a boundary is also an interval's end.
            truth, slack = case.truth[name], 1e-12 * (1 + abs(case.truth[name]))
            covers_from = LEVELS[(lower - slack <= truth) & (truth <= upper + slack)].min(initial=1.0)
            ends = {
                "lower": lower[-1],
                "upper": upper[-1],
                "covers_from": np.nan if np.isnan(lower[-1]) else covers_from,
            }
            rows.append({"parameter": name, **labels, "estimate": fit.params[name], **ends, **convergence(fit)})
        return rows + [{**_by_profile(fit, name, case.truth[name]), **convergence(fit)} for name in fit.free]

    def _intervals(self, key: jax.Array, fit: Fit) -> Iterator[tuple[Row, str, Floats]]:
        sandwich = np.array([fit.confint(level).to_numpy(dtype=float) for level in LEVELS])
        for place, name in enumerate(fit.free):
            yield {"method": "sandwich", "kind": "normal", "failed_refits": 0}, name, sandwich[:, place].T
        for method in self.bootstraps:
            result, _ = run_plan(Plan.of(key, fit, method=method), self.resamples)
            for kind in KINDS:
                labels = {"method": method, "kind": kind, "failed_refits": result.n_failed}
                yield from ((labels, name, interval_ends(result, name, kind, LEVELS)) for name in fit.free)

    def summarise(self, records: pd.DataFrame) -> pd.DataFrame:
        """Coverage at 95%, among the repetitions that have an interval: on a boundary the sandwich has none.

        `unbounded` is the share with an infinite end. From one half on, there is no `median_width`.
        """
        rows = []
        for (name, method, kind), group in records.groupby(["parameter", "method", "kind"], sort=False):
            made = group.dropna(subset="covers_from")
            missed = made["covers_from"] > LEVELS[-1]
            coverage, error = share(~missed)
            # Records hold an infinite end as missing; a profile's ends are not recorded at all.
            widths = (made["upper"] - made["lower"]).fillna(np.inf)[made["method"] != "profile"]
            rows.append(
                {
                    "parameter": name,
                    "method": method,
                    "kind": kind,
                    "intervals": len(made),
                    "coverage": coverage,
                    "coverage_se": error,
                    "too_high": (missed & (made["lower"].fillna(made["estimate"]) > made[f"true_{name}"])).mean(),
                    "unbounded": np.isinf(widths).mean(),
                    "median_width": widths.median() if widths.median() < np.inf else np.nan,
                    "failed_refits": int(group["failed_refits"].sum()),
                }
            )
        return pd.DataFrame(rows)

    def plot(self, study: StudyResult) -> np.ndarray | Axes:
        return study_coverage(study)


def _by_profile(fit: Fit, name: str, truth: float) -> Row:
    """The deviance at the truth says which profile intervals hold it, so their ends are not needed."""
    needed = chdtr(1, max(profile(fit, name, [truth]).table["deviance"].iloc[0], 0.0))
    labels = {"parameter": name, "method": "profile", "kind": "deviance", "failed_refits": 0}
    return {**labels, "estimate": fit.params[name], "covers_from": LEVELS[needed <= LEVELS].min(initial=1.0)}
