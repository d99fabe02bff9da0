"""The pairwise likelihood as a function of the margins' coefficients too."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from maxid_jax.inference import terms as kernel
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.pairwise import padded_lags
from maxid_jax.margins import likelihood as gev
from maxid_jax.models.model import Model
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.taylor import derivatives
from maxid_jax.spatial.sites import Floats

# Terms whose derivatives are held at once.
_BATCH = 1 << 16


class Part(NamedTuple):
    """A log-likelihood with each replicate's gradient and the Hessian, in θ followed by the coefficients."""

    value: float
    scores: Floats
    hessian: Floats


@quick_jit("split")
def _local_derivatives(tables: Any, links: Array, theta: Array, x: Array, pair: Array, split: int) -> list[Array]:
    """Each term's derivatives in θ and in its two Gumbel values y = -log x."""

    def terms(at: Array) -> Array:
        return kernel.chunk_terms(tables, links[pair], split, 2, None, at[:-2], x * jnp.exp(-at[-2:, None]))

    return derivatives(terms, jnp.append(theta, jnp.zeros(2)), 2)


class MarginTerms:
    """`design` maps the coefficients to the location, log scale and shape of `maxima.ravel()`."""

    def __init__(self, model: Model, data: Observations, maxima: Floats, design: tuple[Any, Any, Any]) -> None:
        self.structure, self.lags = model.structure[0], padded_lags(model, data.sites, data.pairs)
        self.pairs, self.shape, self.values, self.design = data.pairs, maxima.shape, maxima.ravel(), design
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
            return np.exp(-gev.reduced(self.values, self._params(coefficients)))

    def _first(self, by_param: Any) -> Any:
        """From derivatives in each observation's three parameters to those in the coefficients, a row for each."""
        return sum(sparse.diags_array(row) @ matrix for row, matrix in zip(by_param, self.design, strict=True)).tocsr()

    def _second(self, by_params: Floats) -> Floats:
        return sum(matrix.T @ self._first(row) for row, matrix in zip(by_params, self.design, strict=True)).toarray()

    def densities(self, size: int, coefficients: Floats) -> Part:
        """The GEV log densities, each counted once for each of its pairs. θ has `size` entries."""
        params = self._params(coefficients)
        first, second = gev.derivatives(self.values, params)
        scores = (self.by_replicate @ self._first(first * self.counts)).toarray()
        value = float(gev.log_density(self.values, params) @ self.counts)
        return Part(value, np.pad(scores, ((0, 0), (size, 0))), np.pad(self._second(second * self.counts), (size, 0)))

    def copula(self, theta: Floats, coefficients: Floats) -> Part:
        size, (replicates, sites), cells = len(theta), self.shape, len(self.values)
        filled = np.where(self.present.ravel(), self.values, 0.0)
        dy, ddy = gev.reduced_derivatives(filled, self._params(coefficients))
        slopes, x = self._first(dy), self.x(coefficients)
        prepared = kernel.prepare(self.structure, theta, self.lags, 2, data_moves=True)
        value, scores, by_y = 0.0, np.zeros((replicates, size)), np.zeros(cells)
        hessian = np.zeros((size + len(coefficients),) * 2)
        for start in range(0, replicates * len(self.pairs), _BATCH):
            index = np.arange(start, min(start + _BATCH, replicates * len(self.pairs)))
            row, pair = np.divmod(index, len(self.pairs))
            cell = row * sites + np.stack([self.pairs.first[pair], self.pairs.second[pair]])
            complete = self.present.ravel()[cell].all(axis=0)
            if not complete.any():
                continue
            row, pair, cell = row[complete], pair[complete], cell[:, complete]
            terms, first, second = (part * self.pairs.weight[pair] for part in self._local(prepared, theta, x[cell], pair))
            value += terms.sum()
            np.add.at(scores, row, first[:size].T)
            np.add.at(by_y, cell, first[size:])
            hessian[:size, :size] += second[:size, :size].sum(axis=-1)
            ends = [slopes[cell[0]], slopes[cell[1]]]
            for i, end in enumerate(ends, start=size):
                hessian[size:, :size] += end.T @ second[i, :size].T
                for j, other in enumerate(ends, start=size):
                    hessian[size:, size:] += (end.T @ sparse.diags_array(second[i, j]) @ other).toarray()
        hessian[:size, size:] = hessian[size:, :size].T
        hessian[size:, size:] += self._second(ddy * by_y)
        margin_scores = (self.by_replicate @ sparse.diags_array(by_y) @ slopes).toarray()
        return Part(float(value), np.hstack([scores, margin_scores]), hessian)

    def _local(self, prepared: Any, theta: Floats, x: Floats, pair: np.ndarray) -> list[Floats]:
        split, size = self.structure.children()[0].num_leaves, kernel.chunk_size()
        chunks = np.minimum(np.arange(-(-len(pair) // size) * size), len(pair) - 1).reshape(-1, size)
        results = [_local_derivatives(*prepared, theta, x[:, chunk], pair[chunk], split) for chunk in chunks]
        return [np.concatenate(parts, axis=-1)[..., : len(pair)] for parts in zip(*results, strict=True)]
