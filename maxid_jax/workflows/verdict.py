"""A plain verdict on max-stability, from the fits of one block size."""

import math
from dataclasses import dataclass

import pandas as pd

from maxid_jax.diagnostics.max_stability import max_stability_test
from maxid_jax.errors import InputError
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit
from maxid_jax.margins.ranks import rank_transform
from maxid_jax.workflows.blocks import FEW_REPLICATES, BlockData, central_sites, pair_options, with_complete_rows
from maxid_jax.workflows.fits import Job
from maxid_jax.workflows.output.notes import Notes
from maxid_jax.workflows.score_test import score_test

LEVEL = 0.05
CLEAR_DIFFERENCE = 10.0  # in CLIC*, as for AIC
_RESAMPLES = 199
_MOST_TESTED_VALUES = 100_000
_MOST_SCORED_ROWS = 400
_FEWEST_THINNED = 150
_FEW_TERMS = 10_000


@dataclass(frozen=True)
class StabilityEvidence:
    """`value` is a p-value, or for CLIC* the lead of the best model that is not max-stable."""

    test: str
    value: float
    against: bool
    sentence: str


@dataclass(frozen=True)
class Verdict:
    headline: str
    evidence: list[StabilityEvidence]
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


def judge(block: BlockData, jobs: list[Job], notes: Notes) -> Verdict:
    evidence: list[StabilityEvidence] = []
    caveats: list[str] = []
    for name, weigh in (
        ("score test", _score_test),
        ("comparison by CLIC*", _criterion),
        ("model-free test", _test),
    ):
        with notes.optional(f"The {name}"):
            try:
                evidence.append(weigh(block, jobs))
            except InputError as reason:
                caveats.append(f"There is no {name}. {reason}")
    if len(block.u) < FEW_REPLICATES:
        caveats.append(f"With only {len(block.u)} rows, the tests and CLIC* are rough.")
    if block.margins is not None and not block.margins.converged:
        caveats.append("The fit of the margins failed at some sites, and every result here rests on it.")
    return Verdict(headline(evidence), evidence, caveats)


def headline(evidence: list[StabilityEvidence]) -> str:
    """The score test decides, or else the model-free test. CLIC* is no test, and can only raise doubt."""
    tests = [one for one in evidence if one.test != "CLIC*"]
    if tests and tests[0].against:
        return "Max-stability is rejected."
    if any(one.against for one in evidence):
        return "Max-stability is in doubt."
    return "Max-stability is not rejected." if tests else "Max-stability was not tested."


def _lags(block: BlockData, jobs: list[Job]) -> int:
    """A short record often shows serial dependence by chance, and thinning it would leave nothing to test."""
    believed = jobs[0].config.is_clustered(block.name) or len(block.u) >= _FEWEST_THINNED
    return max((job.fit.lags for job in jobs if job.fit is not None), default=0) if believed else 0


def _score_test(block: BlockData, jobs: list[Job]) -> StabilityEvidence:
    """Within the most flexible model that has a max-stable case, which is not chosen by how well it fits."""
    config = jobs[0].config
    cases = [(fit, case) for job in jobs if (fit := job.fit) is not None and (case := _max_stable_case(fit))]
    if not cases:
        raise InputError("It needs a model with the parameter beta, such as general or extremal_t.")
    step = max(_lags(block, jobs) + 1, math.ceil(len(block.u) / _MOST_SCORED_ROWS))
    rows = block.u[central_sites(block)].iloc[::step]
    ranks = rank_transform(rows.loc[:, rows.nunique() > 1].dropna(how="all"))
    data = Observations.of(ranks, block.data.sites, **pair_options(config))
    for fit, case in sorted(cases, key=lambda pair: (-len(set(pair[0].free) - set(pair[1])), len(pair[1]))):
        fixed = {name: value for name, value in (fit.fixed | case).items() if name in fit.params}
        if (null := fit_observations(fit.model, data, fixed=fixed)).converged:
            break
    else:
        raise InputError("No max-stable fit to the ranks converged.")
    name, resamples = next(iter(case)), 99 if null.n_terms <= _FEW_TERMS else 39
    p_value = score_test(null, name, resamples=resamples, seed=config.seed)
    used = f"{len(ranks)} rows{f' (one in {step})' * (step > 1)} at {ranks.shape[1]} sites"
    sentence = (
        f"The score test of {name} = {case[name]:g} in {fit.label}, on {used}, gives {_p_text(p_value, resamples)}."
    )
    return StabilityEvidence("score", p_value, p_value <= LEVEL, sentence)


def _max_stable_case(fit: Fit) -> dict[str, float]:
    """The values at which the model's family is max-stable; nothing, if the model cannot take them."""
    domains, pinned = fit.model.domains, dict(fit.model.pinned)
    limits = {name: at for name, domain in domains.items() if (at := domain.max_stable_at) is not None}
    return (
        limits if all(domains[name].contains(at) and pinned.get(name, at) == at for name, at in limits.items()) else {}
    )


def _criterion(block: BlockData, jobs: list[Job]) -> StabilityEvidence:
    fits = ranked(jobs)
    stable, other = (next((fit for fit in fits if is_max_stable(fit) == kind), None) for kind in (True, False))
    if stable is None or other is None:
        raise InputError("It needs converged fits of a max-stable model, such as extremal_t, and of another.")
    lead = stable.clic_star - other.clic_star
    sentence = (
        f"The best max-stable model, {stable.label}, has a CLIC* {abs(lead):,.1f} {'above' if lead > 0 else 'below'} "
        f"that of the best other model, {other.label}."
    )
    return StabilityEvidence("CLIC*", lead, lead > CLEAR_DIFFERENCE, sentence)


def _test(block: BlockData, jobs: list[Job]) -> StabilityEvidence:
    config = jobs[0].config
    if _lags(block, jobs):
        raise InputError("It needs independent rows, and these are taken as serially dependent.")
    if (group := with_complete_rows(block.u)) is None:
        raise InputError(f"It needs {FEW_REPLICATES} rows without gaps.")
    if group.dropna().size > _MOST_TESTED_VALUES:
        raise InputError(f"The report runs it on up to {_MOST_TESTED_VALUES:,} values; call max_stability_test.")
    test = max_stability_test(group, resamples=_RESAMPLES, seed=config.seed)
    sentence = (
        f"The model-free Kolmogorov-Smirnov test, on {test.n} complete rows at {group.shape[1]} sites, "
        f"gives {_p_text(test.p_value, _RESAMPLES)}."
    )
    return StabilityEvidence("Kolmogorov-Smirnov", test.p_value, test.p_value <= LEVEL, sentence)


def _p_text(p_value: float, resamples: int) -> str:
    return f"p = {p_value:.2g}" + f", the least that {resamples} resamples can give" * (p_value < 1.5 / (1 + resamples))
