"""The distribution of a joint probability over a source's models, parameters, margins and maps.

No draw takes an integration of its own. One sample of `Replicates` serves all draws of the margins, and all levels.
The parameters act by the delta method on the log scale, with slopes from a model on either side of each principal axis
of their error. Only each member's value at its estimates is integrated accurately.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.errors import MaxidWarning
from maxid_jax.models.model import Model
from maxid_jax.progress import Report
from maxid_jax.risk.draws import draws_from, require_drawable
from maxid_jax.risk.joint_law import MAX_SITES_FOR_SEVERAL, JointLaw, is_simulated
from maxid_jax.risk.margin_errors import MarginErrors, correlated_normals
from maxid_jax.risk.mixture import RiskDistribution, centred_on, rate_of
from maxid_jax.risk.points import Effort, even_normals
from maxid_jax.risk.probabilities import threads_for
from maxid_jax.risk.replicates import Replicates
from maxid_jax.risk.storms_at import StormsAt
from maxid_jax.risk.subject import Subject
from maxid_jax.risk.surroundings import Surroundings
from maxid_jax.simulation.sources import Member

# Beyond this a dense matrix for each of some dozens of models is too slow.
MAX_SITES = 2000
# Each draw of the margins is used with several of the other errors, which cost nothing, to make so many.
_COMBINED = 2048
# A sample whose relative error is larger gives way to integrals, of which fewer draws of the margins are afforded.
_UNRELIABLE, _INTEGRATED_DRAWS, _INTEGRATED_DATES = 0.3, 32, 6
# A relaxed numerical error is this share of the statistical one, which adds 0.25% to the variance, within these limits.
_NEGLIGIBLE, _RELAXED = 0.05, (3e-3, 1e-2)
_SAMPLED_MODELS = 64
_ROUGH = 0.03


@dataclass(frozen=True, eq=False)
class Propagation:
    """For the event that k sites exceed the subject's levels, with `count` draws of the margins.

    If `relaxed`, the integrals may stop short of the effort's tolerance, once their error is small beside the interval.
    A case in `guides` is not integrated at all: the sample gives it in proportion to that other case.
    """

    subject: Subject
    k: int
    effort: Effort
    count: int
    relaxed: bool = False
    guides: Mapping[int, int] = field(default_factory=dict)

    def mixture(self, report: Report) -> RiskDistribution:
        members, found = self.subject.models.members, []
        with threads_for(self.subject.sites):
            maps = self._map_changes()
            for done, member in enumerate(members):
                report(done, len(members))
                found.append(self._of_member(member, maps))
        report(len(members), len(members))
        centres, errors, draws, parts = zip(*found, strict=True)
        by_source = {name: np.array([one[name] for one in parts]) for name in parts[0]}
        weights = np.array([member.weight for member in members])
        return RiskDistribution(weights, np.array(centres), np.array(errors), np.array(draws), by_source)

    def central(self, model: Model) -> Floats:
        """The chance in each case under another model, to a few percent."""
        with threads_for(self.subject.sites):
            return self._rough(model, 8)[2]

    @cached_property
    def _levels(self) -> Floats:
        """Cases by dates by sites."""
        return self.subject.exponents()

    @cached_property
    def _margin_errors(self) -> MarginErrors | None:
        margins, fit = self.subject.margins, self.subject.models.fit
        uncertain = margins is not None and self.subject.levels.absolute
        return MarginErrors.of(margins, fit, self.count, self.effort.seed) if margins and uncertain else None

    @cached_property
    def _drawn_levels(self) -> Floats:
        """Draws by cases by dates by sites; without uncertain margins, `_levels` alone."""
        errors = self._margin_errors
        return self._levels[None] if errors is None else self.subject.exponents_after(errors.steps, self.effort.seed)

    @cached_property
    def _normals(self) -> Floats:
        """For the map, for the numerical error, and for the parameters. Evenly spread points steady the quantiles."""
        most = max(len(member.model.names) for member in self.subject.models.members)
        size = self.count * -(-_COMBINED // self.count)
        normals = even_normals(size, len(self._other_maps) + 1 + most, self.effort.seed + 1)
        # The margins' draws are evenly spread too, and in their order the two sets would move together.
        return normals[np.random.default_rng(self.effort.seed).permutation(size)]

    @property
    def _other_maps(self) -> tuple[Model, ...]:
        choice = self.subject.models.choice
        return () if choice is None else choice.on_other_maps

    def _map_changes(self) -> Floats:
        """Normal draws with the covariance of the log rate among the maps of half-samples: draws by cases."""
        if len(self._other_maps) < 2:
            return np.zeros((len(self._normals), len(self.subject)))
        integrated = self._rough(self.subject.models.model, 4)[1]
        logs = np.array([self._log_rates(model, 4, integrated) for model in self._other_maps])
        logs[:, ~np.isfinite(logs).all(axis=0)] = 0.0
        return self._normals[:, -len(logs) :] @ (logs - logs.mean(axis=0)) / np.sqrt(len(logs) - 1)

    def _of_member(self, member: Member, maps: Floats) -> tuple[Floats, Floats, Floats, dict[str, Floats]]:
        """Its centres with their errors, its draws, and their parts."""
        heavy = member.weight > 0.2
        samples, integrated, rough = self._rough(member.model, 8 if heavy else 4, self._drawn_levels)
        by_margins = rate_of(self._at_drawn_margins(member.model, samples, integrated, rough))
        by_margins = np.resize(by_margins, (len(self._normals), len(rough)))
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = {"margins": np.log(by_margins / np.median(by_margins, axis=0)), "map": maps}
        parts["parameters"] = self._parameter_changes(member, 4 if heavy else 2, integrated, rough)
        total = np.clip(np.nan_to_num(sum(parts.values())), -3.0, 3.0)
        chances, errors = self._centres(member, samples, integrated, rough, np.std(total, axis=0) * (1 - rough))
        centres, relative = rate_of(chances), np.minimum(errors / np.maximum(chances * (1 - chances), 1e-300), 1.0)
        factors = np.exp(parts["parameters"] + maps + self._normals[:, -len(self._other_maps) - 1, None] * relative)
        certain = np.isinf(self._drawn_levels).sum(axis=-1).min(axis=(0, 2)) >= self.k
        draws = np.where(certain, centres, centred_on(centres, by_margins * factors))
        if self._margin_errors is None:
            least, most = self._bounds()
            draws = np.clip(draws, np.minimum(least, centres), np.maximum(most, centres))
        return centres, errors, draws, parts

    def _bounds(self) -> Floats:
        """The rates that no dependence can pass, which a straight line in the parameters might.

        By Markov's inequality the chance is at most the sum of the sites' own over k. That of any site is at least the
        largest of them.
        """
        own = -np.expm1(-self._levels)
        bounds = [own.max(axis=-1) * (self.k == 1), np.minimum(own.sum(axis=-1) / self.k, 1.0)]
        return rate_of(np.mean(bounds, axis=-1))

    def _rough(self, model: Model, batches: int, drawn: Floats | None = None) -> tuple[list[Replicates], Flags, Floats]:
        """Each case's sample, whether the case needs integrals in its place, and its chance."""
        samples = self._samples(model, batches, drawn)
        possible = (self._levels > 0).sum(axis=-1).max(axis=-1) >= self.k
        errors = np.array([sample.relative_error(e) for sample, e in zip(samples, self._levels, strict=True)])
        # One or two sites have a closed form.
        closed = len(self.subject.sites) <= 2 and self._levels.shape[1] == 1
        integrated = closed | (possible & (errors > _UNRELIABLE))
        return samples, integrated, self._chances(model, lambda: samples, integrated)

    def _samples(self, model: Model, batches: int, drawn: Floats | None = None) -> list[Replicates]:
        """One for each case. Cases with the same dependence share theirs."""
        found: dict[int, Replicates] = {}
        batches = batches if len(self.subject.sites) <= MAX_SITES_FOR_SEVERAL else batches // 2
        for cases, then in self._by_time(model):
            levels = self._levels[cases]
            typical = levels[np.arange(len(cases)), np.minimum(levels, 1.0).sum(axis=-1).argmax(axis=1)]
            asked = levels if drawn is None else np.concatenate([levels[None], drawn[:, cases]])
            sample = Replicates(
                StormsAt.of(then, self.subject.sites), self.k, typical, asked, batches, self.effort.seed
            )
            found |= dict.fromkeys(cases.tolist(), sample)
        return [found[case] for case in range(len(self.subject))]

    def _by_time(self, model: Model) -> list[tuple[Indices, Model]]:
        # The members' own models have warned of a time far outside the record.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MaxidWarning)
            return self.subject.by_time(model)

    def _laws(self, model: Model, effort: Effort) -> dict[int, JointLaw]:
        laws = [(cases, JointLaw(then, self.subject.sites, effort)) for cases, then in self._by_time(model)]
        return {case: law for cases, law in laws for case in cases.tolist()}

    def _integral(self, model: Model) -> Callable[[int, Floats], float]:
        """A rough integral, as a function of the case and of its levels by date."""
        laws = self._laws(model, Effort(_ROUGH, max(4096, 32 * len(self.subject.sites)), self.effort.seed))
        step = -(-self._levels.shape[1] // _INTEGRATED_DATES)
        return lambda case, dates: float(np.mean([laws[case].exceedance(e, self.k).value for e in dates[::step]]))

    def _chances(self, model: Model, sampled: Callable[[], list[Replicates]], integrated: Flags) -> Floats:
        samples, integral = [] if integrated.all() else sampled(), self._integral(model)
        cases = enumerate(self._levels)
        return np.array([integral(n, e) if integrated[n] else samples[n].chances(e).mean() for n, e in cases])

    def _log_rates(self, model: Model, batches: int, integrated: Flags) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(rate_of(self._chances(model, lambda: self._samples(model, batches), integrated)))

    def _at_drawn_margins(self, model: Model, samples: list[Replicates], integrated: Flags, rough: Floats) -> Floats:
        """The chances, draws by cases."""
        if self._margin_errors is None:
            return rough[None]
        found, integral = np.empty((self.count, len(rough))), self._integral(model)
        for case, levels in enumerate(self._drawn_levels.swapaxes(0, 1)):
            if integrated[case]:
                afforded = levels if len(self.subject.sites) <= 2 else levels[:_INTEGRATED_DRAWS]
                found[:, case] = np.resize([integral(case, dates) for dates in afforded], self.count)
            else:
                found[:, case] = samples[case].chances(levels).mean(axis=1)
        return found

    def _parameter_changes(self, member: Member, batches: int, integrated: Flags, rough: Floats) -> Floats:
        """Those of the log rate, draws by cases."""
        if self.subject.models.samples is not None:
            drawn = draws_from(self.subject.models, _SAMPLED_MODELS, self.effort.seed, with_margins=False)
            logs = np.array([self._log_rates(draw.model, 2, integrated) for draw in drawn])
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(logs - np.median(logs, axis=0), posinf=0.0, neginf=-np.inf)
            return changes[np.random.default_rng(self.effort.seed).permutation(len(self._normals)) % len(logs)]
        if member.fit is None or not require_drawable(member.fit, self.subject.models):
            return np.zeros((len(self._normals), len(rough)))
        around, slopes = Surroundings(member.fit), []
        for above, below, apart in around.probes():
            ends = np.array([self._log_rates(model, batches, integrated) for model in (above, below)])
            with np.errstate(divide="ignore", invalid="ignore"):
                # Where the event vanishes from the sample of one side, the other side gives the slope.
                ends = np.where(np.isfinite(ends), ends, 2 * np.log(rate_of(rough)) - ends[::-1])
                slopes.append(np.nan_to_num((ends[0] - ends[1]) / apart, posinf=0.0, neginf=0.0))
        normals = self._normals[:, : len(slopes)]
        if (errors := self._margin_errors) is not None:
            known = np.tile(errors.normals, (len(normals) // self.count, 1))
            normals = correlated_normals(around.whitening @ errors.covariance_with(member.fit), known, normals)
        return normals @ np.reshape(slopes, (len(slopes), len(rough)))

    def _centres(
        self, member: Member, samples: list[Replicates], integrated: Flags, rough: Floats, spread: Floats
    ) -> Floats:
        """The member's chances and their numerical errors. `spread` is their relative statistical error."""
        laws, found = self._laws(member.model, self.effort), np.empty((len(rough), 2))
        guided = {case: guide for case, guide in self.guides.items() if rough[guide] > 0}
        # Where the integral would be a simulation, a larger sample of replicates does as well and serves all cases.
        many = is_simulated(member.model, len(self.subject.sites), self.k) and not self.effort.max_points
        samples = self._samples(member.model, max(round(32 * member.weight), 4)) if many else samples
        for case in set(range(len(rough))) - guided.keys():
            law, sample, dates = laws[case], samples[case], self._levels[case]
            tolerance = max(self.effort.tolerance, self.relaxed * np.clip(_NEGLIGIBLE * spread[case], *_RELAXED))
            law.effort = replace(self.effort, tolerance=float(tolerance)).for_share(member.weight)
            sampled = rough[case] > 0 and not integrated[case]
            if many and sampled:
                value = sample.chances(dates).mean()
                found[case] = value, value * (1 - value) * sample.relative_error(dates) if value else np.inf
            elif self.relaxed and len(dates) > 1 and sampled:
                # The likeliest date is integrated, and the sample gives the others in proportion.
                chances = sample.chances(dates)
                share, (value, error) = chances.mean() / chances.max(), law.exceedance(dates[chances.argmax()], self.k)
                found[case] = share * value, share * np.hypot(error, value * (1 - share) * sample.relative_error(dates))
            else:
                law.effort = law.effort.for_share(1 / len(dates))
                found[case] = np.mean([law.exceedance(e, self.k) for e in dates], axis=0)
        for case, guide in guided.items():
            found[case] = np.minimum(found[guide] * rough[case] / rough[guide], 1.0)
        return found.T
