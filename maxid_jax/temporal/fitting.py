"""Fitting dependence in time to the models that were fitted to single rows."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator
from scipy import special

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, list_some
from maxid_jax.models.elliptical.copula import GaussianCopula
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Member, ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.amplitudes import Amplitudes, elliptical_form
from maxid_jax.temporal.check import checked
from maxid_jax.temporal.clock import Clock
from maxid_jax.temporal.counts import LEVELS, STRETCHES, Counts
from maxid_jax.temporal.likelihood import PairLaws, memory_at
from maxid_jax.temporal.memory import Memory, Patterns, spread_out
from maxid_jax.temporal.paths import MEMORY_DAYS
from maxid_jax.temporal.process import generator, model_in
from maxid_jax.temporal.result import InTime, SpaceTime
from maxid_jax.temporal.search import MemoryEstimate, MemorySearch, best_of

# The levels run from the 0.9 quantile to the one that a site exceeds ten times. A level that is rare over the whole
# year is about that low in its own season.
_WIDEST_TAIL, _FEWEST_EXCEEDANCES = 0.1, 10
_REPLICATES, _FEWEST_REPLICATES = 48, 6
# A model keeps its weight unless it is worse in time than the best by more than so many standard errors.
_CLEARLY_WORSE, _LEAST_WEIGHT = 2.0, 0.01
# The reserve starts below `_LEAST_WEIGHT`. The chosen models keep enough for their answer to lie in a 95% interval.
_RESERVE_WEIGHT, _KEPT_BESIDE_RESERVE = 0.005, 0.05
_SINGLE_ROWS = (
    "`joint_risk` gives the chance and the return period of a single row, such as a year in which so many sites exceed "
    "their levels, and `simulate` draws such rows."
)
_FITTED: WeakKeyDictionary = WeakKeyDictionary()


def space_time_of(source: Source, progress: Progress = True) -> SpaceTime:
    """That of an analysis. For a fit or a selection it is fitted at first use, and remembered."""
    if isinstance(source, SpaceTime):
        return source
    if getattr(source, "space_time", None) is not None:
        return source.space_time
    if ModelSet.of(source).fit is None:
        raise InputError(
            "A model knows nothing of time. Give the result of `analyse`, `select` or `fit` on dated rows."
        )
    if source not in _FITTED:
        try:
            _FITTED[source] = fit_in_time(source, progress=progress)
        except InputError as reason:
            raise InputError(f"{reason} {_SINGLE_ROWS}") from None
    return _FITTED[source]


def fit_in_time(source: Source, record: Record | None = None, *, seed: int = 0, progress: Progress = True) -> SpaceTime:
    """Each weighted model's dependence in time, with its check. Its law of one row stays as it was fitted."""
    models = ModelSet.of(source)
    assert models.fit is not None
    data = models.fit.data
    if (record := data.record or record) is None:
        raise InputError("This fit was saved without its dates, so it is not known how long events last. Fit it again.")
    used = np.isfinite(data.u).sum(axis=1) > 0
    record, u, rng = record.rows(used), data.u[used], generator(seed)
    clock, columns = Clock.of(record.index), _knots(data.sites, u)
    knots, time = data.sites.select(columns), float(np.nanmedian(record.times))
    ranks, tails = _ranks(u[:, columns], record.select(columns), rng)
    counts = Counts.of(ranks, clock.positions(record.index), knots, tails, clock.steps_in(MEMORY_DAYS))

    season = Note("season", f"The record covers {clock.covers}, so events at other times are not counted.")
    notes = [season] if clock.covers else []
    searched: list[_Searched] = []
    faults = []

    def mixed(weights: Floats) -> SpaceTime:
        heaviest = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        members = tuple(searched[place].in_time(float(weights[place])) for place in heaviest)
        found = SpaceTime(members=members, knots=knots, clock=clock, notes=(*notes, *_lowered(searched, weights)))
        return checked(found, record, u, models.margins, seed)

    with reporting(progress, "Fitting dependence in time") as report, one_blas_thread():
        for done, member in enumerate(models.members):
            report(done, len(models.members) + 2)
            try:
                searched.append(_searched(member, counts, knots, time))
            except InputError as error:
                faults.append(f"{member.label} has no version in time, as {error}.")
        if not searched:
            raise InputError(" ".join(faults))
        notes += [Note("left_out_in_time", f"{fault} Events in time rest on the other models.") for fault in faults]
        result = mixed(weights := _weights(searched))
        if not result.passed and (reserve := _reserve(models)):
            searched.append(_searched(reserve, counts, knots, time))
            if taken := min(_weights(searched)[-1], 1 - _KEPT_BESIDE_RESERVE):
                text = f"Events in time rest on {reserve.label} ({taken:.0%}), which fails its check on single rows."
                notes += [Note("failed_check", text)] * bool(ModelSet.of(reserve.fit).failed_checks)
                result = mixed(np.append(weights * (1 - taken), taken))
        report(len(models.members) + 1, len(models.members) + 2)
        by_label = {one.member.label: one for one in searched}
        result = replace(result, members=tuple(_with_errors(one, by_label[one.label], rng) for one in result.members))
        report(1, 1)
    warn(*(note for note in result.notes if note.kind not in ("season", "weights_in_time")))
    return result


def _knots(sites: Sites, u: Floats) -> np.ndarray:
    """Spread out, among the sites whose records are not much shorter than is usual."""
    lengths = np.isfinite(u).sum(axis=0)
    long = np.flatnonzero(lengths >= np.median(lengths) / 4)
    return long[spread_out(sites.select(long))]


def _ranks(u: Floats, record: Record, rng: Generator) -> tuple[Floats, Floats]:
    """Uniform values with their ties broken at random, and 1 - u at the levels."""
    values = -record.values if record.minima else record.values
    # The margins put a dry day at the top of its season's dry days, which may be a high level.
    dry, present = values == np.nanmin(values, axis=0), np.isfinite(u).sum(axis=0)
    order = np.lexsort((rng.random(u.shape), np.where(dry, 0.0, u)), axis=0)
    ranks = np.where(np.isnan(u), np.nan, (np.argsort(order, axis=0) + 1) / (present + 1))
    # A short record needs lower levels, but none can lie among the dry days.
    narrowest = _FEWEST_EXCEEDANCES / np.median(present)
    widest = min(max(_WIDEST_TAIL, 8 * narrowest), 0.5, float(np.quantile(1 - dry.sum(axis=0) / present, 0.1)))
    return ranks, np.geomspace(widest, min(narrowest, widest / 4), LEVELS)


class _Searched(NamedTuple):
    member: Member
    search: MemorySearch
    estimates: list[MemoryEstimate]
    best: MemoryEstimate

    def in_time(self, weight: float) -> InTime:
        return InTime(self.member.label, weight, self.member.model, memory_at(self.best.w), str(self.best.structure))


def _searched(member: Member, counts: Counts, knots: Sites, time: float) -> _Searched:
    model = model_in(member.model, time)
    family, scale = elliptical_form(model)
    # This refuses a family that could be fitted but not drawn.
    Amplitudes.of(family)
    laws = PairLaws.of(family, Patterns.of(model.dependence, knots, knots, scale), counts)
    search = MemorySearch(laws, counts, needs_lifetimes=not isinstance(family, GaussianCopula))
    estimates = search.estimates()
    return _Searched(member, search, estimates, best_of(estimates, np.ones(STRETCHES)))


def support_in_time(scores: Floats) -> Floats:
    """The factor on each model's weight, from penalised log-likelihoods by models and stretches of time.

    Each is compared with the best by Vuong's (1989) test. The factor is 1 until the test rejects the model, and then
    falls with the p-value. So weights from single rows stand unless the evidence in time is clear.
    """
    behind = scores[scores.sum(axis=1).argmax()] - scores
    z = behind.sum(axis=1) / np.maximum(behind.std(axis=1, ddof=1) * np.sqrt(behind.shape[1]), 1e-9)
    return np.minimum(special.ndtr(-z) / special.ndtr(-_CLEARLY_WORSE), 1.0)


def _weights(searched: list[_Searched]) -> Floats:
    scores = np.array([one.best.logliks - one.best.penalty / STRETCHES for one in searched])
    weights = np.array([one.member.weight for one in searched]) * support_in_time(scores)
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    return weights / weights.sum()


def _reserve(models: ModelSet) -> Member | None:
    """A selection's Gaussian copula, if it has no weight; by preference one that passed its check on single rows.

    It is the most flexible family in time: its clusters persist at high levels with lifetimes, and thin out without.
    """
    if models.choice is None or any(isinstance(one.model.family, GaussianCopula) for one in models.members):
        return None
    fits = [
        fit
        for fit in models.choice.fits.values()
        if isinstance(fit.model.family, GaussianCopula)
        and fit.converged
        and fit.model.changes_in_time == models.model.changes_in_time
    ]
    fits.sort(key=lambda fit: bool(ModelSet.of(fit).failed_checks))
    return next((Member(fit.label, _RESERVE_WEIGHT, fit.model, fit) for fit in fits), None)


def _lowered(searched: list[_Searched], weights: Floats) -> tuple[Note, ...]:
    lowered = [
        one.member.label for one, weight in zip(searched, weights, strict=True) if weight < one.member.weight / 2
    ]
    heaviest = searched[weights.argmax()].member.label
    text = (
        f"The record's extremes do not last as those of {list_some(lowered)} do. Events in time therefore rest on "
        f"{heaviest} ({weights.max():.0%}) more than the risks of single rows do. The two can differ beyond the data."
    )
    return (Note("weights_in_time", text),) * bool(lowered)


def _with_errors(member: InTime, found: _Searched, rng: Generator) -> InTime:
    count = max(round(_REPLICATES * member.weight), _FEWEST_REPLICATES)
    replicates = tuple(memory_at(found.search.replicate(found.estimates, rng)) for _ in range(count))
    return member._replace(stderr=Memory(*found.search.stderr(found.best).tolist()), replicates=replicates)
