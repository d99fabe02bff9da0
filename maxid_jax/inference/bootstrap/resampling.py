"""Bootstrapping a fit."""

import warnings
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from maxid_jax.errors import InputError, MaxidWarning, positive_integer, unknown_name
from maxid_jax.inference.bootstrap.refits import quick_refit, ran_to_a_limit, studentising_errors
from maxid_jax.inference.bootstrap.result import Bootstrap, refit_table
from maxid_jax.inference.bootstrap.samples import (
    Resample,
    block_rows,
    generator_of,
    simulate_fittable,
    through_margins,
    through_ranks,
)
from maxid_jax.inference.parallel import check_placement, run_tasks
from maxid_jax.inference.result import Fit, fit_of
from maxid_jax.inference.sandwich import automatic_lags, seems_serial
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note
from maxid_jax.parameters import Component
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.sources import Source

METHODS = ("parametric", "blocks")

# Resamples in a task, which carries the fit and its data to a worker.
_BATCH = 4


def bootstrap(
    key: jax.Array,
    fit: Source,
    n: int = 200,
    *,
    method: str | None = None,
    block_length: int | None = None,
    margins: Margins | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
) -> Bootstrap:
    """Refit to `n` resamples of the data, for standard errors and intervals.

    The result depends only on the key, not on the workers. Refits that fail are left out, with a warning.

    Args:
        key: A random key, from `jax.random.key`.
        fit: A fit that converged, and was not made in one step; or a selection or an analysis, for its best fit.
        n: The number of resamples.
        method: "parametric" simulates from the fitted model, with the data's gaps. "blocks" draws runs of the
            replicates themselves, and so trusts neither the model nor their independence. By default "blocks" if
            `block_length` is given or the fit has `lags`, and otherwise "parametric".
        block_length: The replicates in a run. By default it follows the serial dependence of the fit's scores.
        margins: The fitted margins that made the data uniform, to refit them to each resample; "ranks", to
            rank each resample; or "known". By default the fit's own margins if it was given any, "ranks" if the
            data are ranks, and otherwise "known".
        workers: Use this many local processes.
        scheduler: Use the Dask cluster at this address.
        progress: False shows no progress on standard error; a function is called with the refits done and wanted.

    Returns:
        The refits, with their errors and intervals.

    Examples:
        >>> sites = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(6, 2)))
        >>> u = mx.simulate(jax.random.key(0), mx.make_model("padoan"), sites, n=100)
        >>> result = mx.fit("padoan", u, sites)
        >>> boot = mx.bootstrap(jax.random.key(1), result, n=8)
        >>> boot.estimates.shape
        (8, 2)
    """
    require_float64()
    fit = fit_of(fit)
    plan = Plan.of(key, fit, method=method, block_length=block_length, margins=margins)
    check_placement(workers, scheduler)
    if scheduler is not None or (workers or 1) > 1:
        _require_importable(fit.model.family)
        _require_importable(fit.model.dependence)
    result, doubts = run_plan(plan, positive_integer("n", n, least=2), progress, workers, scheduler)
    for doubt in doubts:
        warnings.warn(doubt, MaxidWarning, stacklevel=2)
    return result


class Refit(NamedTuple):
    failure: str
    estimates: ArrayLike = ()
    errors: ArrayLike = ()
    margins_converged: bool = True
    at_limit: bool = False


@dataclass(frozen=True)
class Plan:
    """All that a worker needs to make any resample and to refit it. Without a block length it is parametric."""

    seed: int
    fit: Fit
    block_length: int | None
    margins: Margins | str

    @classmethod
    def of(
        cls,
        key: jax.Array,
        fit: Fit,
        *,
        method: str | None = None,
        block_length: int | None = None,
        margins: object = None,
    ) -> "Plan":
        """From a user's arguments."""
        if not fit.converged:
            raise InputError(f"The fit of {fit.label} did not converge, so a bootstrap would mislead. {fit.notes[0]}")
        if fit.one_step:
            raise InputError("A one-step fit cannot be bootstrapped. Bootstrap the two-step fit, with its margins.")
        if not fit.free:
            raise InputError("Every parameter of this fit is fixed, so there is nothing to bootstrap.")
        seed = int(generator_of(key).integers(2**63))
        return cls(seed, fit, _block_length(fit, method, block_length), _margins(fit, margins))

    def resample(self, number: int) -> Resample:
        rng, data = np.random.default_rng([self.seed, number]), self.fit.data
        rows, index = None, None
        if self.block_length is None:
            u = simulate_fittable(rng, self.fit.model, data, ~np.isnan(data.u), data.levels)
        else:
            drawn = block_rows(rng, len(data.u), self.block_length)
            u = data.u[drawn]
            if self.fit.model.dependence.row_covariates:
                # Where the dependence changes, each row must take its time along.
                rows, index = drawn, data.record.index[drawn]
        if isinstance(self.margins, Margins):
            made = through_margins(u, data.sites, self.margins, index)
        else:
            made = through_ranks(u, data) if self.margins == "ranks" else Resample(u)
        return made._replace(rows=rows)

    def refit_one(self, number: int) -> Refit:
        try:
            u, margins_converged, levels, rows = self.resample(number)
            data = self.fit.data if rows is None else self.fit.data.rows(rows)
            data = data.with_censor(np.maximum(data.levels, levels))
            result, errors = quick_refit(replace(self.fit, data=data), u)
        except InputError as error:
            return Refit(str(error))
        if not (result.converged or ran_to_a_limit(result)):
            return Refit(" ".join(result.notes))
        centre, values, domains = self.fit.params, result.params, result.model.domains
        # An angle is taken in the turn nearest to its estimate.
        estimates = [
            values[name]
            if domains[name].period is None
            else centre[name] + domains[name].wrap(values[name] - centre[name])
            for name in result.free
        ]
        return Refit("", estimates, errors, margins_converged, bool(result.at_limit))

    def refit_all(self, numbers: range) -> dict[int, Refit]:
        return {number: self.refit_one(number) for number in numbers}


def _require_importable(part: Component) -> None:
    """A component's class cannot be sent by value: it would arrive without its parameters."""
    kind = type(part)
    if kind.__module__ == "__main__" or "<locals>" in kind.__qualname__:
        raise InputError(
            f"Workers cannot import the class {kind.__name__}. Move it from the script, notebook or function to a "
            "module that they can import, or leave out workers= and scheduler=."
        )
    for value in vars(part).values():
        if isinstance(value, Component):
            _require_importable(value)


def run_plan(
    plan: Plan, n: int, progress: Progress = False, workers: int | None = None, scheduler: str | None = None
) -> tuple[Bootstrap, list[Note]]:
    """The bootstrap, and those of its notes that deserve a warning."""
    doubts = _doubts(plan)
    batches = [range(start, min(start + _BATCH, n)) for start in range(0, n, _BATCH)]
    refits: dict[int, Refit] = {}
    tasks = run_tasks(plan.refit_all, batches, workers=workers, scheduler=scheduler)
    with reporting(progress, "Bootstrapping") as report, closing(tasks) as finished:
        for batch in finished:
            refits |= batch
            report(len(refits), n)
    return _result(plan, dict(sorted(refits.items())), doubts)


def _block_length(fit: Fit, method: str | None, given: int | None) -> int | None:
    if method is None:
        method = "blocks" if given is not None or fit.lags else "parametric"
    if method not in METHODS:
        raise unknown_name("bootstrap method", method, METHODS)
    if method == "parametric":
        if given is not None:
            raise InputError('block_length belongs to method="blocks"; the parametric bootstrap has no blocks.')
        return None
    most = max(fit.n_replicates // 3, 1)
    if given is None:
        # Blocks of l replicates weigh autocovariances as Newey and West do with l - 1 lags.
        lags = fit.lags or (automatic_lags(fit.scores) if seems_serial(fit.scores) else 0)
        return min(lags + 1, most)
    if positive_integer("block_length", given) > most:
        raise InputError(f"block_length={given} is too long for {fit.n_replicates} replicates; the most is {most}.")
    return int(given)


def _margins(fit: Fit, margins: object) -> Margins | str:
    if margins is None and fit.margins is not None:
        return fit.margins
    if margins is None:
        return "ranks" if fit.data.are_ranks else "known"
    if isinstance(margins, str):
        if margins not in ("ranks", "known"):
            raise unknown_name("choice of margins", margins, ("ranks", "known"))
        return margins
    if not isinstance(margins, Margins):
        hint = " Give its `for_block(...)`." if hasattr(margins, "for_block") else ""
        kind = type(margins).__name__
        raise InputError(f'margins must be a result of `fit_margins`, "ranks" or "known"; got a {kind}.{hint}')
    return margins


def _doubts(plan: Plan) -> list[Note]:
    """Where the resamples are not made as the data were."""
    fit, doubts = plan.fit, []
    if plan.block_length is None and (fit.lags or seems_serial(fit.scores)):
        text = (
            "The replicates look serially dependent, and the parametric bootstrap draws independent ones, so its "
            'errors may be too small. Use method="blocks".'
        )
        doubts.append(Note("serial_dependence", text))
    if isinstance(plan.margins, Margins):
        try:
            again = through_margins(fit.data.u, fit.sites, plan.margins).u
        except InputError as error:
            raise InputError(f"These margins cannot be refitted to the fit's data. {error}") from None
        again, own = np.maximum([again, fit.data.u], fit.data.levels)
        if not np.allclose(again, own, rtol=0, atol=2e-3, equal_nan=True):
            text = (
                "The data were not made uniform by a maximum-likelihood fit of these margins to them, as each "
                "resample is. The refits then show the error of that other method."
            )
            doubts.append(Note("other_margins", text))
    elif plan.margins == "ranks" and not fit.data.are_ranks:
        text = "The data are not ranks, but each resample is ranked. The refits show the error of a fit to ranks."
        doubts.append(Note("other_margins", text))
    return doubts


def _result(plan: Plan, refits: dict[int, Refit], doubts: list[Note]) -> tuple[Bootstrap, list[Note]]:
    fit, failures = plan.fit, {number: one.failure for number, one in refits.items() if one.failure}
    good = {number: one for number, one in refits.items() if not one.failure}
    if failures:
        failed = f"{len(failures)} of {len(refits)} refits failed"
        first = f"The first: {next(iter(failures.values()))}"
        if len(good) < 2:
            raise InputError(f"{failed}, which leaves no spread to measure. {first}")
        doubts = [*doubts, Note("failed_refits", f"{failed} and are left out, which may narrow the intervals. {first}")]
    if at_limit := tuple(number for number, one in good.items() if one.at_limit):
        text = (
            f"{len(at_limit)} of {len(refits)} refits ran to a limit of the search and are kept there: data like "
            "these may not bound a parameter. Trust the intervals rather than the standard errors."
        )
        doubts = [*doubts, Note("search_limit", text)]
    inexact = "is on a boundary, where no bootstrap interval is exact. See `profile`."
    notes = [Note("on_boundary", f"{name} {inexact}") for name in fit.at_boundary]
    if stand_ins := sum(not one.margins_converged for one in good.values()):
        text = f"In {stand_ins} refits, L-moments stood in for a site's margin that did not converge."
        notes.append(Note("margin_stand_in", text))
    result = Bootstrap(
        fit=fit,
        method="parametric" if plan.block_length is None else "blocks",
        block_length=plan.block_length,
        margins=plan.margins if isinstance(plan.margins, str) else "refitted",
        estimates=refit_table([one.estimates for one in good.values()], list(good), fit),
        errors=refit_table([one.errors for one in good.values()], list(good), fit),
        own_errors=studentising_errors(fit),
        at_limit=at_limit,
        failures=failures,
        notes=(*doubts, *notes),
    )
    return result, doubts
