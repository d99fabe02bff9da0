"""Storms R·W by falling amplitude R, until those to come can hardly matter.

Given the maxima Z so far, the mean number of later storms that beat one site is the integral of P(W > Z/R) over the
later R. Its mean over the sites bounds the share of values that stopping leaves too low.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from maxid_jax.arrays import Floats
from maxid_jax.models.joint.radii import Radii
from maxid_jax.simulation.fields.covariance import GaussianFields
from maxid_jax.simulation.fields.storms import StormScale

# With no more storms than this on average, all are drawn.
_FEW_STORMS = 50
_ROUND = 8
_TIMES = np.concatenate([np.geomspace(1e-2, 1e7, 500), np.geomspace(1.5e7, 1e100, 400)])
_LARGEST_LOG = 600.0


@dataclass(frozen=True)
class ByAmplitude:
    """Heights are z if the storms are finitely many, and else log z."""

    radii: Radii
    mass: float
    error: float  # the bound on the share of values that are too low
    cost: float  # storms for a replicate, roughly
    times: Floats
    levels: Floats  # z, rising
    beaten: Floats  # the bound for one site, by the time reached and by how many of the levels are below its z

    @classmethod
    def of(cls, radii: Radii | None, scale: StormScale, mass: float, tolerance: float) -> "ByAmplitude | None":
        times = np.append(_TIMES[mass > _TIMES], min(mass, 2 * _TIMES[-1]))
        if radii is None or (log_r := radii.log_amplitudes(np.append(1e-14, times[:-1]))) is None:
            return None
        if mass <= _FEW_STORMS:
            return cls(radii, mass, 0.0, mass, times, times, times)
        if not (abs(log_r[0]) < _LARGEST_LOG and np.isfinite(log_r).all()):
            return None
        x = np.geomspace(min(40.0, mass / 2.5), 1e-3, 128)
        z = scale.height(x) if np.isfinite(mass) else np.exp(scale.height(x))
        # Each step of the sum takes its largest R, and each site the level below it, so both err on the safe side.
        chances = ndtr(-np.exp(np.minimum(np.log(z) - log_r[1:, None], 5.0)))
        beaten = np.minimum(np.cumsum((np.diff(times)[:, None] * chances)[::-1], axis=0)[::-1], 1.0)
        beaten = np.pad(np.pad(beaten, ((1, 0), (1, 0)), constant_values=1.0), ((0, 1), (0, 0)))
        enough = beaten[1:] @ np.diff(np.exp(-x), prepend=0.0, append=1.0) <= tolerance
        return cls(radii, mass, tolerance, float(times[enough.argmax()]), times, z, beaten)

    def heights(
        self, fields: GaussianFields, streams: Sequence[Generator], first: Floats, floor: Floats, limits: Floats
    ) -> Floats:
        """`first` is the time of each replicate's first storm; the others follow at rate 1."""
        finite = np.isfinite(self.mass)
        maxima, limits = (floor.copy(), limits) if finite else (np.exp(floor), np.exp(limits))
        time, going = first.copy(), np.flatnonzero(first < self.mass).tolist()
        while going:
            waits = np.array([streams[row].standard_exponential(_ROUND) for row in going])
            times = time[going][:, None] + np.cumsum(waits, axis=1) - waits
            time[going] = times[:, -1] + waits[:, -1]
            counts, amplitudes = (times < self.mass).sum(axis=1), self.amplitudes(times)
            drawn = np.split(fields.draw_each([streams[row] for row in going], counts.tolist()), np.cumsum(counts))
            for row, sizes, storms in zip(going, amplitudes, drawn, strict=False):
                storms = sizes[: len(storms), None] * storms
                if len(limits):
                    storms = storms[(storms[:, : len(limits)] < limits).all(axis=1)]
                np.maximum(maxima[row], storms.max(axis=0, initial=-np.inf), out=maxima[row])
            going = [row for row in going if self._unfinished(maxima[row], time[row])]
        with np.errstate(divide="ignore"):
            return maxima if finite else np.log(maxima)

    def amplitudes(self, times: Floats) -> Floats:
        return np.exp(np.asarray(self.radii.log_amplitudes(times)))

    def _unfinished(self, maxima: Floats, time: float) -> bool:
        if time >= self.mass or not self.error:
            return time < self.mass
        below = np.searchsorted(np.sort(maxima), self.levels)
        shares = np.diff(below, prepend=0, append=len(maxima)) / len(maxima)
        return shares @ self.beaten[np.searchsorted(self.times, time)] > self.error
