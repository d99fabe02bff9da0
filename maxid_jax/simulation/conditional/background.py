"""The storms that reach no given value. They are the model's own Poisson process, less those that would have."""

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.models.joint.layout import Layout
from maxid_jax.models.joint.storms import OneStorm, StormCount, Storms
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.numerics.batching import pad_rows
from maxid_jax.numerics.compiling import quick_jit
from maxid_jax.simulation.exact import prepare_storms, unusable
from maxid_jax.simulation.extremal_functions import extremal_functions
from maxid_jax.simulation.fields.gaussian import gaussian_fields
from maxid_jax.simulation.fields.sampler import FieldSampler
from maxid_jax.simulation.fields.storms import StormScale
from maxid_jax.simulation.lanes import Batch
from maxid_jax.spatial.sites import Sites

MOST_EXACT_TARGETS = 400
_ROWS = 64


class Background:
    """For `sites`, of which the first `given` have given values."""

    def __init__(self, model: Model, sites: Sites, given: int, max_storms: int, tolerance: float) -> None:
        self.model, self.given, self.max_storms = model, given, max_storms
        self.absent, few = isinstance(model.family.count, OneStorm), len(sites) - given <= MOST_EXACT_TARGETS
        self.sampler = None if self.absent or few else FieldSampler(model, sites, tolerance, max_storms)
        # Heights are the same at all sites, so one will do for them.
        self.layout = Layout.of(model.dependence, sites if few and not self.absent else sites.select([0]))
        self.storms = prepare_storms(model.family, self.layout)
        self.scale = StormScale(self.storms)
        if self.sampler is None:
            self.fields = gaussian_fields(model.dependence, sites, tolerance)
            self.notes = tuple(Note("approximate", text) for text in [self.fields.note] if text)
        else:
            # The extremal storms already meet any condition that there be a storm.
            self.sampler.count = StormCount(self.sampler.count.mass)
            self.fields, self.notes = self.sampler.fields, self.sampler.notes()

    def exponents(self, rng: Generator, floor: Floats) -> Floats:
        """The x of the maximum of these storms and of `floor`, which holds heights by draw and site."""
        if self.sampler is not None:
            floor = self.sampler.heights(int(rng.integers(2**62)), range(len(floor)), floor, floor[0, : self.given])
        if self.sampler is not None or self.absent:
            return self.scale.exponent(floor)
        return np.vstack([self._exactly(rng, floor[first : first + _ROWS]) for first in range(0, len(floor), _ROWS)])

    def _exactly(self, rng: Generator, floor: Floats) -> Floats:
        (rows, count), places = floor.shape, np.arange(self.layout.size)
        padded = np.pad(pad_rows(floor, _ROWS), ((0, 0), (0, len(places) - count)))
        drawn = (places >= self.given) & (places < count)
        x, capped = jax.device_get(_above(self.storms, rng.integers(2**62), rows, drawn, self.max_storms, padded))
        if capped[:rows].any():
            raise InputError(f"A draw of {self.model!r} hit the cap of max_storms={self.max_storms:,}. Raise the cap.")
        if np.isnan(x[:rows, :count]).any():
            raise unusable(self.model)
        return x[:rows, :count]


@quick_jit()
def _above(storms: Storms, seed: Array, rows: Array, drawn: Array, cap: Array, floor: Array) -> tuple[Array, Array]:
    return extremal_functions(storms, Batch(jax.random.key(seed), rows, drawn, cap, StormCount()), _ROWS, floor)
