"""Gaussian fields on a regular grid, by the FFT on a torus around it (circulant embedding).

At long ranges no torus of a useful size has a positive spectrum. A few long plane waves are then split off, chosen so
that the rest of the variogram levels out at the grid's diameter and can stay level beyond. This is Stein's intrinsic
embedding with waves in place of his linear trend, which keeps the field stationary.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, special

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.simulation.fields.covariance import (
    ROUNDING,
    Covariance,
    GaussianFields,
    Singles,
    normal_rows,
    normals,
    relative_error,
)
from maxid_jax.spatial.sites import Sites

# Beyond so many cells of the torus for each site, or in all, the sparse method is cheaper.
_MOST_FOR_A_SITE, _MOST_CELLS = 24, 12_000_000
# Coordinates kept in single precision miss their grid by up to this share of a step.
_OFF_GRID = 5e-3
_DIRECTIONS = np.pi * np.arange(6) / 6


class _Lattice(NamedTuple):
    cells: Indices  # axes by sites
    steps: Floats

    @classmethod
    def of(cls, coords: Floats) -> "_Lattice | None":
        cells, steps = [], []
        for axis in coords.T:
            values, place = np.unique(axis, return_inverse=True)
            gaps, extent = np.diff(values), values[-1] - values[0]
            least = gaps[gaps > 1e-9 * extent].min(initial=np.inf)
            index = np.append(0.0, np.cumsum(np.rint(gaps / least)))
            step = extent / index[-1] if index[-1] else 1.0
            if np.abs(values - values[0] - step * index).max() > _OFF_GRID * step:
                return None
            cells.append(index[place].astype(np.intp))
            steps.append(step)
        return cls(np.array(cells), np.array(steps))

    @property
    def shape(self) -> Indices:
        return self.cells.max(axis=1) + 1

    def offsets(self, reach: Indices) -> Floats:
        """All vectors of up to `reach` steps along each axis, with their coordinates on the last axis."""
        return np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach), indexing="ij"), axis=-1) * self.steps


class _Embedding(NamedTuple):
    spread: Floats  # on the torus
    waves: Floats  # their wave vectors, a row for each
    wave_variance: float


class TorusFields(GaussianFields):
    method = "a grid that the sites miss slightly"

    def __init__(self, covariance: Covariance, lattice: _Lattice, table: Floats, embedding: _Embedding) -> None:
        """`table` is the true spread at each offset within the grid."""
        super().__init__(covariance)
        self.shape, self.torus = lattice.shape, embedding.spread.shape
        self.cells = np.ravel_multi_index(tuple(lattice.cells), tuple(self.shape))
        self.table, self.keys = table, np.ravel_multi_index(tuple(lattice.cells), table.shape)

        spectrum = -fft.rfftn(embedding.spread, norm="forward").real
        variance = 1 - covariance.white - embedding.wave_variance
        spectrum.flat[0] = spectrum.flat[0] + variance if covariance.stationary else 0.0
        spectrum = np.maximum(spectrum, 0.0)
        found = fft.irfftn(spectrum, self.torus, norm="forward")
        self.error = max(found.flat[0] - variance, 0.0) if covariance.stationary else 0.0
        spectrum_of_changes = np.where(np.arange(spectrum.size).reshape(spectrum.shape) > 0, spectrum, 0.0)
        found = fft.irfftn(spectrum_of_changes, self.torus, norm="forward")
        found = found.flat[0] - found[_wrapped(self.shape - 1, self.torus)]
        found += _wave_spread(lattice.offsets(self.shape - 1), embedding.waves, embedding.wave_variance)
        self.error = max(self.error, relative_error(found, table, 1e-7 * table.max()))

        # The inverse real transform counts each column twice, but for those that are their own mirror image.
        own_mirror = (2 * np.arange(spectrum.shape[-1])) % self.torus[-1] == 0
        self.scales = np.sqrt(spectrum / np.where(own_mirror, 1, 2)).repeat(2, axis=-1).astype(np.float32)
        phases = embedding.waves @ (lattice.cells * lattice.steps[:, None])
        size = math.sqrt(embedding.wave_variance / len(_DIRECTIONS))
        self.waves = (size * np.concatenate([np.cos(phases), np.sin(phases)])).astype(np.float32)

    def smooth(self, streams: Sequence[Generator], counts: Sequence[int]) -> Singles:
        fields, filled = np.empty((sum(counts), len(self.cells)), dtype=np.float32), 0
        # A few at a time stay in the processor's cache.
        most = max(65536 // self.scales.size, 1)
        for stream, count in zip(streams, counts, strict=True):
            for start in range(0, count, most):
                some = min(most, count - start)
                fields[filled : filled + some], filled = self._transformed(stream, some), filled + some
        if len(self.waves):
            fields += np.einsum("fw,ws->fs", normal_rows(streams, counts, len(self.waves)), self.waves)
        return fields

    def _transformed(self, stream: Generator, count: int) -> Singles:
        noise = normals(stream, count * self.scales.size).reshape(count, *self.scales.shape)
        values = np.multiply(noise, self.scales, out=noise).view(np.complex64)
        for axis, size in enumerate(self.shape[:-1], 1):
            values = fft.ifft(values, axis=axis, norm="forward", overwrite_x=True)[
                (slice(None),) * axis + (slice(size),)
            ]
        grid = fft.irfft(values, self.torus[-1], norm="forward")[..., : self.shape[-1]]
        return grid.reshape(count, -1).take(self.cells, axis=1)

    def spread(self, first: Indices, second: Indices) -> Floats:
        return self.table.take(self.keys[second] + (self.table.size // 2 - self.keys[first]))

    def links_from(self, origins: Indices) -> Floats:
        spread = self.spread(origins[:, None], np.arange(len(self.keys)))
        return (spread + self.covariance.white) / self.covariance.scale


def on_torus(covariance: Covariance, most_error: float) -> TorusFields | None:
    """None unless the sites are cells of a grid, the field is stationary on it, and some torus serves."""
    count, lattice = len(covariance.sites), _Lattice.of(covariance.sites.coords)
    room = min(_MOST_FOR_A_SITE * count, _MOST_CELLS)
    if lattice is None or np.prod(2.0 * lattice.shape - 1) > room:
        return None
    try:
        table = _spread_at(covariance, lattice.offsets(lattice.shape - 1))
        tried = (TorusFields(covariance, lattice, table, one) for one in _embeddings(covariance, lattice, room))
        fields = next((one for one in tried if one.error <= ROUNDING), None)
    except (InputError, LookupError):
        # The dependence needs more of a site than its place.
        return None
    if fields is None:
        return None
    first, second = np.random.default_rng(0).integers(count, size=(2, 4096))
    in_order = np.argsort(fields.cells)
    second[::2], first[::2] = in_order[first[::2]], in_order[first[::2] - 1]
    error = relative_error(fields.spread(first, second), covariance.spread(first, second), 1e-7 * table.max())
    fields.error = max(fields.error, error)
    return fields if fields.error <= max(most_error, ROUNDING) else None


def _embeddings(covariance: Covariance, lattice: _Lattice, room: int) -> Iterator[_Embedding]:
    """From the cheapest up."""
    reach = lattice.shape - 1
    diameter = float(np.linalg.norm(reach * lattice.steps))
    across = np.where(reach > 0, np.ceil(diameter / lattice.steps), 0).astype(np.intp)
    for least, phase in (
        (1.25 * reach, 0),
        (2 * reach, 0),
        (reach + across, 1.8),
        (reach + across, 0.9),
        (3 * reach, 0),
    ):
        torus = tuple(fft.next_fast_len(int(size) + 1, real=True) for size in least)
        if math.prod(torus) > room or (phase and np.prod(2.0 * across + 1) > 2 * room):
            continue
        if phase:
            yield _with_waves(covariance, lattice, torus, across, diameter, phase)
            continue
        steps = (fft.fftfreq(size, 1 / size) * step for size, step in zip(torus, lattice.steps, strict=True))
        offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
        yield _Embedding(_spread_at(covariance, offsets), np.zeros((0, len(torus))), 0.0)


def _with_waves(
    covariance: Covariance, lattice: _Lattice, torus: tuple[int, ...], across: Indices, diameter: float, phase: float
) -> _Embedding:
    """`phase` is the angle by which the waves turn over the diameter. Together they have the correlation J₀."""
    axes = np.eye(len(torus) + 1)[[*np.argsort(lattice.shape == 1, kind="stable"), len(torus)]][:2, :-1]
    waves = phase / diameter * np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]) @ axes
    before, edge, after = _spread_at(covariance, diameter * np.outer([0.999, 1, 1.001], axes[0]))
    variance = max((after - before) / 0.002, 0.0) / (phase * special.j1(phase))
    level = edge - variance * (1 - special.j0(phase))
    offsets = lattice.offsets(across)
    inside = np.linalg.norm(offsets, axis=-1) < diameter
    excess = np.zeros(inside.shape)
    excess[inside] = _spread_at(covariance, offsets[inside]) - _wave_spread(offsets[inside], waves, variance) - level
    spread = np.full(torus, level)
    # The disc overlaps itself on the torus, but only at offsets that the grid does not have.
    np.add.at(spread, _wrapped(across, torus), excess)
    return _Embedding(spread, waves, variance)


def _wave_spread(offsets: Floats, waves: Floats, variance: float) -> Floats:
    total = sum((np.sin(offsets @ wave / 2) ** 2 for wave in waves), np.zeros(offsets.shape[:-1]))
    return 2 * variance / len(_DIRECTIONS) * total


def _wrapped(reach: Indices, torus: tuple[int, ...]) -> tuple[Indices, ...]:
    return np.ix_(*(np.arange(-n, n + 1) % size for n, size in zip(reach, torus, strict=True)))


def _spread_at(covariance: Covariance, offsets: Floats) -> Floats:
    flat = offsets.reshape(-1, offsets.shape[-1])
    places = Sites(covariance.sites.coords[0] + np.vstack([0 * flat[:1], flat]))
    others = np.where(flat.any(axis=1), 1 + np.arange(len(flat)), 0)
    return covariance.spread(0, others, places).reshape(offsets.shape[:-1])
