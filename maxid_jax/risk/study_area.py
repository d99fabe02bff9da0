"""What risk over an area and catalogues share: the model, sites and margins of any source, and the cells' weights."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some
from maxid_jax.frames import site_labels
from maxid_jax.margins.result import Margins, critical_value
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.risk.draws import Draws, draws_from
from maxid_jax.risk.subject import models_of
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

Weights: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series | None

_DRAWS, _REPEATED, _FEWEST_REPLICATES = 40, 6, 24


class StudyArea(NamedTuple):
    models: ModelSet
    model: Model
    sites: Sites
    margins: Margins | None

    @classmethod
    def of(cls, source: Source, sites: Sites | None, margins: Margins | None) -> "StudyArea":
        """What is not given is the source's own."""
        models = models_of(source, sites, margins)
        return cls(models, models.model, models.sites, models.margins)

    def warn_beyond_reach(self, u: Floats) -> None:
        if self.models.choice is not None and (u > self.models.choice.reach + 1e-12).any():
            text = "This is an extrapolation beyond the levels at which the data could compare the models."
            warn(Note("extrapolation", f"{text} Another model could lie outside the interval."), depth=2)

    def shifts(
        self,
        estimate: Callable[[Sampler, Margins | None, int, int], Floats],
        sampler: Sampler,
        n: int,
        draws: int | Draws | None,
        confidence: float,
        tolerance: float,
        seed: int,
    ) -> Floats:
        """How far the ends of an interval lie from the estimate: 2 by its values, or NaN for a bare model.

        Each draw of the parameters has a few replicates, all from the same random numbers, so that most of their
        Monte Carlo error drops out of the differences.
        """
        critical_value(confidence)
        if draws is None and self.models.fit is not None:
            draws = max(_DRAWS, int(np.ceil(2 / (1 - confidence) - 1e-9)))
        if not (found := draws_from(self.models, draws, seed, with_margins=self.margins is not None)):
            return np.full((2, 1), np.nan)
        few, first, values = min(max(n // 8, _FEWEST_REPLICATES), n), {self.model.name: sampler}, []
        # Some draws are done again from other random numbers, to see how much of that error is left.
        again, step = {}, -(-len(found) // _REPEATED)
        for number, (model, margins, _) in enumerate(found):
            own = sampler_for(model, self.sites, tolerance, like=first.get(model.name))
            first.setdefault(model.name, own)
            values.append(estimate(own, margins or self.margins, few, seed))
            if number % step == 0:
                again[number] = estimate(own, margins or self.margins, few, seed + 1)
        if len(found) * (1 - confidence) < 2 - 1e-9:
            warn(Note("few_draws", f"{len(found)} draws are too few for a {confidence:.0%} interval."), depth=2)
        if self.margins is not None and found[0].margins is None:
            text = "The interval takes the margins as exact, and is too narrow. Give margins= to the fit as well."
            warn(Note("exact_margins", text), depth=2)
        with np.errstate(invalid="ignore"):
            changes = np.array(values) - estimate(sampler, self.margins, few, seed)
            gaps = (
                np.array(list(again.values())) - estimate(sampler, self.margins, few, seed + 1) - changes[list(again)]
            )
            noisy = ~((gaps**2).mean(axis=0) <= (changes**2).mean(axis=0))
            # Of so few draws, the usual quantiles would give a 90% interval for a 95% one.
            ends = np.quantile(changes, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="hazen")
        if noisy.any():
            text = f"For {noisy.sum()} of the {len(noisy)} results, Monte Carlo error makes up much of the interval"
            warn(Note("noisy_interval", f"{text}, which is then likely too wide. Raise n."), depth=2)
        return np.where(np.isfinite(ends), ends, [[-np.inf], [np.inf]])


def cell_weights(weights: Weights, sites: Sites) -> Floats:
    """The given weights in the order of the sites. By default, each cell's share of the area."""
    if weights is None:
        return (areas := _areas(sites)) / areas.sum()
    if type(weights).__module__.startswith("xarray"):
        labels = site_labels(weights)  # type: ignore[arg-type]
        weights = pd.Series(np.ravel(weights.transpose(*labels.dims)), np.ravel(labels))  # type: ignore[union-attr]
    if isinstance(weights, Mapping | pd.Series):
        named = pd.Series(weights).rename(str)
        weights = named[~named.index.duplicated()].reindex(sites.labels)
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each site.") from None
    if values.shape != (len(sites),):
        raise InputError(f"weights needs a value for each of the {len(sites):,} sites; its shape is {values.shape}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"The weight of site {list_some(np.array(sites.labels)[bad])} is missing or negative.")
    if not values.any():
        raise InputError("All the weights are 0.")
    return values


def _areas(sites: Sites) -> Floats:
    """Cells of a grid in longitude and latitude shrink towards the poles. All other sites count alike."""
    if sites.lonlat is not None:
        meridians, parallels = (len(np.unique(axis)) for axis in sites.lonlat.T)
        if 2 * max(meridians, parallels) <= len(sites) and meridians * parallels <= 20 * len(sites):
            return np.maximum(np.cos(np.radians(sites.lonlat[:, 1])), 1e-9)
    return np.ones(len(sites))
