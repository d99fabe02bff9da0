"""The test of max-stability, and the verdict that rests on it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from maxid_jax.data.steps import step_of
from maxid_jax.diagnostics.inputs import diagnosed
from maxid_jax.errors import InputError, positive_integer, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.hypotheses.model_free import kolmogorov_smirnov_test
from maxid_jax.hypotheses.score import null_among, score_test, tested_part
from maxid_jax.inference.result import Fit, fits_of
from maxid_jax.notes import Note
from maxid_jax.progress import Progress, reporting
from maxid_jax.saving import Fields, plain
from maxid_jax.simulation.sources import Source

METHODS = ("auto", "score", "model_free")
LEVEL = 0.05
_FEW_ROWS = 20
# The verdict takes 99 resamples up to so many terms, and else 39, of which one may exceed the data at 5%.
_FEW_TERMS = 10_000


@dataclass(frozen=True)
class MaxStabilityTest:
    """A small `p_value` speaks against max-stability.

    `plain_p_value` takes the margins as known, as the paper does, so its level is off. `theta`, the extremal
    coefficient of all sites, is NaN for the score test.
    """

    statistic: float
    p_value: float
    plain_p_value: float
    theta: float
    n: int
    resamples: int
    notes: tuple[Note, ...] = ()
    method: str = "model_free"
    description: str = ""

    @property
    def sentence(self) -> str:
        least = f", the least that {self.resamples} resamples can give" * (self.p_value < 1.5 / (1 + self.resamples))
        return f"{self.description}, gives p = {self.p_value:.2g}{least}."

    def __repr__(self) -> str:
        name, theta = "Kolmogorov-Smirnov", f", extremal coefficient {self.theta:.3f}"
        name, theta = ("Score", "") if self.method == "score" else (name, theta)
        return (
            f"{name} test of max-stability on {self.n} replicates\nstatistic {self.statistic:.4f}{theta}\n"
            f"p-value {self.p_value:.3g} (calibrated by {self.resamples} resamples), {self.plain_p_value:.3g} (plain)"
        ) + "".join(f"\nNote: {note}" for note in self.notes)


def max_stability_test(
    data: Source,
    *,
    method: str = "auto",
    resamples: int = 999,
    seed: int = 0,
    missing: str = "drop",
    progress: Progress = True,
) -> MaxStabilityTest:
    """Test max-stability, with a p-value from max-stable samples that are ranked as the data are.

    The "score" test asks whether the likelihood rises as β leaves 0. It needs a fit of a model that has β, such as
    `extremal_t` or `general`, and fits nothing again. The "model_free" test asks whether the maximum over the sites'
    ranks follows u^θ, as equation (9) of the paper implies.

    Args:
        data: Independent replicates by sites, on any scale; or a fit, a selection or an analysis, whose rows are
            thinned if they are serially dependent.
        method: "score", "model_free", or "auto" for the score test where there is a fit for it.
        resamples: The number of max-stable samples.
        seed: Fixes them.
        missing: For the model-free test, "drop" leaves out rows with a gap. "ignore" takes their other sites, which
            only the calibrated p-value allows for.
        progress: Show progress on standard error; or a function of the steps done and wanted.

    Returns:
        The `statistic`, its `p_value`, and the `method` that gave them.

    Examples:
        >>> data = np.random.default_rng(0).gumbel(size=(100, 3))
        >>> mx.max_stability_test(data, resamples=99).p_value > 0.01
        True
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    resamples, seed = positive_integer("resamples", resamples), positive_integer("seed", seed, least=0)
    fits = fits_of(data)
    null = None if method == "model_free" else null_among(fits)
    if null is None and method == "score":
        raise InputError("The score test needs a converged fit of a model with beta, such as general or extremal_t.")
    ranks, step = None, 1
    counted = step_of(fits[0].data.record.index if fits else as_frame(data).index).counted
    if fits:
        ranks, step = tested_part((null.fit if null else fits[0]).data, max(fit.lags for fit in fits))
    with reporting(progress, "Testing max-stability") as report:
        if null is None or ranks is None:
            table = data if ranks is None else diagnosed(ranks)[0]
            found = kolmogorov_smirnov_test(table, resamples, seed, missing)
            report(resamples, resamples)
            words = f"The model-free Kolmogorov-Smirnov test, on {counted(found.n)}{f' (one in {step})' * (step > 1)}"
            return MaxStabilityTest(**found._asdict(), resamples=resamples, description=words)
        statistic, p_value = score_test(null, ranks, resamples, seed, report)
    claim = f"{null.parameter} = {float(null.model.all_params[null.parameter]):g} in {null.fit.label}"
    words = f"The score test of {claim}, on {counted(len(ranks.u))}{f' (one in {step})' * (step > 1)}"
    words, plain_p_value = f"{words} at {len(ranks.sites)} sites", float(ndtr(-statistic))
    return MaxStabilityTest(statistic, p_value, plain_p_value, np.nan, len(ranks.u), resamples, (), "score", words)


@dataclass(frozen=True)
class StabilityEvidence:
    """`value` is the p-value of `test`, or another measure that a report sets beside it."""

    test: str
    value: float
    against: bool
    sentence: str

    @classmethod
    def of(cls, test: MaxStabilityTest) -> "StabilityEvidence":
        name = "score" if test.method == "score" else "Kolmogorov-Smirnov"
        return cls(name, test.p_value, test.p_value <= LEVEL, test.sentence)


@dataclass(frozen=True)
class Verdict:
    """The `headline` follows from the first of the `evidence` alone."""

    headline: str
    evidence: list[StabilityEvidence]
    caveats: list[str]

    def table(self) -> pd.DataFrame:
        rows = [(one.test, one.value, one.against, one.sentence) for one in self.evidence]
        return pd.DataFrame(rows, columns=["test", "value", "against_max_stability", "detail"])

    def to_dict(self) -> Fields:
        return plain(asdict(self))

    @classmethod
    def from_dict(cls, saved: Fields) -> "Verdict":
        return cls(saved["headline"], [StabilityEvidence(**one) for one in saved["evidence"]], list(saved["caveats"]))


def stability_verdict(fits: Iterable[Fit], seed: int = 0, progress: Progress = False) -> Verdict:
    """The outcome of `max_stability_test` in plain words, from fits to one data set. It raises no error."""
    fits = list(fits)
    try:
        if not fits:
            raise InputError("There is no fit.")
        null = null_among(fits)
        resamples = 199 if null is None else 99 if null.fit.n_terms <= _FEW_TERMS else 39
        test = max_stability_test(fits, resamples=resamples, seed=seed, missing="ignore", progress=progress)
    except InputError as reason:
        return Verdict("Max-stability was not tested.", [], [str(reason)])
    caveats = [f"With only {step_of(fits[0].data.record.index).counted(test.n)}, the test is rough."] * (
        test.n < _FEW_ROWS
    )
    if any(fit.data.margins is not None and not fit.data.margins.converged for fit in fits):
        caveats.append("The fit of the margins failed at some sites, and every result here rests on it.")
    evidence = StabilityEvidence.of(test)
    return Verdict(f"Max-stability is {'' if evidence.against else 'not '}rejected.", [evidence], caveats)


def is_max_stable(fit: Fit) -> bool:
    """Whether the model is so by its form, and not merely by its estimates."""
    limits = {name: domain.max_stable_at for name, domain in fit.model.domains.items()}
    held = [name not in fit.free and fit.model.all_params[name] == at for name, at in limits.items() if at is not None]
    return all(held) if held else getattr(fit.model.family, "always_max_stable", False)
