"""Sharing the simulated years among draws of the model, and moving the margins with each draw."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note
from maxid_jax.risk.draws import Draw, draws_from
from maxid_jax.simulation.sources import ModelSet

# A draw of the dependence needs some hundred years to show its effect through their noise, and a dozen draws give a
# spread. Draws of the margins need no years of their own, since they move the values of the same events.
_YEARS_OF_A_DRAW, _FEWEST_SIMULATED = 250, 12


class Share(NamedTuple):
    draw: int
    years: range


def joint_draws(models: ModelSet, count: int, seed: int) -> tuple[list[Draw], list[Note]]:
    """Equally likely draws of the member, its parameters and the margins; and what they leave out."""
    if count and (models.fit is not None or models.samples is not None):
        try:
            return draws_from(models, count, seed, with_margins=True), []
        except InputError as error:
            reason = str(error)
    else:
        reason = "A model has no uncertainty of its own."
    members = np.repeat(np.arange(len(models.members)), models.shared_out(count or 1000)).tolist()
    note = Note("exact_dependence", f"{reason} Intervals take the dependence as exact.")
    return [Draw(models.members[member].model, None, member) for member in members], [note] * bool(count)


def shares_of(draws: list[Draw], years: int, seed: list[int], *, vary: bool) -> list[Share]:
    """Stretches of years in a random order. The members get years as they get draws, which is by their weights."""
    members, rng = np.array([draw.member for draw in draws]), np.random.default_rng(seed)
    ends = np.floor(years * np.cumsum([0, *np.bincount(members)]) / len(draws) + rng.random()).astype(int)
    wanted = max(years // _YEARS_OF_A_DRAW, _FEWEST_SIMULATED) if vary else 1
    found: list[tuple[int, int]] = []
    for member, own_years in enumerate(np.diff(ends).tolist()):
        if own_years:
            own = np.flatnonzero(members == member)
            own = own[: min(max(round(wanted * len(own) / len(draws)), 1), own_years)]
            found += zip(own.tolist(), np.diff(np.arange(len(own) + 1) * own_years // len(own)).tolist(), strict=True)
    found = [found[at] for at in rng.permutation(len(found))]
    firsts = pairwise(np.cumsum([1, *(length for _, length in found)]).tolist())
    return [Share(draw, range(*span)) for (draw, _), span in zip(found, firsts, strict=True)]


def margin_steps(margins: Margins, draws: list[Draw], seed: int) -> Floats:
    """Each draw's error in the coefficients: jointly with the dependence if the fit knows how, and else apart."""
    if any(draw.margins is None for draw in draws):
        return margins.coefficient_steps(len(draws), seed)
    return np.array([draw.margins.coefficients - margins.coefficients for draw in draws if draw.margins])
