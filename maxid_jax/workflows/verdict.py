"""A plain verdict on max-stability, from the fits of one block size."""

from dataclasses import dataclass

import pandas as pd

from maxid_jax.diagnostics.max_stability import max_stability_test
from maxid_jax.errors import InputError
from maxid_jax.inference.ratio_test import likelihood_ratio_test
from maxid_jax.inference.result import Fit
from maxid_jax.workflows.blocks import Block
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.notes import Notes

LEVEL = 0.05
CLEAR_DIFFERENCE = 10.0  # in CLIC*, as for AIC
FEW_REPLICATES = 20
_RESAMPLES = 199
_MOST_TESTED_VALUES = 100_000


@dataclass(frozen=True)
class Evidence:
    """`value` is a p-value, or for CLIC* the lead of the best model that is not max-stable."""

    test: str
    value: float
    against: bool
    sentence: str


@dataclass(frozen=True)
class Verdict:
    headline: str
    evidence: list[Evidence]
    caveats: list[str]

    def table(self) -> pd.DataFrame:
        rows = [(one.test, one.value, one.against, one.sentence) for one in self.evidence]
        return pd.DataFrame(rows, columns=["test", "value", "against_max_stability", "detail"])


def is_max_stable(fit: Fit) -> bool:
    """Whether the model is so by its form, and not merely by its estimates."""
    limits = {name: domain.max_stable_at for name, domain in fit.model.domains.items()}
    held = [name not in fit.free and fit.model.all_params[name] == at for name, at in limits.items() if at is not None]
    return all(held) if held else getattr(fit.model.family, "always_max_stable", False)


def ranked(jobs: list[Job]) -> list[Fit]:
    """The fits that converged, the best first."""
    fits = [job.fit for job in jobs if job.fit is not None and job.fit.converged and pd.notna(job.fit.clic_star)]
    return sorted(fits, key=lambda fit: fit.clic_star)


def judge(block: Block, jobs: list[Job], notes: Notes) -> Verdict:
    evidence: list[Evidence] = []
    caveats: list[str] = []
    for name, weigh in (
        ("likelihood ratio test", _ratio_test),
        ("comparison by CLIC*", _criterion),
        ("model-free test", _test),
    ):
        with notes.optional(f"The {name}"):
            try:
                evidence.append(weigh(block, jobs))
            except InputError as reason:
                caveats.append(f"There is no {name}. {reason}")
    if len(block.u) < FEW_REPLICATES:
        caveats.append(f"With only {len(block.u)} maxima, the tests and CLIC* are rough.")
    if block.margins is not None and not block.margins.converged:
        caveats.append("The fit of the margins failed at some sites, and every result here rests on it.")
    return Verdict(headline(evidence), evidence, caveats)


def headline(evidence: list[Evidence]) -> str:
    """The likelihood ratio test decides, or else the model-free test. CLIC* is no test, and can only raise doubt."""
    tests = [one for one in evidence if one.test != "CLIC*"]
    if tests and tests[0].against:
        return "Max-stability is rejected."
    if any(one.against for one in evidence):
        return "Max-stability is in doubt."
    return "Max-stability is not rejected." if tests else "Max-stability was not tested."


def _ratio_test(block: Block, jobs: list[Job]) -> Evidence:
    """Of the largest model that has a max-stable case, which is not chosen by how well it fits."""
    larger = [(job, job.fit) for job in jobs if job.fit is not None and job.fit.converged and _max_stable_case(job.fit)]
    if not larger:
        raise InputError("It needs a converged fit with a max-stable special case, such as that of general.")
    job, fit = max(larger, key=lambda pair: len(pair[1].free))
    case = _max_stable_case(fit)
    known = (other for other in ranked(jobs) if _is_case_of(other, fit, case))
    null = next(known, None) or job.compute(fixed=fit.fixed | case, label=f"the max-stable case of {fit.label}")
    p_value = likelihood_ratio_test(null, fit).p_value
    claim = " and ".join(f"{name} = {value:g}" for name, value in case.items())
    sentence = f"The composite likelihood ratio test of {claim} in {fit.label} gives {_p_text(p_value)}."
    return Evidence("likelihood ratio", p_value, p_value < LEVEL, sentence)


def _max_stable_case(fit: Fit) -> dict[str, float]:
    """The values of free parameters that make the model max-stable; nothing, if there are none."""
    domains = fit.model.domains
    limits = {name: at for name, domain in domains.items() if (at := domain.max_stable_at) is not None}
    reached = [
        domains[name].contains(at) if name in fit.free else fit.model.all_params[name] == at
        for name, at in limits.items()
    ]
    return {name: at for name, at in limits.items() if name in fit.free} if all(reached) else {}


def _is_case_of(other: Fit, fit: Fit, case: dict[str, float]) -> bool:
    def held(one: Fit) -> dict[str, float]:
        return {name: float(value) for name, value in one.model.all_params.items() if name not in one.free}

    return other.model.structure == fit.model.structure and held(other) == held(fit) | case


def _criterion(block: Block, jobs: list[Job]) -> Evidence:
    fits = ranked(jobs)
    stable, other = (next((fit for fit in fits if is_max_stable(fit) == kind), None) for kind in (True, False))
    if stable is None or other is None:
        raise InputError("It needs converged fits of a max-stable model, such as extremal_t, and of another.")
    lead = stable.clic_star - other.clic_star
    sentence = (
        f"The best max-stable model, {stable.label}, has a CLIC* {abs(lead):,.1f} {'above' if lead > 0 else 'below'} "
        f"that of the best other model, {other.label}."
    )
    return Evidence("CLIC*", lead, lead > CLEAR_DIFFERENCE, sentence)


def _test(block: Block, jobs: list[Job]) -> Evidence:
    config = jobs[0].config
    if config.lags_for(block.name) != 0:
        raise InputError("It needs independent maxima, and these are taken as serially dependent.")
    if block.u.size > _MOST_TESTED_VALUES:
        raise InputError(f"The report runs it on up to {_MOST_TESTED_VALUES:,} values; call max_stability_test.")
    missing = "drop" if 2 * len(block.u.dropna()) >= max(len(block.u), 2 * FEW_REPLICATES) else "ignore"
    test = max_stability_test(block.u, resamples=_RESAMPLES, seed=config.seed, missing=missing)
    sentence = (
        f"The model-free Kolmogorov-Smirnov test of the maximum over all sites gives {_p_text(test.p_value)} "
        f"({test.n} rows, {test.resamples} resamples)."
    )
    return Evidence("Kolmogorov-Smirnov", test.p_value, test.p_value < LEVEL, sentence)


def _p_text(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
