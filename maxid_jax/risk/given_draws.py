"""A joint probability under each of a list of draws: those of a bootstrap, a posterior or the user."""

import warnings

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import MaxidWarning
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Report
from maxid_jax.risk.draws import Draw, warn_of_exact_margins, warn_of_few_draws
from maxid_jax.risk.joint_law import JointLaw
from maxid_jax.risk.points import Effort
from maxid_jax.risk.probabilities import threads_for
from maxid_jax.risk.subject import Subject

# Draws share their points, so their numerical errors hardly widen an interval.
_TOLERANCE, _POINTS, _DOUBTFUL = 1e-2, 1 << 14, 0.1
_DATES = 6


def integrated_draws(
    subject: Subject, k: int, effort: Effort, draws: list[Draw], confidence: float, report: Report
) -> tuple[Floats, Floats]:
    """The chances at the source's estimates, and those of the draws by cases, all on the same points."""
    # Each site needs points of its own.
    points = effort.max_points or max(_POINTS, 128 * len(subject.sites))
    rough, central = Effort(max(effort.tolerance, _TOLERANCE), points, effort.seed), subject.exponents()
    members = subject.models.members
    found = np.empty((len(members) + len(draws), len(subject), 2))
    with warnings.catch_warnings(), threads_for(subject.sites):
        warnings.simplefilter("ignore", MaxidWarning)
        for done, (model, margins, _) in enumerate([*(Draw(member.model) for member in members), *draws]):
            levels = central if margins is None or not subject.levels.absolute else subject.exponents(margins)
            levels = levels[:, :: -(-levels.shape[1] // _DATES)]
            for cases, then in subject.by_time(model):
                law = JointLaw(then, subject.sites, rough)
                found[done, cases] = [np.mean([law.exceedance(e, k) for e in dates], axis=0) for dates in levels[cases]]
            report(done + 1, len(found))
    values, errors = found[len(members) :].transpose(2, 0, 1)
    warn_of_few_draws(len(draws), confidence)
    if inaccurate := (~(errors <= _DOUBTFUL * values)).any(axis=1).sum():
        warn(Note("too_rare", f"For {inaccurate} of {len(draws)} draws the event was too rare to compute accurately."))
    if subject.levels.absolute and draws[0].margins is None:
        warn_of_exact_margins()
    return np.array([member.weight for member in members]) @ found[: len(members), :, 0], values
