"""Censoring a fit's data where they pile up at a site's lowest value, or lie below a threshold."""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.base import Likelihood
from maxid_jax.inference.observations import Observations
from maxid_jax.margins.piles.detection import pile_note
from maxid_jax.notes import Note


def censored_at(data: Observations, piles: Floats, likelihood: type[Likelihood]) -> tuple[Observations, list[Note]]:
    """The data with each site censored at its pile, unless it is censored higher up already; and what to say of it."""
    binding = np.where(piles >= data.levels, piles, 0.0)
    if not binding.any():
        return data, []
    if not likelihood.censors:
        text = (
            f"The data pile up at the lowest value of {np.count_nonzero(binding)} sites, and the {likelihood.name} "
            "likelihood cannot censor them, so the estimates are biased. Use {likelihood}."
        )
        return data, [Note("uncensored_pile", text, likelihood="pairwise")]
    return data.with_censor(np.maximum(data.levels, piles)), list(pile_note(binding, data.sites.labels))
