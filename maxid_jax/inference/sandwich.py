"""The variability matrix K and the sandwich J⁻¹KJ⁻¹."""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, positive_integer


def checked_lags(lags: object, replicates: int) -> int | str:
    if isinstance(lags, str) and lags == "auto":
        return lags
    if (count := positive_integer('lags, unless it is "auto",', lags, least=0)) > replicates // 3:
        raise InputError(f"lags={lags} is too many for {replicates} replicates; the most is a third of them.")
    return count


def score_autocorrelations(scores: Floats) -> Floats:
    """The lag-1 autocorrelation of each score."""
    centred = scores - scores.mean(axis=0)
    centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300)


def seems_serial(scores: Floats) -> bool:
    """Whether a score's autocorrelation is beyond chance, and large enough to matter."""
    return bool(score_autocorrelations(scores).max(initial=0.0) > max(0.1, 3.5 / np.sqrt(len(scores))))


def automatic_lags(scores: Floats) -> int:
    """Andrews' plug-in bandwidth for Bartlett weights, for the most autocorrelated score, taken as AR(1).

    It is 0 where chance explains that autocorrelation, since needless lags make K noisy and too small.
    """
    rho = min(float(score_autocorrelations(scores).max(initial=0.0)), 0.97)
    if not rho > 2 / np.sqrt(len(scores)):
        return 0
    return min(int(1.1447 * (len(scores) * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)), len(scores) // 3)


def variability(scores: Floats, lags: int) -> Floats:
    """K for one replicate: the scores' covariance, with Newey and West's weighted autocovariances up to `lags`."""
    centred = scores - scores.mean(axis=0)
    if lags:
        # Two rows that are l apart share lags + 1 - l of the moving sums, which gives Bartlett's weights.
        running = np.cumsum(np.pad(centred, ((lags + 1, lags), (0, 0))), axis=0)
        centred = running[lags + 1 :] - running[: -lags - 1]
    return centred.T @ centred / ((lags + 1) * (len(scores) - 1))


def inflation(row: Floats, place: int, spread: Floats) -> float:
    """The sandwich variance of the parameter at `place` over the naive one, from its row of J⁻¹ and from K."""
    return float(row @ spread @ row / row[place])


def inverse(matrix: Floats) -> Floats:
    """The inverse of a positive definite matrix whose rows may differ wildly in scale; NaN if it is not one."""
    diagonal = np.diag(matrix)
    if np.isfinite(matrix).all() and (diagonal > 0).all():
        scale = np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
        if np.linalg.eigvalsh(matrix / scale).min(initial=1.0) > 1e-11:
            return np.linalg.inv(matrix / scale) / scale
    return np.full(matrix.shape, np.nan)
