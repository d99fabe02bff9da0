"""The estimate and the interval of a result that is computed from simulated fields."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.progress import Report
from maxid_jax.risk.draws import Draws, draws_from, is_propagated, warn_of_exact_margins, warn_of_few_draws
from maxid_jax.risk.mixture import weighted_quantiles
from maxid_jax.risk.subject import model_at
from maxid_jax.simulation.samplers import Sampler, sampler_for
from maxid_jax.simulation.sources import ModelSet

_DRAWS, _REPEATED, _FEWEST_REPLICATES = 40, 6, 24


@dataclass(frozen=True)
class FieldStudy:
    """Results are on a scale where their errors add: the log of a rate, or a level."""

    models: ModelSet
    time: Times
    time_covariates: TimeCovariates
    tolerance: float
    n: int
    seed: int

    @cached_property
    def centres(self) -> list[Model]:
        return [self._at_time(member.model) for member in self.models.members]

    @property
    def weights(self) -> Floats:
        return np.array([member.weight for member in self.models.members])

    @property
    def sizes(self) -> list[int]:
        """Each member's replicates."""
        return [max(round(self.n * weight), min(self.n, _FEWEST_REPLICATES)) for weight in self.weights]

    def changes(
        self,
        estimate: Callable[[Sampler, Margins | None, int, int], Floats],
        samplers: list[Sampler],
        draws: int | Draws | None,
        confidence: float,
        report: Report,
        with_margins: bool,
    ) -> list[Floats]:
        """For each member, how far its draws lie from its estimate: draws by results. A bare model has no draws.

        Each draw has a few replicates, all from the same random numbers, so that most of their Monte Carlo error drops
        out of the differences.
        """
        warn(*samplers[0].notes())
        if draws is None and self.models.fit is not None:
            draws = max(_DRAWS, int(np.ceil(2 / (1 - confidence) - 1e-9)))
        if not (found := draws_from(self.models, draws, self.seed, with_margins=with_margins)):
            return []
        few, like = min(max(self.n // 8, _FEWEST_REPLICATES), self.n), {one.model.name: one for one in samplers}
        # Some draws are done again from other random numbers, to see how much of that error is left.
        changes, gaps, step, bases = [], [], -(-len(found) // _REPEATED), {}
        for number, (model, margins, member) in enumerate(found):
            own = sampler_for(self._at_time(model), self.models.sites, self.tolerance, like=like.get(model.name))
            like.setdefault(model.name, own)
            repeats = []
            for seed in range(self.seed, self.seed + 1 + (number % step == 0)):
                if (member, seed) not in bases:
                    bases[member, seed] = estimate(samplers[member], None, few, seed)
                with np.errstate(invalid="ignore"):
                    repeats.append(estimate(own, margins if with_margins else None, few, seed) - bases[member, seed])
            changes.append(repeats[0])
            with np.errstate(invalid="ignore"):
                gaps += [again - repeats[0] for again in repeats[1:]]
            report(number + 1, len(found))
        warn_of_few_draws(len(found), confidence)
        if with_margins and found[0].margins is None:
            warn_of_exact_margins()
        if (noisy := ~(np.square(gaps).mean(axis=0) <= np.square(changes).mean(axis=0))).any():
            text = f"For {noisy.sum()} of the {len(noisy)} results, Monte Carlo error makes up much of the interval"
            warn(Note("noisy_interval", f"{text}, which is then likely too wide. Raise n."))
        owners = np.array([draw.member for draw in found])
        by_member = [np.array(changes)[owners == place] for place in range(len(samplers))]
        # A normal law's draws are centred on the estimate, for the reason in `mixture.centred_on`.
        return list(map(_centred, by_member)) if is_propagated(self.models, draws) else by_member

    def combined(self, values: Floats, changes: list[Floats], confidence: float) -> Floats:
        """The median and the interval, from each member's values and changes."""
        if not changes:
            return np.vstack([values, np.full((2, values.shape[1]), np.nan)])
        shares, unbounded = [(1 - confidence) / 2, (1 + confidence) / 2], np.array([[-np.inf], [np.inf]])
        with np.errstate(invalid="ignore"):
            draws = np.vstack([value + own for value, own in zip(values, changes, strict=True)])
            # Of so few draws, the usual quantiles would give a 90% interval for a 95% one.
            centre, ends = values[0], np.quantile(draws, shares, axis=0, method="hazen")
        if len(values) > 1:
            # For a steady median, every member takes the many changes of the heaviest.
            centre = weighted_quantiles(
                values[:, None] + np.nan_to_num(changes[0], posinf=0, neginf=0), self.weights, [0.5]
            )[0]
        ends = np.where(np.isfinite(ends), ends, unbounded)
        return np.array([centre, np.minimum(ends[0], centre), np.maximum(ends[1], centre)])

    def _at_time(self, model: Model) -> Model:
        if model.changes_in_time and np.size(self.time) > 1:  # type: ignore[arg-type]
            raise InputError("Fields are simulated for one time, and this model changes. Ask for each time in turn.")
        return model_at(model, self.time, self.time_covariates)


def _centred(changes: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        median = np.median(changes, axis=0) if len(changes) else 0.0
    return changes - np.where(np.isfinite(median), median, 0.0)
