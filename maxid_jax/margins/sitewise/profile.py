"""Profile-likelihood intervals for return levels, at every site at once.

An end is the most extreme level among the parameters whose log-likelihood is within a given drop of its maximum.
A logarithmic barrier keeps Newton's method inside that region, and is then let fade.
"""

from dataclasses import dataclass, replace

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.margins.newton import maximise
from maxid_jax.margins.sitewise.search import SiteLikelihoods, Standardised

# The last leaves an end short by about that many standard errors.
_BARRIERS = (1.0, 0.2, 0.03, 3e-3, 3e-4, 3e-5)


@dataclass(frozen=True)
class _Ends:
    """Maximise asinh((level - centre) / unit) + barrier * log(loglik - floor). A negative unit seeks the lower end."""

    likelihoods: SiteLikelihoods
    site: Indices
    y: Floats
    centre: Floats
    unit: Floats
    floor: Floats
    barrier: float = 1.0

    def _shift_and_room(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        shift = (self.likelihoods.law.unreduced(self.y[which], params) - self.centre[which]) / self.unit[which]
        return shift, self.likelihoods.value(params, self.site[which]) - self.floor[which]

    def value(self, params: Floats, which: Indices) -> Floats:
        shift, room = self._shift_and_room(params, which)
        with np.errstate(divide="ignore"):
            return np.arcsinh(shift) + self.barrier * np.log(np.maximum(room, 0.0))

    def slopes(self, params: Floats, which: Indices) -> tuple[Floats, Floats]:
        shift, room = (part[:, None] for part in self._shift_and_room(params, which))
        score, information = self.likelihoods.slopes(params, self.site[which])
        y, per_unit = self.y[which], 1 / (self.unit[which, None] * np.hypot(1, shift))
        gradient = self.likelihoods.law.unreduced_gradient
        rise = gradient(y, params) * per_unit
        # The level's curvature only steers the steps, so differences will do.
        nudged = [gradient(y, params + nudge) * per_unit for nudge in 1e-6 * np.eye(params.shape[1])]
        bend = (np.stack(nudged, axis=1) - rise[:, None]) / 1e-6
        bend -= _outer(rise) * (shift / np.hypot(1, shift))[..., None]
        wall = information / room[..., None] + _outer(score / room)
        return rise + self.barrier * score / room, self.barrier * wall - bend

    def is_lost(self, params: Floats) -> Flags:
        return self.likelihoods.is_lost(params)


def profile_ends(scaled: Standardised, estimates: Floats, y: Floats, errors: Floats, drop: float) -> Floats:
    """Lower and upper ends (sites, levels, 2) for the reduced levels `y`, whose standard errors are `errors`."""
    likelihoods, level_at = scaled.likelihoods, scaled.likelihoods.law.unreduced
    site, level, side = (axis.ravel() for axis in np.indices((len(estimates), len(y), 2)))
    params = ((estimates - scaled.restore(0.0)) / scaled.unit)[site]
    unit = (2 * side - 1) * (errors / scaled.spread)[site, level]
    ends = _Ends(likelihoods, site, y[level], level_at(y[level], params), unit, likelihoods.value(params, site) - drop)
    for barrier in _BARRIERS:
        params, _, found = maximise(replace(ends, barrier=barrier), params, np.arange(len(site)))
    levels = np.where(found, level_at(y[level], params), np.nan).reshape(len(estimates), len(y), 2)
    return scaled.centre[..., None] + scaled.spread[..., None] * levels


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
