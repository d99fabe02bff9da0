"""The result of a bootstrap, and its saved form."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning, unknown_name
from maxid_jax.inference.bootstrap.intervals import KINDS, Refits, percentile
from maxid_jax.inference.result import Fit, two_sided_z
from maxid_jax.inference.search.coordinates import Scale
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved, restored

DEFAULT_KIND = "percentile"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Saved, Printed):
    """The refits of a bootstrap. Errors and intervals use all that did not fail.

    Attributes:
        fit: The original fit.
        method: "parametric" or "blocks".
        block_length: For "blocks", the replicates in a block.
        margins: What each resample's margins were: "known", "ranks" or "refitted".
        estimates: The free parameters, in a row for each refit, indexed by the resample's number.
        errors: The sandwich errors that studentise `estimates`, with J from outer products.
        own_errors: The same for the original estimates.
        at_limit: The resamples in `estimates` whose refit ran to a limit of the search.
        failures: Why each other refit failed, by the resample's number.
        notes: What the user should know.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> boot = mx.bootstrap(jax.random.key(1), result, n=8)
        >>> list(boot.stderr)
        ['range', 'smoothness']
    """

    _format = "maxid_jax.bootstrap"

    fit: Fit
    method: str
    block_length: int | None
    margins: str
    estimates: pd.DataFrame
    errors: pd.DataFrame
    own_errors: Floats
    at_limit: tuple[int, ...]
    failures: dict[int, str]
    notes: tuple[Note, ...]

    @property
    def n(self) -> int:
        """The number of resamples, the failed ones too."""
        return len(self.estimates) + self.n_failed

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    @property
    def samples(self) -> dict[str, Floats]:
        """The refits of each free parameter."""
        return {name: self.estimates[name].to_numpy() for name in self.fit.free}

    @property
    def stderr(self) -> dict[str, float]:
        """The standard deviation of each free parameter's refits."""
        return {name: float(values.std(ddof=1)) for name, values in self.samples.items()}

    @property
    def covariance(self) -> pd.DataFrame:
        return self.estimates.cov()

    @property
    def models(self) -> list[Model]:
        """The model of each refit."""
        return [self.fit.model.replace(**values) for values in self.estimates.to_dict("records")]

    def confint(self, level: float = 0.95, *, kind: str = DEFAULT_KIND) -> pd.DataFrame:
        """Intervals, made on the scales of `Fit.confint` and kept in range.

        `kind` is "percentile", "symmetric" or "studentised" (the two bootstrap-t intervals), "bias_corrected",
        "basic" or "normal".
        """
        self._check_level(level)
        return self._confint(level, kind)

    def interval(self, statistic: Callable[[Model], ArrayLike], level: float = 0.95) -> Floats:
        """The percentile interval of a function of the model, with its two ends on the first axis."""
        self._check_level(level)
        values = np.array([statistic(model) for model in self.models], dtype=float)
        ends = [percentile(Refits(np.nan, np.nan, v, v), np.array(level)) for v in values.reshape(len(values), -1).T]
        return np.transpose(ends).reshape(2, *values.shape[1:])

    def summary(self, level: float = 0.95, *, kind: str = DEFAULT_KIND) -> pd.DataFrame:
        """A row for each free parameter: its estimate, the refits' median, both standard errors, and the interval."""
        self._check_level(level)
        return self._summary(level, kind)

    def _fields(self) -> Fields:
        return {**vars(self), **notes_to_saved(self.notes), "resamples": self.estimates.index}

    def _check_level(self, level: float) -> None:
        two_sided_z(level)
        if doubt := too_few_refits(len(self.estimates), level):
            warnings.warn(doubt, MaxidWarning, stacklevel=3)

    def _confint(self, level: float, kind: str) -> pd.DataFrame:
        rows = {name: interval_ends(self, name, kind, np.array(level)) for name in self.fit.free}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper"])

    def _summary(self, level: float, kind: str) -> pd.DataFrame:
        columns = {"median": self.estimates.median(), "sandwich": self.fit.stderr, "stderr": self.stderr}
        table = pd.DataFrame({"estimate": self.fit.params, **columns}, index=list(self.fit.free))
        return table.join(self._confint(level, kind))

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        way = "parametric" if self.block_length is None else f"by blocks of {self.block_length}"
        margins = "ranked anew" if self.margins == "ranks" else self.margins
        heading = f"Bootstrap of {self.fit.label}: {way}, margins {margins} ({self.n} refits, {self.n_failed} failed)"
        table = self._summary(0.95, DEFAULT_KIND).rename(columns={"lower": "2.5%", "upper": "97.5%"})
        notes = [*self.notes, too_few_refits(len(self.estimates), 0.95)]
        return heading, table, [f"intervals: {DEFAULT_KIND}", *(f"Note: {note}" for note in notes if note)]


def too_few_refits(count: int, level: float) -> str:
    needed = int(np.ceil(2 / (1 - level) - 1 - 1e-9))
    if count >= needed:
        return ""
    return f"A {100 * level:g}% interval needs at least {needed} refits; from {count} it may be too narrow."


def interval_ends(result: Bootstrap, name: str, kind: str, levels: Floats) -> Floats:
    """One parameter's lower and upper ends, on the first axis, at each level."""
    if kind not in KINDS:
        raise unknown_name("kind of interval", kind, KINDS)
    fit, domain = result.fit, result.fit.model.domains[name]
    scale = Scale.of(domain)
    values = np.append(fit.params[name], result.estimates[name])
    errors = np.append(result.own_errors[fit.free.index(name)], result.errors[name])
    at, errors = np.vectorize(scale.coordinate)(values), errors / np.vectorize(scale.slope)(values)
    ends = KINDS[kind](Refits(at[0], errors[0], at[1:], errors[1:]), levels)
    with np.errstate(over="ignore"):
        ends = np.clip(np.vectorize(scale.value)(ends), domain.low, domain.high)
    # An end that rests on refits at a limit of the search is no bound.
    for side, beyond in enumerate((domain.low, domain.high)):
        if domain.search and not domain.distance:
            ends[side] = np.where(np.isclose(ends[side], domain.search[side], rtol=1e-9, atol=0), beyond, ends[side])
    return ends


def refit_table(rows: Sequence[ArrayLike], resamples: Sequence[int], fit: Fit) -> pd.DataFrame:
    return pd.DataFrame(np.array(rows, dtype=float), pd.Index(resamples, name="resample"), list(fit.free))


def bootstrap_from_fields(saved: Fields) -> Bootstrap:
    fit = restored("maxid_jax.fit", saved["fit"])
    estimates, errors = (refit_table(saved[name], saved["resamples"], fit) for name in ("estimates", "errors"))
    if not np.isfinite(estimates.to_numpy()).all():
        raise InputError("A refit's estimate is missing.")
    return Bootstrap(
        fit=fit,
        estimates=estimates,
        errors=errors,
        own_errors=np.array(saved["own_errors"], dtype=float).reshape(len(fit.free)),
        at_limit=tuple(saved["at_limit"]),
        failures={int(number): reason for number, reason in saved["failures"].items()},
        notes=notes_from_saved(saved),
        **{name: saved[name] for name in ("method", "block_length", "margins")},
    )
