"""Starting values from the data."""

from collections.abc import Iterator

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.models.model import Model

_MOST_PAIRS, _MOST_ROWS = 500, 2000


def starts_from_data(model: Model, data: Observations, coordinates: Coordinates) -> Iterator[Floats]:
    """The best guess, and then others to try if it leads to no optimum."""
    gaussian_link, power = _gaussian_decay(data)
    link = min(model.family.link_for(gaussian_link), 0.8)
    domains = {name: coordinates.domains[name] for name in coordinates.free}
    # A parameter that declares no start of its own keeps the model's value.
    values = {name: float(model.params[name]) if d.start is None else d.start for name, d in domains.items()}
    for domain in coordinates.domains.values():
        if domain.distance and domain.power in values:
            values[domain.power] = power * domain.power_share
    for name, floor in coordinates.floors.items():
        if name in values:
            values[name] = max(values[name], 1.5 * floor)
    best = coordinates.of(values)
    is_range = np.array([domain.distance for domain in domains.values()], dtype=bool)
    best = np.where(is_range, np.log(-np.log1p(-link)) * np.array([d.power_share for d in domains.values()]), best)
    is_shape = ~is_range & np.array([domain.low == 0 for domain in domains.values()], dtype=bool)
    for range_shift, shape_shift in ((0.0, 0.0), (-1.5, 0.7), (0.5, -0.7)):
        yield np.clip(best + range_shift * is_range + shape_shift * is_shape, coordinates.lower, coordinates.upper)


def _gaussian_decay(data: Observations) -> tuple[float, float]:
    """1 - ρ at the typical distance and the power of distance in -log ρ, from the correlations of normal scores."""
    pairs = data.pairs.where(np.arange(0, len(data.pairs), -(-len(data.pairs) // _MOST_PAIRS)))
    u = data.u[:: -(-len(data.u) // _MOST_ROWS)]
    # Tukey's approximation of the normal quantile, which spares a plain fit the import of SciPy.
    z = 4.91 * (u**0.14 - (1 - u) ** 0.14)
    first, second = z[:, pairs.first], z[:, pairs.second]
    both = ~np.isnan(first + second)
    usable = (both.sum(axis=0) >= 3) & (pairs.distance > 0)
    if not usable.any():
        return 0.5, 1.0
    first, second, counts = np.where(both, first, 0.0), np.where(both, second, 0.0), both.sum(axis=0)
    link = ((first - second) ** 2).sum(axis=0) / ((first**2 + second**2).sum(axis=0) + 1e-12)
    log_decay = np.log(-np.log1p(-np.clip(link[usable], 1e-8, 0.9)))
    log_distance, weight = np.log(pairs.distance[usable] / data.pairs.typical_distance), counts[usable]
    centred = log_distance - np.average(log_distance, weights=weight)
    # The small constants pull the power towards 1 where the distances hardly differ.
    spread = np.average(centred**2, weights=weight) + 1e-3
    power = float(np.clip((np.average(centred * log_decay, weights=weight) + 1e-3) / spread, 0.2, 1.8))
    return float(-np.expm1(-np.exp(np.average(log_decay - power * log_distance, weights=weight)))), power
