"""Draws from a model at some sites."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.errors import InputError, positive_integer, unknown_name
from maxid_jax.margins.result import Margins, TimeCovariates, Times
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, warn
from maxid_jax.numerics.compiling import is_traced
from maxid_jax.progress import Progress, reporting
from maxid_jax.simulation.conditional.given import BySite, Given
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.exact import MAX_SITES as MAX_SITES
from maxid_jax.simulation.exact import beyond_exact, exact_draws
from maxid_jax.simulation.exact import prepare_storms as prepare_storms
from maxid_jax.simulation.exact import unusable as unusable
from maxid_jax.simulation.replicates import at_their_times, members_in_turn, replicate_times
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from xarray import DataArray

MAX_VALUES = 200_000_000
METHODS = ("auto", "extremal", "elliptical", "fields")
# Replicates times sites cubed: minutes of a core.
_SLOW_WORK = 2e12
# Storms times sites: half a day of a core.
_MOST_FIELD_WORK = 1e12


def simulate(
    key: Array,
    model: Source,
    sites: Sites | None = None,
    n: int = 1,
    *,
    method: str = "auto",
    max_storms: int = 1_000_000,
    tolerance: float = 1e-3,
    margins: Margins | None = None,
    times: Times = None,
    time_covariates: TimeCovariates = None,
    given: BySite | None = None,
    given_sites: Sites | None = None,
    censor: BySite | None = None,
    progress: Progress = False,
) -> Array | pd.DataFrame | DataArray:
    """Draw independent replicates of a model: maxima of storms as in the paper's equations (3) and (29).

    Up to 5,000 sites the draws are exact, by extremal functions (Dombry, Engelke and Oesting, 2016) or by the
    elliptical algorithm of the paper's appendix. These work under `jax.jit` and `vmap`, where a replicate that cannot
    be drawn exactly is NaN in place of an error. Beyond their limits the method is "fields", which warns of its error
    whenever it has one. If a finite-measure model draws no event, all sites share one value, uniform below exp(-c).

    Args:
        key: A random key, such as `jax.random.key(0)`.
        model: A model; or a fit, a bootstrap or a posterior, for its estimate; or a selection or an analysis, whose
            models share the replicates by their weights.
        sites: Where to draw it; by default the source's own.
        n: The number of replicates.
        method: "extremal", "elliptical" (spectral models only), "fields" (for many sites), or "auto".
        max_storms: The most storms that one replicate may take.
        tolerance: For "fields", the share of values that may be too low because weak storms are left out. Variances
            of the Gaussian fields may be off by 20 times this share.
        margins: Fitted margins, for draws on the data's scale; by default the source's own.
        times: One time, or each replicate's, where the margins or the dependence change. With seasonal margins the
            replicates are by default spread over the dates of a year.
        time_covariates: The covariates at those times.
        given: One event's values by site name, on which the draws are conditioned (Dombry and Eyi-Minko, 2013):
            uniform, or on the data's scale with `margins`. NaN is skipped, and the given sites get their values back.
        given_sites: The places of the given values, if they are not among `sites`.
        censor: A uniform level, or one for each site, at or below which a given value counts only as being that low.
            With `margins`, dry values are censored without it.
        progress: Whether to show progress on standard error; or a function of the replicates done and wanted.

    Returns:
        An array, replicates by sites, with uniform margins. With margins it is a DataFrame, or a DataArray if they
        were fitted to an xarray grid, and `attrs["notes"]` holds a failed check.

    Examples:
        >>> sites = mx.Sites.from_xy([[0.0, 0.0], [0.3, 0.1], [1.0, 0.5]])
        >>> mx.simulate(jax.random.key(0), mx.make_model("gaussian_copula"), sites, n=4).shape
        (4, 3)
    """
    models = ModelSet.of(model, sites, margins)
    sites, margins = models.sites, models.margins
    key, n = checked_key(key), positive_integer("n", n)
    max_storms = min(positive_integer("max_storms", max_storms), 2**62)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    index = replicate_times(models, times, time_covariates, n)
    if n * len(sites) > MAX_VALUES:
        raise InputError(
            f"One call is limited to {MAX_VALUES:,} values; got {n:,} replicates of {len(sites):,} sites. Draw them in "
            "parts, each with its own key, or write them to a file with simulate_catalogue."
        )

    known = None
    if given is not None:
        if method != "auto":
            raise InputError("With given= the method is chosen automatically. Leave out method=.")
        known = Given.of(given, sites, given_sites, censor, margins, index, time_covariates)
    elif given_sites is not None or censor is not None:
        raise InputError("given_sites= and censor= describe given values, so they need given= as well.")

    def draw(key: Array, model: Model, count: int) -> Array:
        if known is not None:
            from maxid_jax.simulation.conditional.draws import draw_given

            drawn = draw_given(key, model, sites, count, known, max_storms, tolerance)
            warn(*drawn.notes)
            return jax.device_put(drawn.u)
        if method == "fields" or (method == "auto" and beyond_exact(model, len(sites), count)):
            return _from_fields(key, model, sites, count, tolerance, max_storms)
        if method == "auto" and model.family.max_id and count * len(sites) ** 3 > _SLOW_WORK:
            text = f"Exact draws at {len(sites):,} sites are slow. For most models {{method}} is much faster."
            warn(Note("slow", text, method="fields"))
        return exact_draws(key, model, sites, count, method, max_storms)

    u = from_each_model(key, models, n, index, time_covariates, draw, progress)
    warn(*models.failed_checks)
    if margins is None:
        return u
    if is_traced(u):
        raise InputError("margins= gives a DataFrame, so it cannot be used under jit. Transform the draws afterwards.")
    frame = pd.DataFrame(np.asarray(u), index=index, columns=sites.names)
    frame = margins.from_uniform(frame, sites_for(margins, sites), time_covariates=time_covariates)
    result = models.grid.array(frame) if models.grid else frame
    if models.unit:
        result.attrs["units"] = models.unit
    if models.failed_checks:
        result.attrs["notes"] = " ".join(models.failed_checks)
    return result


def from_each_model(
    key: Array,
    models: ModelSet,
    n: int,
    times: pd.Index | None,
    time_covariates: TimeCovariates,
    draw: Callable[[Array, Model, int], Any],
    progress: Progress,
) -> Any:
    """`draw(key, model, count)` for the ordinary model of each member and time, put together as n replicates."""
    several = len(models.members) > 1
    if several and is_traced(key):
        raise InputError("Under jit or vmap, give one model, such as `choice.model`, and not a weighted set of them.")
    chosen = members_in_turn(models, n, seed_of(key)) if several else np.zeros(n, dtype=np.intp)
    ordinary, chosen = at_their_times([member.model for member in models.members], chosen, times, time_covariates)
    numbers, counts = np.unique(chosen, return_counts=True)
    parts = []
    with reporting(progress, "Simulating") as report:
        for number, count, done in zip(numbers.tolist(), counts.tolist(), np.cumsum(counts).tolist(), strict=True):
            parts.append(draw(key if count == n else jax.random.fold_in(key, number), ordinary[number], count))
            report(done, n)
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.argsort(chosen, kind="stable"))
    # With NumPy nothing is compiled for each new set of counts.
    return jnp.concatenate(parts)[order] if is_traced(parts) else jax.device_put(np.concatenate(parts)[order])


def checked_key(key: Any) -> Array:
    """One typed random key, from a new-style or an old-style one."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()):
        raise InputError(f"key must be one random key, such as jax.random.key(0); got {key!r}.")
    return key


def seed_of(key: Array) -> list[int]:
    """The key's words, to seed NumPy's generators."""
    return np.asarray(jax.random.key_data(key)).tolist()


def _from_fields(key: Array, model: Model, sites: Sites, n: int, tolerance: float, max_storms: int) -> Array:
    from maxid_jax.simulation.fields.sampler import FieldSampler

    if is_traced((key, model)):
        reason = beyond_exact(model, len(sites), n)
        raise InputError(f'{reason} The method "fields" cannot run under jit or vmap.'.strip())
    with jax.core.eval_context():
        sampler = FieldSampler(model, sites, tolerance, max_storms)
        if n * len(sites) * sampler.plan.cost > _MOST_FIELD_WORK:
            raise InputError(
                f"{n:,} replicates of about {sampler.plan.cost:.0f} storms at {len(sites):,} sites would take days. "
                "Raise the tolerance, or use simulate_catalogue, which has workers and can resume."
            )
        warn(*sampler.notes(), depth=2)
        return jax.device_put(sampler.uniform(seed_of(key), range(n)))
