"""Draws of the error in fitted margins, and the part of a fit's own error that goes with it."""

from typing import NamedTuple

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.result import MAX_COEFFICIENTS, Fit
from maxid_jax.margins.result import Margins, covariance_root
from maxid_jax.risk.points import even_normals

_STEPS_FOR_ERRORS = 1024


class MarginErrors(NamedTuple):
    """`steps` of the coefficients, a row for each draw.

    For a fit's own margins they follow its joint sandwich, and are linear in the standard `normals`. Other margins
    give their own draws, which are taken as independent of the fit.
    """

    margins: Margins
    steps: Floats
    normals: Floats
    whitening: Floats  # takes the coordinates of `_joint_covariance` to the normals
    influence: Floats | None = None  # of fewer coordinates than coefficients, where the rows are fewer

    @classmethod
    def of(cls, margins: Margins, fit: Fit | None, count: int, seed: int) -> "MarginErrors":
        influence, basis = _fewer_coordinates(fit, margins)
        if (covariance := _joint_covariance(fit, margins, influence)) is None or fit is None:
            return cls(margins, margins.coefficient_steps(count, seed), np.zeros((count, 0)), np.zeros((0, 0)))
        own = covariance[len(fit.free) :, len(fit.free) :]
        errors = np.sqrt(np.maximum(np.diag(own), 1e-300))[:, None]
        scaled = covariance_root(own) / errors
        sizes = (scaled**2).sum(axis=0)
        scaled, sizes = scaled[:, sizes > 1e-10], sizes[sizes > 1e-10]
        normals = even_normals(count, len(sizes), seed)
        steps = normals @ (scaled * errors).T
        steps = steps if basis is None else steps @ basis
        if hasattr(margins, "peaks"):
            # The fit's lags may be too few for clusters of exceedances, which the margins' own errors allow for.
            wanted = margins.coefficient_steps(_STEPS_FOR_ERRORS, seed).std(axis=0)
            drawn = np.linalg.norm((scaled * errors).T if basis is None else (scaled * errors).T @ basis, axis=0)
            steps = steps * np.maximum(np.divide(wanted, drawn, out=0 * wanted, where=drawn > 0), 1.0)
        return cls(margins, steps, normals, (scaled / sizes / errors).T, influence)

    def covariance_with(self, fit: Fit) -> Floats:
        """That of the fit's free parameters with the `normals`."""
        count = len(fit.free)
        if not self.whitening.size or (covariance := _joint_covariance(fit, self.margins, self.influence)) is None:
            return np.zeros((count, len(self.whitening)))
        return covariance[:count, count:] @ self.whitening.T


def are_own(fit: Fit | None, margins: Margins) -> bool:
    """Whether the fit was made with these margins, which after loading may be a copy."""
    own = None if fit is None else fit.margins
    return own is not None and type(own) is type(margins) and np.array_equal(own.coefficients, margins.coefficients)


def _is_joint(fit: Fit | None, margins: Margins) -> bool:
    share = None if fit is None else fit.margin_share
    return share is not None and not share.as_ranks and are_own(fit, margins)


def _fewer_coordinates(fit: Fit | None, margins: Margins) -> tuple[Floats | None, Floats | None]:
    """The errors of many sites' coefficients span only as many dimensions as there are rows: a basis of these."""
    if fit is None or not _is_joint(fit, margins) or fit.one_step or len(margins.coefficients) <= fit.n_replicates:
        return None, None
    if isinstance(influence := fit.data.source.influence, InputError) or fit.n_replicates > MAX_COEFFICIENTS:
        return None, None
    influence = np.nan_to_num(influence)
    errors = np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
    left, sizes, right = np.linalg.svd(influence / errors, full_matrices=False)
    kept = sizes > 1e-7 * sizes[0]
    return left[:, kept], sizes[kept, None] * right[kept] * errors


def _joint_covariance(fit: Fit | None, margins: Margins, influence: Floats | None) -> Floats | None:
    """Of the free parameters and then the margins' coordinates; None if the fit does not know it."""
    if fit is None or not _is_joint(fit, margins):
        return None
    if influence is not None:
        return np.nan_to_num(fit.covariance_with(influence))
    if not fit.one_step and isinstance(fit.data.source.influence, InputError):
        return None
    covariance = fit.joint_covariance.to_numpy()
    return np.nan_to_num(covariance) if len(covariance) > len(fit.free) else None


def correlated_normals(cross: Floats, known: Floats, fresh: Floats) -> Floats:
    """Standard normal rows whose covariance with the standard normal rows `known` is `cross`."""
    variances, axes = np.linalg.eigh(np.eye(len(cross)) - cross @ cross.T)
    # Covariances that were estimated with different lags may ask for a correlation above 1.
    excess = (axes / np.sqrt(np.maximum(1 - variances, 1.0))) @ axes.T
    return known @ (excess @ cross).T + fresh @ (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
