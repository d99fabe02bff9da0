"""The pairwise likelihood as a function of the margins' coefficients too."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maxid_jax.arrays import Floats
from maxid_jax.inference.likelihoods.pairwise import PairwiseLikelihood
from maxid_jax.inference.observations import Observations
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.models.model import Model


class JointPart(NamedTuple):
    """A log-likelihood with each replicate's gradient and the Hessian, in θ followed by the coefficients."""

    value: float
    scores: Floats
    hessian: Floats


class MarginTerms:
    """`design` maps the coefficients to the parameters of `law` at `maxima.ravel()`."""

    def __init__(
        self, model: Model, data: Observations, maxima: Floats, law: CensoredLaw, design: Sequence[sparse.csr_array]
    ) -> None:
        self.model, self.data, self.law = model, data, law
        self.pairs, self.values, self.design = data.pairs, maxima.ravel(), design
        self.present = ~np.isnan(maxima)
        self.by_replicate = sparse.kron(sparse.eye(len(maxima)), np.ones((1, maxima.shape[1])), format="csr")
        weights = sparse.csr_array((self.pairs.weight, (self.pairs.first, self.pairs.second)), (maxima.shape[1],) * 2)
        self.counts = (((weights + weights.T) @ self.present.T).T * self.present).ravel()

    def _params(self, coefficients: Floats) -> Floats:
        params = np.stack([matrix @ coefficients for matrix in self.design], axis=-1)
        return np.where(self.present.reshape(-1, 1), params, 0.0)

    def x(self, coefficients: Floats) -> Floats:
        """-log u, row by row."""
        with np.errstate(over="ignore"):
            return np.exp(-self.law.reduced(self.values, self._params(coefficients)))

    def _first(self, by_param: Floats) -> sparse.csr_array:
        """From derivatives in each observation's parameters to those in the coefficients, a row for each."""
        parts = [sparse.diags_array(row) @ matrix for row, matrix in zip(by_param, self.design, strict=True)]
        return sum(parts[1:], parts[0]).tocsr()

    def _second(self, by_params: Floats) -> Floats:
        parts = [matrix.T @ self._first(row) for row, matrix in zip(by_params, self.design, strict=True)]
        return sum(parts[1:], parts[0]).toarray()

    def densities(self, size: int, coefficients: Floats) -> JointPart:
        """The marginal log densities, each counted once for each of its pairs. θ has `size` entries."""
        params = self._params(coefficients)
        first, second = self.law.derivatives(self.values, params)
        scores = (self.by_replicate @ self._first(first * self.counts)).toarray()
        value = float(self.law.log_density(self.values, params) @ self.counts)
        return JointPart(
            value, np.pad(scores, ((0, 0), (size, 0))), np.pad(self._second(second * self.counts), (size, 0))
        )

    def copula(self, theta: Floats, coefficients: Floats) -> JointPart:
        u = np.exp(-self.x(coefficients)).reshape(self.present.shape)
        likelihood = PairwiseLikelihood(self.model, replace(self.data, u=u))
        sums, in_y = (
            likelihood.totals(theta, 2, likelihood.searched),
            likelihood.data_derivatives(theta, likelihood.searched),
        )
        dy, ddy = self.law.reduced_derivatives(self.values, self._params(coefficients))
        slopes, by_y = self._first(dy), in_y.gradient.ravel()
        mixed = slopes.T @ in_y.slopes.reshape(u.size, -1)
        own = (slopes.T @ in_y.curvature @ slopes).toarray() + self._second(ddy * by_y)
        margin_scores = (self.by_replicate @ sparse.diags_array(by_y) @ slopes).toarray()
        hessian = np.block([[sums.hessian, mixed.T], [mixed, own]])
        return JointPart(sums.value, np.hstack([sums.scores, margin_scores]), hessian)
