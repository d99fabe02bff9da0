"""Fitting dependence in time to the models that were fitted to single rows."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError
from maxid_jax.models.elliptical.copula import GaussianCopula
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Member, ModelSet, Source
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.amplitudes import Amplitudes, elliptical_form
from maxid_jax.temporal.check import checked
from maxid_jax.temporal.clock import Clock
from maxid_jax.temporal.likelihood import LEVELS, STRETCHES, Counts, PairLaws, memory_at
from maxid_jax.temporal.memory import Memory, Patterns, spread_out
from maxid_jax.temporal.paths import MEMORY_DAYS
from maxid_jax.temporal.process import generator, model_in
from maxid_jax.temporal.result import InTime, SpaceTime
from maxid_jax.temporal.search import Search, best_of

# The levels run from the 0.9 quantile to the one that a site exceeds ten times. A level that is rare over the whole
# year is about that low in its own season.
_WIDEST_TAIL, _FEWEST_EXCEEDANCES = 0.1, 10
_REPLICATES, _FEWEST_REPLICATES = 48, 6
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
        _FITTED[source] = fit_in_time(source, progress=progress)
    return _FITTED[source]


def fit_in_time(source: Source, record: Record | None = None, *, seed: int = 0, progress: Progress = True) -> SpaceTime:
    """Each weighted model's dependence in time, with its check. The law of one row stays as it was fitted."""
    models = ModelSet.of(source)
    assert models.fit is not None
    data = models.fit.data
    if (record := data.record or record) is None:
        raise InputError("This fit was saved without its dates, so it is not known how long events last. Fit it again.")
    used = ~np.isnan(data.u).all(axis=1)
    record, u, rng = record.rows(used), data.u[used], generator(seed)
    clock, columns = Clock.of(record.index), _knots(data.sites, u)
    knots, time = data.sites.select(columns), float(np.nanmedian(record.times))
    ranks, tails = _ranks(u[:, columns], record.select(columns), rng)
    counts = Counts.of(ranks, clock.positions(record.index), knots, tails, clock.steps_in(MEMORY_DAYS))

    members, faults = [], []
    with reporting(progress, "Fitting dependence in time") as report, one_blas_thread():
        for done, member in enumerate(models.members):
            report(done, len(models.members) + 1)
            try:
                members.append(_fitted(member, counts, knots, time, rng))
            except InputError as error:
                faults.append(f"{member.label} has no version in time, as {error}.")
        if not members:
            raise InputError(" ".join(faults))
        total = sum(member.weight for member in members)
        notes = [Note("left_out_in_time", f"{fault} Events in time rest on the other models.") for fault in faults]
        if clock.covers:
            notes.append(Note("season", f"The record covers {clock.covers}, so events at other times are not counted."))
        weighted = tuple(member._replace(weight=member.weight / total) for member in members)
        result = SpaceTime(members=weighted, knots=knots, clock=clock, notes=tuple(notes))
        result = checked(result, record, u, models.margins, seed)
        report(1, 1)
    warn(*(note for note in result.notes if note.kind != "season"))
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


def _fitted(member: Member, counts: Counts, knots: Sites, time: float, rng: Generator) -> InTime:
    model = model_in(member.model, time)
    family, scale = elliptical_form(model)
    # This refuses a family that could be fitted but not drawn.
    Amplitudes.of(family)
    laws = PairLaws.of(family, Patterns.of(model.dependence, knots, knots, scale), counts)
    search = Search(laws, counts, needs_lifetimes=not isinstance(family, GaussianCopula))
    estimates = search.estimates()
    best = best_of(estimates, np.ones(STRETCHES))
    count = max(round(_REPLICATES * member.weight), _FEWEST_REPLICATES)
    replicates = tuple(memory_at(search.replicate(estimates, rng)) for _ in range(count))
    errors = Memory(*search.stderr(best).tolist())
    return InTime(*member[:3], memory_at(best.w), str(best.structure), errors, replicates)
