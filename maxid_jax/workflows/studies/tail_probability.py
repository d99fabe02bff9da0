"""What wrongly assuming a simpler model does to the chance of an exceedance somewhere on a grid."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Self

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pydantic import Field, model_validator

import maxid_jax as mx
from maxid_jax.errors import InputError
from maxid_jax.models.model import Model
from maxid_jax.numerics.threads import with_these_settings
from maxid_jax.plots.studies import StudyResult, study_probabilities
from maxid_jax.workflows.studies.experiment import Case, Experiment, Row, convergence, share

_SIGNIFICANCE = 0.05


class TailProbability(Experiment):
    """Fit `model` and `null_model`. A record has both probabilities, the gain in log-likelihood, and its p-value.

    Attributes:
        null_model: A special case of `model`.
        level: The uniform level to exceed.
        grid: The points on each side of a regular grid over the unit square.
    """

    null_model: str
    level: float = Field(0.99, gt=0, lt=1)
    grid: int = Field(6, ge=2, le=1000)

    @model_validator(mode="after")
    def _nested(self) -> Self:
        null, full = mx.make_model(self.null_model), mx.make_model(self.model)
        if null.structure != full.structure or not set(null.names) - set(self.fixed) < set(self.free):
            raise InputError(f"null_model {self.null_model!r} is not a special case of the model {self.model!r}.")
        return self

    def repeat(self, key: jax.Array, case: Case) -> list[Row]:
        data = self.draw(key, case)
        # A fit of this size keeps only one core busy.
        with ThreadPoolExecutor(1) as beside:
            pending = beside.submit(with_these_settings(self.fit), data, case, self.null_model)
            fit, null = self.fit(data, case), pending.result()
        state = convergence(null, fit)
        if not (state["converged"] or state["at_limit"]):
            return [state]
        row = {
            **{name: fit.params[name] for name in fit.free},
            **{f"null_{name}": null.params[name] for name in null.free},
            "gain": fit.loglik - null.loglik,
            "p_value": mx.likelihood_ratio_test(null, fit).p_value if state["converged"] else np.nan,
            "probability": self.probability(fit.model),
            "null_probability": self.probability(null.model),
        }
        return [{**row, **state}]

    def probability(self, model: Model) -> float:
        return float(np.asarray(mx.exceedance_probability(model, _grid(self.grid), u=self.level)))

    def summarise(self, records: pd.DataFrame) -> pd.DataFrame:
        """Means, each with its Monte Carlo standard error, and how often the test rejects at 5%."""
        values = {name: records[f"true_{name}"].iloc[0] for name in self.truth}
        truth = self.probability(mx.make_model(self.model, **values))
        row: Row = {"repetitions": len(records), "at_limit": records["at_limit"].sum(), "true_probability": truth}
        columns = {"gain": records["gain"]}
        for prefix in ("null_", ""):
            columns[f"{prefix}probability"] = records[f"{prefix}probability"]
            columns[f"{prefix}relative_error"] = (records[f"{prefix}probability"] / truth - 1).abs()
        for name, column in columns.items():
            row |= {name: column.mean(), f"{name}_se": column.sem()}
        row["rejected"], row["rejected_se"] = share(records["p_value"].dropna() <= _SIGNIFICANCE)
        return pd.DataFrame([row])

    def plot(self, study: StudyResult) -> np.ndarray | Axes:
        return study_probabilities(study)


@cache
def _grid(points: int) -> mx.Sites:
    side = np.linspace(0, 1, points)
    return mx.Sites.from_xy(np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2))
