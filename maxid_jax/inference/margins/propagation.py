"""Standard errors that include the uncertainty of the margins.

A replicate moves the estimate directly, by its score, and by way of the margins. The sandwich of the sum of the two is
the dependence's block of the sandwich over both steps (Joe, 2005; for ranks, Genest, Ghoudi and Rivest, 1995).
"""

from dataclasses import replace

from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.catalogue import likelihood_named
from maxid_jax.inference.margins.scores import margin_scores
from maxid_jax.inference.result import Fit, MarginShare
from maxid_jax.inference.sandwich import automatic_lags, variability
from maxid_jax.inference.search.convergence import serial_cautions
from maxid_jax.notes import Note


def propagate_margins(fit: Fit, *, choose_lags: bool = False) -> Fit:
    """The fit with errors that include those of its data's margins; as it is, if they do already.

    Values that were given as uniform count as ranks, and so do margins whose influence cannot be had.
    """
    if fit.margin_share is not None:
        return fit
    source, notes = fit.data.source, [note for note in fit.notes if note.kind != "serial_dependence"]
    exact = source.margins is not None and not isinstance(source.influence, InputError)
    likelihood = likelihood_named(fit.likelihood)(fit.model, fit.data)
    added = margin_scores(likelihood, fit.model.vector(), fit.places, "given" if exact else "ranks")
    lags = max(fit.lags, automatic_lags(fit.scores + added)) if choose_lags else fit.lags
    notes += serial_cautions(fit.scores + added, lags) or serial_cautions(fit.scores, lags)
    if source.margins is not None and not exact:
        text = (
            "The standard errors allow for the margins as if the data were ranks, which is approximate, and risk "
            "intervals on the data's scale take the margins as known. Their exact share cannot be had: "
        )
        notes.append(Note("margins_as_ranks", f"{text}{source.influence}"))
    share = MarginShare(source.margins, source.maxima, as_ranks=not exact, scores=added)
    return replace(fit, K=variability(fit.scores, lags), lags=lags, notes=tuple(notes), margin_share=share)
