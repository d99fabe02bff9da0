"""The verdict on max-stability for the fits of one block size, with the figures that its table lists beside it."""

from dataclasses import replace

import pandas as pd

from maxid_jax.analysis.output.notes import Notes
from maxid_jax.errors import InputError
from maxid_jax.hypotheses.max_stability import StabilityEvidence, max_stability_test, stability_verdict
from maxid_jax.hypotheses.max_stability import Verdict as Verdict
from maxid_jax.hypotheses.max_stability import is_max_stable as is_max_stable
from maxid_jax.inference.result import Fit
from maxid_jax.selection.result import Selection
from maxid_jax.workflows.blocks import BlockData
from maxid_jax.workflows.fits import Job

CLEAR_DIFFERENCE = 10.0  # in CLIC*, as for AIC
_RESAMPLES = 199


def ranked(jobs: list[Job]) -> list[Fit]:
    """The fits that converged, the best first."""
    fits = [job.fit for job in jobs if job.fit is not None and job.fit.converged and pd.notna(job.fit.clic_star)]
    return sorted(fits, key=lambda fit: fit.clic_star)


def judge(block: BlockData, jobs: list[Job], notes: Notes) -> Verdict:
    """One test decides. The lead in CLIC* and the model-free test are listed too, where they can be had."""
    fits, seed = [job.fit for job in jobs if job.fit is not None], jobs[0].config.seed
    verdict = Verdict("Max-stability was not tested.", [], [])
    with notes.optional(f"{block.title}: The test of max-stability"):
        verdict = stability_verdict(fits, seed)
    beside = _criterion(ranked(jobs))
    if verdict.evidence and verdict.evidence[0].test == "score":
        try:
            test = max_stability_test(fits, method="model_free", resamples=_RESAMPLES, seed=seed, missing="ignore")
            beside.append(StabilityEvidence.of(test))
        except InputError as reason:
            verdict = replace(verdict, caveats=[*verdict.caveats, f"There is no model-free test. {reason}"])
    return replace(verdict, evidence=[*verdict.evidence, *beside])


def beside_the_weights(verdict: Verdict, choice: Selection) -> Verdict:
    """With a sentence on what the test means for the joint risk, whose weights rest on other evidence."""
    if not verdict.evidence:
        return verdict
    weight, rejected = sum(one.weight for one in choice.members if is_max_stable(one.fit)), verdict.evidence[0].against
    text = f"Max-stable models have {weight:.0%} of the weight in the joint risk"
    if rejected and weight > 0:
        text += ", as the weights rest mainly on the highest values, which do not rule them out"
    elif not rejected and weight < 0.5:
        text += ", as other models describe the joint exceedances at least as well"
    return replace(verdict, caveats=[*verdict.caveats, f"{text}."])


def _criterion(fits: list[Fit]) -> list[StabilityEvidence]:
    """The lead in CLIC* of the best model that is not max-stable."""
    stable, other = (next((fit for fit in fits if is_max_stable(fit) == kind), None) for kind in (True, False))
    if stable is None or other is None:
        return []
    lead = stable.clic_star - other.clic_star
    sentence = (
        f"The best max-stable model, {stable.label}, has a CLIC* {abs(lead):,.1f} {'above' if lead > 0 else 'below'} "
        f"that of the best other model, {other.label}."
    )
    return [StabilityEvidence("CLIC*", lead, lead > CLEAR_DIFFERENCE, sentence)]
