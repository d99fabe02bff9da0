"""The candidates of a selection: families, and the levels at which their fits are censored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maxid_jax.errors import InputError
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit
from maxid_jax.models.catalogue import make_model
from maxid_jax.models.model import Model
from maxid_jax.notes import Note
from maxid_jax.selection.events import typical_rows, usable_levels
from maxid_jax.selection.mapping import learn_maps, on_map
from maxid_jax.spatial.catalogue import DependenceChoice
from maxid_jax.spatial.deformation import Deformation

# They run from extremes that grow local quickly to extremes that never do. Their limits include Brown-Resnick.
FAMILIES = ("gaussian_copula", "gaussian_maxid", "general", "extremal_t")

# A fit needs so many values above its censoring level at each site, and more in a long record.
_FEWEST_UNCENSORED = 20
# Pairs times uncensored rows. The lowest level is raised until there are no more, which bounds the time of a fit.
_MOST_TERMS = 150_000
_ON_A_MAP = Note(
    "deformed_map",
    "Some neighbours are more alike than their distance suggests, so distances are taken on a deformed map, which "
    "predicted held-out data better. The intervals of risks from the selection include the map's error, and the "
    "parameters' standard errors do not. For plain distances, use {correlation}.",
    correlation="powered_exponential",
)


class Candidate(NamedTuple):
    label: str
    level: float
    model: Model
    data: Observations
    maps: Sequence[Deformation] = ()  # if the model has a learnt map, those learnt from halves of the record
    fixed: dict[str, float] = {}  # noqa: RUF012

    @property
    def notes(self) -> list[Note]:
        return [_ON_A_MAP] * bool(self.maps)

    def off_the_boundary(self, fit: Fit) -> "Candidate | None":
        """If the fit has β = 0, the same candidate with β held one unit higher.

        An estimate on a boundary has no standard error, so without this nothing would stand for the values inside it.
        """
        for name in fit.at_boundary:
            if (domain := self.model.domains[name]).max_stable_at == fit.params[name]:
                value = fit.params[name] + domain.unit
                return self._replace(label=f"{self.label} with {name}={value:g}", fixed={name: value})
        return None


def candidates_for(
    data: Observations,
    models: str | Model | Sequence[str | Model] | None,
    censor: float | Sequence[float] | None,
    correlation: DependenceChoice,
) -> list[list[Candidate]]:
    """For each level, from the lowest up, each model. Sites that `data` censor at a higher level already stay so."""
    levels = _default_levels(data) if censor is None else _checked_levels(censor)
    listed = FAMILIES if models is None else [models] if isinstance(models, str | Model) else list(models)
    named = _named(listed, correlation)
    # A model or a correlation function that the user gave stays as it is.
    own = [correlation is not None or isinstance(one, Model) for one in listed]
    maps = None if all(own) else learn_maps(data.u, data.sites)

    def candidate(name: str, as_given: bool, level: float, censored: Observations) -> Candidate:
        label, model = f"{name} above {level:g}" if level else name, named[name]
        if maps is None or as_given:
            return Candidate(label, level, model, censored)
        return Candidate(label, level, on_map(model, maps.whole), censored, maps.of_halves)

    by_level = [(level, data.with_censor(np.maximum(data.levels, level))) for level in levels]
    return [[candidate(*one, *at) for one in zip(named, own, strict=True)] for at in by_level]


def _named(listed: Sequence[str | Model], correlation: DependenceChoice) -> dict[str, Model]:
    if not listed:
        raise InputError("models is empty. Leave it out for the usual candidates.")
    if correlation is not None and all(isinstance(one, Model) for one in listed):
        raise InputError("correlation= applies to models given by name. Give it to make_model for your own.")
    named: dict[str, Model] = {}
    for place, one in enumerate(listed, 1):
        model = one if isinstance(one, Model) else make_model(one, correlation=correlation)
        named[f"{model.name} ({place})" if model.name in named else model.name] = model
    return named


def _default_levels(data: Observations) -> list[float]:
    """The lowest level that is affordable, and the highest that leaves enough values."""
    rows = typical_rows(data.u)
    usable = [0.0, *usable_levels(rows, max(_FEWEST_UNCENSORED, 2 * np.sqrt(rows)))]
    lowest = next((level for level in usable if len(data.pairs) * rows * (1 - level) <= _MOST_TERMS), usable[-1])
    # Below the level of a pile or a threshold, every level gives the same fit.
    floor = float(np.median(data.levels))
    return list(dict.fromkeys(level if level > floor + 1e-3 else 0.0 for level in (lowest, usable[-1])))


def _checked_levels(censor: float | Sequence[float]) -> list[float]:
    try:
        levels = np.unique(np.asarray(censor, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not (levels.size and np.all((levels >= 0) & (levels < 1))):
        raise InputError(f"censor must be a level between 0 and 1, or 0 for none, or a list of these; got {censor!r}.")
    return levels.tolist()
