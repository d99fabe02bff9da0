"""Where blocks are kept and run: on one device, or on several, which `jax.distributed` may join across processes.

Everything is put on the devices once. An evaluation then only starts compiled code, and does not wait for it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from maxid_jax.errors import InputError
from maxid_jax.inference.likelihoods.base import Devices, Sums
from maxid_jax.inference.likelihoods.blocks import Block, Listing, PaddedData, read_block
from maxid_jax.numerics.threads import side_by_side

# A pytree that gives a block's sums, and arrays with the block's terms on their last axis.
Kernel = Callable[[Block], tuple[Sums, list[Array]]]
Results = list[tuple[Sums, list[Array]]]

# So many terms are kept ready, at 30 bytes each. Any others are gathered on the device in each evaluation.
_KEPT = 1 << 22
_AXIS = "blocks"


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


class OneDevice:
    def __init__(self, cells: PaddedData, batches: list[list[Listing]]) -> None:
        self._cells, self._batches, room = jax.device_put(cells), [], _KEPT
        copies: dict[int, Array] = {}

        def copy(leaf: np.ndarray) -> Array:
            """Listings share their arrays where they can, and so do their copies."""
            if id(leaf) not in copies:
                copies[id(leaf)] = jax.device_put(leaf)
            return copies[id(leaf)]

        for listings in batches:
            room -= sum(int(listing.used) for listing in listings)
            ready = [read_block(self._cells, listing) for listing in listings if room >= 0]
            self._batches.append(ready or jax.tree.map(copy, listings))

    def run(self, kernel: Kernel, batch: int, by_term: bool) -> Results:
        """The kernel's results for each block of a batch; the terms' own only if they are wanted."""

        def of_block(block: Block | Listing) -> tuple[Sums, list[Array]]:
            sums, terms = kernel(block if isinstance(block, Block) else read_block(self._cells, block))
            return sums, terms if by_term else []

        return side_by_side(of_block, self._batches[batch])


class SeveralDevices:
    """In each round every device takes one block. Every process holds all the data, and gets every result."""

    def __init__(self, mesh: Mesh, cells: PaddedData, batches: list[list[Listing]]) -> None:
        self._mesh, self._cells = mesh, _spread(cells, mesh, PartitionSpec())
        self._batches = []
        for listings in batches:
            padded = listings + [listings[0]._replace(used=np.array(0))] * (-len(listings) % mesh.size)
            rounds = [padded[start : start + mesh.size] for start in range(0, len(padded), mesh.size)]
            stacked = [jax.tree.map(lambda *leaves: np.stack(leaves), *one) for one in rounds]
            self._batches.append(_spread(stacked, mesh, PartitionSpec(_AXIS)))

    def run(self, kernel: Kernel, batch: int, by_term: bool) -> Results:
        """The same for each round, with the terms of its blocks end to end."""
        kernel = _spread(kernel, self._mesh, PartitionSpec())
        return [_round(self._mesh, by_term, kernel, self._cells, listings) for listings in self._batches[batch]]


def _spread(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)


@partial(jax.jit, static_argnums=(0, 1))
def _round(mesh: Mesh, by_term: bool, kernel: Kernel, cells: PaddedData, listings: Listing) -> tuple[Sums, list[Array]]:
    def on_device(kernel: Kernel, cells: PaddedData, listings: Listing) -> tuple[Sums, list[Array]]:
        sums, terms = kernel(read_block(cells, jax.tree.map(lambda leaf: leaf[0], listings)))
        gathered = [lax.all_gather(part, _AXIS, axis=part.ndim - 1, tiled=True) for part in terms if by_term]
        return lax.psum(sums, _AXIS), gathered

    specs = PartitionSpec(), PartitionSpec(), PartitionSpec(_AXIS)
    run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)
    return run(kernel, cells, listings)
