"""Learning a deformed map from the correlations of normal scores, if it predicts those of held-out rows better.

Coasts, mountains and prevailing winds make some neighbours more alike than others. Each pair's correlation is turned
into the distance at which it is usual, and the sites are moved to fit those distances.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import ndtri

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood, separations_and_covariates
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.risk.surroundings import Surroundings
from maxid_jax.selection.scoring import stretches_of
from maxid_jax.spatial.deformation import Deformation
from maxid_jax.spatial.sites import Sites

FEWEST_SITES, MOST_SITES = 5, 1000
FOLDS = 3

# A pair's own correlation is blended with so many rows' worth of the usual one. Held-out rows choose among these.
_PRIOR_ROWS = (15, 60, 240)
# The map must gain so many standard errors on plain distance.
_CLEAR_GAIN = 2.0
# No pair asks for more than this many times its distance, or less than this part of it.
_MOST_STRETCH = 3.0
_STEPS = 60
# The record is split in two so many times, and each half gives a map.
_HALVINGS = 4
# The work grows as the square of the sites. Beyond so many, the steps are a third and the splits half as many.
_MANY_SITES = 500
_HIGHEST, _FEWEST_SHARED = 0.9999, 5
_MOST_PAIRS_IN_A_FIT = 5000


class Maps(NamedTuple):
    whole: Deformation
    # From halves of the record. They vary about `whole` as it does about the truth (McCarthy, 1969).
    of_halves: list[Deformation]


class _Decay(NamedTuple):
    """The usual correlation at distance h: far + (near - far) exp{-(h/range)^power}."""

    range: float
    power: float
    near: float
    far: float

    @classmethod
    def fitted(cls, distance: Floats, z: Floats, weight: Floats) -> "_Decay":
        """To Fisher's z, by least squares. Of many pairs, a sample in proportion to their weights will do."""
        if len(distance) > _MOST_PAIRS_IN_A_FIT:
            order = np.argsort(distance, kind="stable")
            marks = (np.arange(_MOST_PAIRS_IN_A_FIT) + 0.5) / _MOST_PAIRS_IN_A_FIT * weight.sum()
            chosen = order[np.searchsorted(np.cumsum(weight[order]), marks)]
            distance, z, weight = distance[chosen], z[chosen], np.ones(len(chosen))
        typical, root = float(np.median(distance)), np.sqrt(weight / weight.sum())

        def decay(x: Floats) -> "_Decay":
            return cls(typical * np.exp(-x[0] / x[1]), x[1], x[2], x[2] * x[3])

        limits = [-10, 0.1, 0.05, 0], [6, 2, 1, 0.95]
        found = least_squares(lambda x: root * (decay(x).z(distance) - z), [0, 1, 0.95, 0.05], bounds=limits, ftol=1e-3)
        return decay(found.x)

    def z(self, distance: Floats) -> Floats:
        fading = np.exp(-((distance / self.range) ** self.power))
        return np.arctanh(np.minimum(self.far + (self.near - self.far) * fading, _HIGHEST))

    def distance(self, z: Floats) -> Floats:
        fading = np.clip((np.tanh(z) - self.far) / (self.near - self.far), 1e-300, 1)
        return self.range * np.abs(np.log(fading)) ** (1 / self.power)


class _Correlations:
    """Of all pairs, in the order of `pdist`."""

    def __init__(self, scores: Floats, coords: Floats, nearness: Floats, decay: _Decay | None = None) -> None:
        found, rows = _correlations(scores)
        self.coords, self.distance, self.nearness = coords, pdist(coords), nearness
        self.z = np.arctanh(np.clip(np.nan_to_num(found), -_HIGHEST, _HIGHEST))
        self.rows = np.where(np.isnan(found), 1e-9, rows - 3)
        self.decay = decay or self.decay_among(coords)

    def decay_among(self, coords: Floats) -> _Decay:
        return _Decay.fitted(pdist(coords), self.z, self.nearness * self.rows)

    def images(self, prior_rows: float) -> Floats:
        distance, usual = self.distance, self.decay.z(self.distance)
        wanted = self.decay.distance(usual + (self.z - usual) * self.rows / (self.rows + prior_rows))
        wanted = np.clip(wanted, distance / _MOST_STRETCH, distance * _MOST_STRETCH)
        # A distance matters as far as the correlation changes with it; the floor keeps distant parts in place.
        sensitivity = (usual - self.decay.z(1.01 * distance)) ** 2 + 1e-30
        weight = self.nearness * (self.rows + prior_rows)
        weight *= (sensitivity / np.average(sensitivity, weights=weight) + 0.05) / (distance * wanted)
        return _scaled(self.coords, wanted, weight / weight.mean())


def _scaled(coords: Floats, wanted: Floats, weight: Floats) -> Floats:
    """Points near `coords` whose distances are near those wanted, by de Leeuw's (1977) majorisation."""
    weights, centre = squareform(weight), coords.mean(axis=0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + weight.mean())
    points, targets, least = coords - centre, squareform(weight * wanted), 1e-9 * wanted.min()
    for _ in range(_STEPS if len(coords) <= _MANY_SITES else _STEPS // 3):
        pulls = cdist(points, points)
        np.divide(targets, np.maximum(pulls, least, out=pulls), out=pulls)
        points = inverse @ (pulls.sum(axis=1, keepdims=True) * points - pulls @ points)
    return points + centre


def learn_maps(u: Floats, sites: Sites) -> Maps | None:
    """None unless a map clearly beats plain distance."""
    distance = pdist(sites.coords) if FEWEST_SITES <= len(sites) <= MOST_SITES else np.zeros(1)
    if distance.min() <= 1e-7 * distance.max():
        return None
    # As among the fitted pairs, a site's pair with its k-th neighbour has the weight 1/k.
    ranks = pd.DataFrame(squareform(distance)).rank(axis=1).to_numpy()
    nearness = 1 / np.maximum(ranks - 1, 1)
    nearness = squareform(nearness + nearness.T, checks=False)
    scores, stretches = _normal_scores(u), stretches_of(len(u))
    folds = stretches % FOLDS
    losses = np.zeros((1 + len(_PRIOR_ROWS), stretches.max() + 1))
    for fold in range(FOLDS):
        known = _Correlations(_normal_scores(u[folds != fold]), sites.coords, nearness)
        images = [known.images(prior_rows) for prior_rows in _PRIOR_ROWS]
        predicted = [known.decay_among(coords).z(pdist(coords)) for coords in (sites.coords, *images)]
        factors = np.array([_loss_factors(z, nearness) for z in predicted])
        for stretch in np.unique(stretches[folds == fold]):
            losses[:, stretch] = factors @ _pair_sums(scores[stretches == stretch])
    best = int(losses[1:].sum(axis=1).argmin())
    gains = losses[0] - losses[1 + best]
    if not gains.sum() > _CLEAR_GAIN * np.sqrt(len(gains)) * gains.std(ddof=1):
        return None
    whole = _Correlations(scores, sites.coords, nearness)
    found = [whole.images(_PRIOR_ROWS[best])]
    for split in range(_HALVINGS if len(sites) <= _MANY_SITES else _HALVINGS // 2):
        # Of each two stretches that follow one another, one goes to each half.
        first = stretches % 2 == np.random.default_rng(split).integers(2, size=len(u))[stretches // 2]
        for half in (first, ~first):
            found.append(_Correlations(scores[half], sites.coords, nearness, whole.decay).images(_PRIOR_ROWS[best] / 2))
    maps = [Deformation(sites.coords, one, sites.lonlat is not None) for one in found]
    return Maps(maps[0], maps[1:])


def on_map(model: Model, deformation: Deformation) -> Model:
    return model._with_dependence(deformation.applied_to(model.dependence))


def refitted_on(maps: Sequence[Deformation], fit: Fit) -> tuple[Model, ...]:
    """The fit's model on each of these maps, with its parameters moved by one Newton step to suit that map."""
    if not maps:
        return ()
    around, (regular, bread) = Surroundings(fit), fit.inverse_sensitivity()
    likelihood, models = PairwiseLikelihood(fit.model, fit.data), []
    for deformation in maps:
        separations = separations_and_covariates(on_map(fit.model, deformation), fit.data)[0]
        scores = likelihood.changed(separations=separations).totals(fit.model.vector(), 1, fit.places).scores
        step = around.jacobian[:, regular] @ bread @ scores.sum(axis=0)[fit.places][regular] / fit.n_replicates
        # A step of more than one unit, along a flat direction, is beyond the quadratic's reach.
        models.append(on_map(around.model_at(step / max(np.abs(step).max(initial=0.0), 1.0)), deformation))
    return tuple(models)


def _normal_scores(u: Floats) -> Floats:
    """Standardised, since a pile of zeros shrinks them."""
    table = pd.DataFrame(u)
    scores = pd.DataFrame(ndtri((table.rank() / (table.count() + 1)).to_numpy()))
    return ((scores - scores.mean()) / scores.std(ddof=0).clip(lower=1e-9)).to_numpy()


def _correlations(scores: Floats) -> tuple[Floats, Floats]:
    """Each pair's over the rows that both sites have, or NaN, and their number. That of pandas is far slower."""
    present, values = np.isfinite(scores).astype(float), np.nan_to_num(scores)
    rows, sums = present.T @ present, values.T @ present
    spread = rows * ((values**2).T @ present) - sums**2
    spread = np.where((rows >= _FEWEST_SHARED) & (spread > 1e-9 * rows**2), spread, np.nan)
    found = (rows * (values.T @ values) - sums * sums.T) / np.sqrt(spread * spread.T)
    return squareform(found, checks=False), squareform(rows, checks=False)


def _pair_sums(scores: Floats) -> Floats:
    """For all pairs in turn the number of common rows, then the sums of squares, then the sums of products."""
    present, values = np.isfinite(scores).astype(float), np.nan_to_num(scores)
    squares = (values**2).T @ present
    parts = (present.T @ present, squares + squares.T, values.T @ values)
    return np.concatenate([squareform(part, checks=False) for part in parts])


def _loss_factors(z: Floats, weight: Floats) -> Floats:
    """Their product with `_pair_sums` is minus twice the weighted pairwise Gaussian log-likelihood."""
    rho = np.tanh(z)
    return (weight * np.array([np.log1p(-(rho**2)), 1 / (1 - rho**2), -2 * rho / (1 - rho**2)])).ravel()
