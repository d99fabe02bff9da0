"""A change of time support: the maxima over t blocks of a max-id model G have the law G^t, for any t > 0."""

from numbers import Real
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from maxid_jax.errors import InputError
from maxid_jax.models.family import MaxIdFamily, PairLaw, PairValues, max_id_values
from maxid_jax.models.joint.intensity import Intensity, Subset
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.radii import Radii
from maxid_jax.models.joint.storms import StormCount, Storms
from maxid_jax.models.model import Model, model_of
from maxid_jax.models.tail_limits import TailLimits
from maxid_jax.numerics.orthants import Lattice
from maxid_jax.spatial.dependence import Dependence, Separations


def change_support(model: Any, blocks: float) -> Model:
    """The model of the maxima over this many independent blocks, which need not be a whole number.

    Its copula is C(u^(1/t))^t, with uniform margins of its own. A max-stable model keeps its copula.
    For t = 1/m the law is equation (7) of the paper.

    Args:
        model: A max-id model for one block; or any source of one, such as a fit, for its heaviest model.
        blocks: The number of blocks, t.

    Returns:
        A model with the same parameters.

    Examples:
        >>> mx.change_support(mx.make_model("padoan"), 7)
        padoan^7(range=1, smoothness=1)
    """
    model = model_of(model)
    if isinstance(blocks, bool) or not isinstance(blocks, Real) or not 0 < blocks < np.inf:
        raise InputError(f"blocks must be a positive number; got {blocks!r}.")
    family = model.family
    if not (family.max_id and isinstance(family, MaxIdFamily)):
        raise InputError(f"Model {model.name!r} is not max-id, so it has no law for another number of blocks.")
    name, count = model.name, float(blocks)
    if isinstance(family, OverBlocks):
        name, family, count = name.rpartition("^")[0], family.base, count * float(family.blocks)
    wrapped = OverBlocks(family, jnp.asarray(count))
    return Model.of(f"{name}^{count:g}", wrapped, model.dependence, {**dict(model.pinned), "blocks": count})


class _Pairs(eqx.Module):
    base: PairLaw
    blocks: Array

    def pair_values(self, x: Array, link: Array) -> PairValues:
        one = self.base.pair_values(x / self.blocks, link)
        assert one.log_cross is not None
        log_slopes = one.log_conditional + one.exponent - x / self.blocks
        values = max_id_values(x, self.blocks * one.exponent, log_slopes, one.log_cross - jnp.log(self.blocks))
        return values._replace(logpdf=jnp.where(jnp.isfinite(one.logpdf), values.logpdf, one.logpdf))


class _Storms(Storms):
    base: Storms
    blocks: Array

    def storm(self, site: Array, time: Array, uniforms: Array, normals: Array) -> Array:
        return self.base.storm(site, time / self.blocks, uniforms, normals)

    def height(self, x: Array) -> Array:
        return self.base.height(x / self.blocks)

    def exponent(self, height: Array) -> Array:
        return self.base.exponent(height) * self.blocks

    def ceiling(self, time: Array) -> Array:
        return self.base.ceiling(time / self.blocks)

    def last_arrival(self, x: Array) -> Array:
        return self.base.last_arrival(x / self.blocks) * self.blocks

    @property
    def costly(self) -> bool:
        return self.base.costly


class _Radii(Radii):
    base: Radii
    blocks: Array

    def log_level(self, x: Array) -> Array:
        return self.base.log_level(x / self.blocks)

    def log_tail(self, log_radius: Array, dimensions: Array) -> Array:
        return self.base.log_tail(log_radius, dimensions) + jnp.log(self.blocks)

    def log_amplitudes(self, times: np.ndarray) -> np.ndarray | None:
        return self.base.log_amplitudes(times / float(self.blocks))


class _Intensity(Intensity):
    base: Intensity
    blocks: Array

    def levels(self, x: Array, rest: Array) -> tuple[Array, Array]:
        return self.base.levels(x / self.blocks, rest / self.blocks)

    def log_partial(self, levels: tuple[Array, Array], subset: Subset, points: Lattice) -> Array:
        derivatives = jnp.where(subset.share, 0, subset.size)
        return self.base.log_partial(levels, subset, points) + (1 - derivatives) * jnp.log(self.blocks)


class OverBlocks(MaxIdFamily):
    """The storms of `base`, `blocks` times as many."""

    dependence_kind: ClassVar[type[Dependence]] = Dependence  # type: ignore[type-abstract]

    base: MaxIdFamily
    blocks: Array

    def pair_values(self, x: Array, link: Array) -> PairValues:
        return _Pairs(self.base, self.blocks).pair_values(x, link)

    def table_plan(self) -> object:
        return self.base.table_plan()

    def tabulated(self, plan: object) -> PairLaw:
        return _Pairs(self.base.tabulated(plan), self.blocks)

    def link(self, dependence: Dependence, separations: Separations) -> Array:  # type: ignore[override]
        return self.base.link(dependence, separations)

    def floors(self, largest_x: float) -> dict[str, float]:
        return self.base.floors(largest_x / float(self.blocks))

    def link_for(self, gaussian_link: float) -> float:
        return self.base.link_for(gaussian_link)

    def margin_exponent(self, z: Array) -> Array:
        return self.blocks * self.base.margin_exponent(z)

    def margin_quantile(self, x: Array) -> Array:
        return self.base.margin_quantile(x / self.blocks)

    @property
    def count(self) -> StormCount:
        return StormCount(self.base.count.mass * self.blocks)

    def storms(self, layout: Layout) -> Storms:
        return _Storms(self.base.storms(layout), self.blocks)

    def radii(self) -> Radii | None:
        base = self.base.radii()
        return None if base is None else _Radii(base, self.blocks)

    def intensity(self, layout: Layout) -> Intensity | None:
        base = self.base.intensity(layout)
        return None if base is None else _Intensity(base, self.blocks)

    def tail_limits(self, link: Array) -> TailLimits:
        return self.base.tail_limits(link)
