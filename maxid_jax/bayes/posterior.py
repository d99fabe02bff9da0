"""Draws from a posterior, and what follows from them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.bayes import convergence
from maxid_jax.bayes.complexity import require_share
from maxid_jax.bayes.evidence import MaxStability
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.inference.bootstrap.samples import generator_of
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.progress import Progress, reporting
from maxid_jax.saving import Fields, Saved, restored
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

# Well below the posterior's own spread, and many times quicker than the accuracy of a single value.
_TOLERANCE = 3e-3


class PriorCurve(NamedTuple):
    """A prior's density around the draws; `logarithmic` says that the values are evenly spaced in their logs."""

    values: Floats
    density: Floats
    logarithmic: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Saved, Printed):
    """The result of `sample`.

    Attributes:
        samples: The draws of each free parameter, by chain and draw. An angle is within half a turn of its estimate.
        fit: The fit that the chains started from, with the data and any fixed parameters.
        priors: Each prior, in words.
        sample_stats: What NUTS reported for each draw, under ArviZ's names.
        max_stability: With `point_mass=`, the posterior probability of max-stability.
        notes: Reasons to doubt the draws, with what to try.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 0.2, 0.5, 1.0])
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=100)
        >>> fit = mx.fit("gaussian_copula", u, sites, fixed={"smoothness": 1.0})
        >>> posterior = mx.bayes.sample(jax.random.key(1), fit, chains=1, draws=50, warmup=10, progress=False)
        >>> posterior.samples["range"].shape
        (1, 50)
    """

    _format = "maxid_jax.posterior"

    samples: dict[str, Floats]
    fit: Fit
    adjustment: str
    priors: dict[str, str]
    prior_curves: dict[str, PriorCurve]
    sample_stats: dict[str, np.ndarray]
    step_size: float
    warmup: int
    max_stability: MaxStability | None
    notes: tuple[Note, ...]

    @property
    def r_hat(self) -> dict[str, float]:
        """Rank-normalised split R-hat."""
        return {name: convergence.r_hat(draws) for name, draws in self.samples.items()}

    @property
    def ess_bulk(self) -> dict[str, float]:
        return {name: convergence.bulk_size(draws) for name, draws in self.samples.items()}

    @property
    def ess_tail(self) -> dict[str, float]:
        return {name: convergence.tail_size(draws) for name, draws in self.samples.items()}

    @property
    def divergences(self) -> int:
        """How many transitions after warm-up were divergent."""
        return int(self.sample_stats["diverging"].sum())

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each parameter: mean, sd, median, equal-tailed interval, effective sizes and R-hat."""
        draws = np.column_stack([values.ravel() for values in self.samples.values()])
        table = _described(draws, list(self.samples), level)
        return table.assign(ess_bulk=self.ess_bulk, ess_tail=self.ess_tail, r_hat=self.r_hat)

    def models(self, draws: int | None = None, *, time: Any = None) -> list[Model]:
        """The model at this many draws, spread evenly over the chains; by default, at all. `time` is `Model.at`'s."""
        total = self.sample_stats["diverging"].size
        count = total if draws is None else min(positive_integer("draws", draws), total)
        chosen = ((np.arange(count) + 0.5) * total / count).astype(int)
        models = [self.fit.model.replace(**{name: x.flat[i] for name, x in self.samples.items()}) for i in chosen]
        return models if time is None else [model.at(time) for model in models]

    def extremal_coefficient(
        self,
        u: ArrayLike,
        sites: Sites | None = None,
        *,
        level: float = 0.9,
        draws: int = 400,
        tolerance: float = _TOLERANCE,
        time: Any = None,
        progress: Progress = True,
    ) -> pd.DataFrame:
        """The posterior of θ_D(u), a row for each u, for all these sites or the fit's. `level` is the interval's.

        It rests on `draws` parameter values, at each of which θ_D has the relative error `tolerance`.
        """
        function = partial(mx.extremal_coefficient, tolerance=tolerance)
        return self._of_levels(function, u, sites, level, self.models(draws, time=time), progress)

    def exceedance_probability(
        self,
        u: ArrayLike,
        sites: Sites | None = None,
        *,
        at_least: int | str = 1,
        level: float = 0.9,
        draws: int = 400,
        tolerance: float = _TOLERANCE,
        time: Any = None,
        progress: Progress = True,
    ) -> pd.DataFrame:
        """The same for the chance that `at_least` sites exceed u. Its mean is the posterior predictive probability.

        For a level in the data's unit or a return period, give the posterior to `joint_risk`.
        """
        function = partial(mx.exceedance_probability, at_least=at_least, tolerance=tolerance)
        return self._of_levels(function, u, sites, level, self.models(draws, time=time), progress)

    def _of_levels(
        self,
        function: Callable[..., object],
        u: ArrayLike,
        sites: Sites | None,
        level: float,
        models: list[Model],
        progress: Progress,
    ) -> pd.DataFrame:
        require_share("level", level)
        try:
            levels = np.atleast_1d(np.asarray(u, dtype=float))
        except (TypeError, ValueError):
            levels = np.empty(0)
        if levels.ndim != 1 or not len(levels):
            raise InputError(f"u must be a level on the uniform scale, or a list of levels; got {u!r}.")
        sites, values = self.fit.sites if sites is None else sites, []
        with reporting(progress, "Going through the posterior's draws") as report:
            # With a seed for each draw the numerical errors average out.
            for seed, model in enumerate(models):
                values.append(function(model, sites, u=levels, seed=seed))
                report(seed + 1, len(models))
        return _described(np.array(values), pd.Index(levels, name="u"), level)

    def predict(
        self,
        key: jax.Array,
        n: int = 1000,
        sites: Sites | None = None,
        *,
        draws: int = 400,
        time: Any = None,
        progress: Progress = True,
    ) -> Floats:
        """`n` replicates from the posterior predictive law, with uniform margins, at these sites or the fit's.

        They come in random order from at most `draws` parameter values.
        """
        rng, n = generator_of(key), positive_integer("n", n)
        sites, models = (
            self.fit.sites if sites is None else sites,
            self.models(min(n, positive_integer("draws", draws)), time=time),
        )
        each, parts = -(-n // len(models)), []
        with reporting(progress, "Simulating") as report:
            for model in models:
                parts.append(mx.simulate(jax.random.key(rng.integers(2**62)), model, sites, n=each))
                report(len(parts), len(models))
        return rng.permutation(np.concatenate(parts))[:n]

    def to_arviz(self) -> "InferenceData | DataTree":
        """An `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("This needs ArviZ: pip install 'maxid-jax[bayes]'") from error
        step_size = np.full(self.sample_stats["diverging"].shape, self.step_size)
        groups = {"posterior": self.samples, "sample_stats": {**self.sample_stats, "step_size": step_size}}
        converted = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)  # type: ignore[arg-type]
        converted.posterior.attrs.update(model=self.fit.label, adjustment=self.adjustment)
        return converted

    def _fields(self) -> Fields:
        """Priors are kept as words and curves, since a distribution may be any class."""
        curves = {name: curve._asdict() for name, curve in self.prior_curves.items()}
        verdict = self.max_stability and {**vars(self.max_stability), **notes_to_saved(self.max_stability.notes)}
        return {**vars(self), **notes_to_saved(self.notes), "prior_curves": curves, "max_stability": verdict}

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        chains, draws = self.sample_stats["diverging"].shape
        heading = (
            f"{self.fit.label}: posterior from the {self.fit.likelihood} likelihood, adjustment {self.adjustment} "
            f"({chains} × {draws} draws, {self.divergences} divergent)"
        )
        lines = [f"{name} ~ {prior}" for name, prior in self.priors.items()]
        lines += [f"{name} fixed at {value:g}" for name, value in self.fit.fixed.items()]
        if self.max_stability is not None:
            lines += [repr(self.max_stability), "The draws are those given that the model is not max-stable."]
        lines += [f"Warning: {note}" for note in self.notes]
        lines += [f"Note on the fit: {note}" for note in self.fit.notes if self.fit.converged]
        table = self.summary().rename(columns={"lower": "5%", "upper": "95%"})
        return heading, table, lines


def posterior_from_fields(saved: Fields) -> Posterior:
    fit, verdict = restored("maxid_jax.fit", saved["fit"]), saved["max_stability"]
    samples = {name: np.array(saved["samples"][name], dtype=float) for name in fit.free}
    whole = {"diverging": bool, "n_steps": int, "tree_depth": int}
    stats: Fields = {name: np.array(x, dtype=whole.get(name, float)) for name, x in saved["sample_stats"].items()}
    shape = stats["diverging"].shape
    if len(shape) != 2 or any(draws.shape != shape or not np.isfinite(draws).all() for draws in samples.values()):
        raise InputError("The file is damaged: its draws are not numbers in tables of one shape.")
    curves = {
        name: PriorCurve(np.array(curve["values"]), np.array(curve["density"], dtype=float), curve["logarithmic"])
        for name, curve in saved["prior_curves"].items()
    }
    if verdict:
        numbers = {field.name: verdict[field.name] for field in fields(MaxStability)}
        verdict = MaxStability(**{**numbers, "notes": notes_from_saved(verdict)})
    rest = {name: saved[name] for name in ("adjustment", "priors", "step_size", "warmup")}
    rest |= {"max_stability": verdict, "notes": notes_from_saved(saved)}
    return Posterior(samples=samples, fit=fit, prior_curves=curves, sample_stats=stats, **rest)


def _described(draws: Floats, index: list[str] | pd.Index, level: float) -> pd.DataFrame:
    """A row for each column of draws."""
    require_share("level", level)
    lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    spread = draws.std(axis=0, ddof=1) if len(draws) > 1 else np.nan
    columns = {"mean": draws.mean(axis=0), "sd": spread, "median": median, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)
