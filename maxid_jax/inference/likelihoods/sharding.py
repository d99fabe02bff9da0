"""Replicates split over devices, which may sit in several processes joined by `jax.distributed`."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods import pairwise_terms as kernel
from maxid_jax.inference.likelihoods.base import Devices, Sums
from maxid_jax.inference.likelihoods.blocks import Terms, take
from maxid_jax.inference.likelihoods.differences import summed_differences
from maxid_jax.inference.likelihoods.evaluator import Evaluator, Nudges
from maxid_jax.numerics.batching import capacity

_AXIS = "replicates"


def device_mesh(devices: Devices) -> Mesh | None:
    """The mesh for `"all"`, a number of devices or a list of them; None for JAX's default device."""
    if devices is None:
        return None
    available = jax.devices()
    if isinstance(devices, str) and devices == "all":
        devices = len(available)
    if isinstance(devices, int) and 1 <= devices <= len(available):
        if len(available) == 1:
            return None
        devices = available[:devices]
    if not isinstance(devices, list | tuple) or not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise InputError(
            f'devices must be "all", a list of JAX devices or a number from 1 to {len(available)}; got {devices!r}.'
        )
    return Mesh(np.array(devices), (_AXIS,))


class Sharded(Evaluator):
    """Each device sums a run of consecutive replicates. Every process holds all the data, and gets every result."""

    def __init__(self, mesh: Mesh, *parts: Any) -> None:
        super().__init__(*parts)
        data, self.mesh = self.terms.data, mesh
        self.share = -(-len(data.u) // mesh.size)
        padded = np.pad(-np.log(data.u), ((0, self.share * mesh.size - len(data.u)), (0, 0)), constant_values=np.nan)
        shares = [Terms.of(rows, data.pairs, data.censor) for rows in np.split(padded, mesh.size)]
        self.x = self._place(np.concatenate([share.x for share in shares]), PartitionSpec(_AXIS))
        self.common = jax.tree.map(self._place, replace(shares[0], x=shares[0].x[:0]))

    def _place(self, array: Array | Floats, spec: PartitionSpec | None = None) -> Array:
        sharding = NamedSharding(self.mesh, PartitionSpec() if spec is None else spec)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: np.asarray(array)[index])

    def sums(self, theta: Floats, order: int, moving: Collection[int], by_replicate: bool) -> Sums:
        law = self.law(theta)
        nudges = self.nudges(theta, law, moving) if order > 1 else Nudges([], np.zeros(0), law.links)
        laws = jax.tree.map(lambda *leaves: np.stack(leaves), law, *(at or law for at in nudges.laws))
        point = jax.tree.map(self._place, (laws, nudges.steps, nudges.links))
        static = self.mesh, self.structure, capacity(self.share, 4096)
        sums = jax.device_get(_sum_over_devices(*static, self.x, self.common, *point))
        return sums._replace(scores=sums.scores[:, : self.share].reshape(-1, len(theta))[: len(self.terms.data.u)])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sum_over_devices(mesh: Mesh, structure: PyTreeDef, rows: int, x: Array, *common: Any) -> Sums:
    count, others = structure.num_leaves, structure.children()[1].num_leaves

    def on_device(x: Array, terms: Terms, laws: kernel.TabulatedModel, steps: Array, links: Array) -> Sums:
        """The first of the `laws` is at θ, and any others are a step away."""
        terms = replace(terms, x=x)

        def add(number: Array, state: tuple[Sums, Array]) -> tuple[Sums, Array]:
            block = terms.block(number)
            stacked, (_, gradients) = lax.map(lambda law: kernel.sum_block(law, block, structure, 1), laws)
            sums = jax.tree.map(itemgetter(0), stacked)
            if len(steps):
                hessian = summed_differences(gradients[0], list(gradients[1:]), steps, links, block, others)
                sums = sums._replace(hessian=hessian)
            slopes = None if links.ndim > 2 else take(links, block.pair).T[1 : others + 1]
            scores = kernel.in_theta(gradients[0], slopes) * block.weight
            return jax.tree.map(jnp.add, state[0], sums), state[1].at[terms.rows(number)].add(scores.T)

        start = kernel.no_sums(count, 2 if len(steps) else 1), jnp.zeros((rows, count))
        total, scores = lax.fori_loop(0, terms.blocks, add, start)
        return lax.psum(total, _AXIS)._replace(scores=lax.all_gather(scores, _AXIS))

    specs = (PartitionSpec(_AXIS), *[PartitionSpec()] * len(common))
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)(x, *common)
