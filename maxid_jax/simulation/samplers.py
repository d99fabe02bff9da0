"""One interface to the exact samplers and to that for whole maps, for work that takes either."""

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from maxid_jax.arrays import Floats, Indices
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import UNIFORMS, StormCount, Storms
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.exact import MAX_SITES, exact_draws, prepare_storms
from maxid_jax.simulation.fields.sampler import FieldSampler, Seed, require_tolerance, stream_of
from maxid_jax.simulation.fields.storms import NoSingleFieldError, StormScale
from maxid_jax.spatial.sites import Sites


class ExactSampler:
    """As `FieldSampler`, but a replicate depends on the whole range of rows that it is drawn with."""

    rows_at_once = 64

    def __init__(self, model: Model, sites: Sites) -> None:
        self.model, self.sites, self.layout = model, sites, Layout.of(model.dependence, sites)
        self.count: StormCount = jax.tree.map(np.float64, model.family.count)
        self.storms = prepare_storms(model.family, self.layout)
        self.scale = StormScale(self.storms)

    def uniform(self, seed: Seed, rows: range) -> Floats:
        key = jax.random.key(stream_of(seed, rows.start).integers(2**63))
        return np.asarray(exact_draws(key, self.model, self.sites, len(rows)))

    def exponents(self, seed: Seed, rows: range) -> Floats:
        return self.count.measures_at(-np.log(self.uniform(seed, rows)))[0]

    def seen_from(self, stream: Generator, origins: Indices, times: Floats) -> Floats:
        noise = stream.random((len(times), UNIFORMS)) + 2.0**-54, stream.standard_normal((len(times), self.layout.size))
        return np.asarray(_seen_from(self.storms, origins, times, *noise))[:, : len(self.sites)]

    def notes(self) -> tuple[Note, ...]:
        return ()


Sampler = FieldSampler | ExactSampler


def sampler_for(
    model: Model, sites: Sites, tolerance: float, *, exact_up_to: int = 0, like: Sampler | None = None
) -> Sampler:
    """The exact one for up to so many sites, and for a model that has no other."""
    require_tolerance(tolerance)
    if len(sites) > exact_up_to:
        try:
            return FieldSampler(model, sites, tolerance, like=like if isinstance(like, FieldSampler) else None)
        except NoSingleFieldError:
            if len(sites) > MAX_SITES:
                raise
    return ExactSampler(model, sites)


@quick_jit()
def _seen_from(storms: Storms, origins: Array, times: Array, uniforms: Array, normals: Array) -> Array:
    return jax.vmap(storms.storm)(origins, times, uniforms, normals)
