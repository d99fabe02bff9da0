"""A test of max-stability within a model that allows for estimated margins.

Tests that take estimated margins as known reject far too often. This one ranks the data, and sets the likelihood's
slope away from max-stability against its values in ranked samples from the max-stable fit.
"""

import jax
import numpy as np

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.result import Fit


def score_test(null: Fit, parameter: str, *, resamples: int, seed: int) -> float:
    """The p-value of a max-stable fit to ranks, against larger values of `parameter`, which it holds fixed."""
    ranks = null.data.u
    shape = (resamples, *ranks.shape)
    samples = np.asarray(mx.simulate(jax.random.key(seed), null.model, null.sites, n=resamples * len(ranks)))
    simulated = np.array([_slope(null, parameter, ranked_like(sample, ranks)) for sample in samples.reshape(shape)])
    # A sample without a finite slope counts against rejecting.
    return float((1 + np.sum(~(simulated < _slope(null, parameter, ranks)))) / (1 + resamples))


def ranked_like(sample: Floats, ranks: Floats) -> Floats:
    """Each site's own values, with their ties and gaps, put in the sample's order."""
    order = np.argsort(np.where(np.isnan(ranks), np.inf, sample), axis=0)
    return np.take_along_axis(np.sort(ranks, axis=0), np.argsort(order, axis=0), axis=0)


def _slope(null: Fit, parameter: str, u: Floats) -> float:
    """The standardised score, less the part that a refit of the other parameters would take up."""
    values = null.model.all_params
    sums = PairwiseLikelihood(null.model, null.data.with_values(u)).sums(np.array(list(values.values())), 1)
    places = [list(values).index(name) for name in (parameter, *null.free) if name not in null.at_boundary]
    size = np.sqrt(np.diag(sums.outer)[places])
    information, scores = sums.outer[np.ix_(places, places)] / np.outer(size, size), sums.scores[:, places] / size
    if not np.isfinite(information).all():
        return np.nan
    taken = np.linalg.lstsq(information[1:, 1:], information[0, 1:])[0]
    own = scores[:, 0] - scores[:, 1:] @ taken
    return float(own.sum() / np.sqrt(own @ own))
