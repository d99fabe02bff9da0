"""The pairwise likelihood as a function of the margins' coefficients too."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from maxid_jax.arrays import Floats, Indices
from maxid_jax.inference.likelihoods import pairwise_terms as kernel
from maxid_jax.inference.likelihoods.pairwise import padded_separations
from maxid_jax.inference.observations import Observations
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.models.family import PairLaw
from maxid_jax.models.model import Model
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.numerics.taylor import derivatives

# Terms whose derivatives are held at once.
_BATCH = 1 << 16
_Batch = tuple[Indices, Indices, list[Floats]]


class JointPart(NamedTuple):
    """A log-likelihood with each replicate's gradient and the Hessian, in θ followed by the coefficients."""

    value: float
    scores: Floats
    hessian: Floats


@quick_jit("split")
def _local_derivatives(tables: PairLaw, links: Array, theta: Array, x: Array, pair: Array, split: int) -> list[Array]:
    """Each term's derivatives in θ and in its two Gumbel values y = -log x."""

    def terms(at: Array) -> Array:
        return kernel.chunk_terms(tables, links[pair], split, 2, None, at[:-2], x * jnp.exp(-at[-2:, None]))

    return derivatives(terms, jnp.append(theta, jnp.zeros(2)), 2)


def term_batches(model: Model, data: Observations, theta: Floats, x: Floats) -> Iterator[_Batch]:
    """The complete terms at x = -log u: their rows, their two cells of x, and their weighted derivatives."""
    structure, pairs, size = model.structure[0], data.pairs, kernel.chunk_size()
    split, count = structure.children()[0].num_leaves, len(data.u) * len(pairs)
    prepared = kernel.prepare(structure, theta, padded_separations(model, data.sites, pairs), 2, data_moves=True)
    for start in range(0, count, _BATCH):
        row, pair = np.divmod(np.arange(start, min(start + _BATCH, count)), len(pairs))
        cell = row * len(data.sites) + np.stack([pairs.first[pair], pairs.second[pair]])
        complete = np.flatnonzero(~np.isnan(data.u.ravel()[cell]).any(axis=0))
        if not len(complete):
            continue
        chunks = np.resize(complete, (-(-len(complete) // size), size))
        results = [_local_derivatives(*prepared, theta, x.ravel()[cell[:, at]], pair[at], split) for at in chunks]
        parts = [np.concatenate(part, axis=-1)[..., : len(complete)] for part in zip(*results, strict=True)]
        yield row[complete], cell[:, complete], [part * pairs.weight[pair[complete]] for part in parts]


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
        size, replicates, cells = len(theta), len(self.present), len(self.values)
        dy, ddy = self.law.reduced_derivatives(self.values, self._params(coefficients))
        slopes, x = self._first(dy), self.x(coefficients)
        value, scores, by_y = 0.0, np.zeros((replicates, size)), np.zeros(cells)
        hessian = np.zeros((size + len(coefficients),) * 2)
        for row, cell, (terms, first, second) in term_batches(self.model, self.data, theta, x):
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
        return JointPart(float(value), np.hstack([scores, margin_scores]), hessian)
