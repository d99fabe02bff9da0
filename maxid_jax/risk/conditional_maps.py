"""Maps of what a field may have been, given its values at some sites."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jax import Array

from maxid_jax.errors import InputError, positive_integer
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.models.model import Model
from maxid_jax.notes import warn
from maxid_jax.progress import Progress
from maxid_jax.risk.levels import Levels
from maxid_jax.simulation.conditional.draws import ConditionalDraws, draw_given
from maxid_jax.simulation.conditional.given import BySite, Given, values_by_site
from maxid_jax.simulation.data_scale import sites_for
from maxid_jax.simulation.fields.gaussian import TOLERANCE
from maxid_jax.simulation.replicates import replicate_times
from maxid_jax.simulation.simulate import MAX_VALUES, checked_key, from_each_model
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.sites import Sites

if TYPE_CHECKING:
    from xarray import Dataset


def conditional_maps(
    key: Array,
    model: Source,
    sites: Sites | None = None,
    given: BySite | None = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    level: BySite | None = None,
    u: BySite | None = None,
    period: BySite | None = None,
    n: int = 200,
    given_sites: Sites | None = None,
    censor: BySite | None = None,
    tolerance: float = TOLERANCE,
    margins: Margins | None = None,
    time: float | str | pd.Timestamp | None = None,
    time_covariates: TimeCovariates = None,
    progress: Progress = True,
) -> "pd.DataFrame | Dataset":
    """Each site's quantiles, and its chance of exceeding a level, given the values at some sites.

    They come from the draws of `simulate` with `given=`, which follow the conditional law of Dombry and Eyi-Minko
    (2013). The parameters of the model and of the margins count as known.

    Args:
        key: A JAX random key.
        model: A spectral or finite-measure model, a copula, or Brown-Resnick; or any source of them, as in `simulate`.
        sites: Where the maps are wanted; by default the source's own.
        given: One event's values by site name: uniform, or on the data's scale with `margins`. NaN is skipped.
        quantiles: Their probabilities.
        level: One level, or one for each site, on the scale of `given`. For minima, to exceed it is to fall below it.
        u: In place of `level`, each site's own quantile.
        period: In place of `level`, each site's own return level of so many years.
        n: The number of draws.
        given_sites: The places of the given values, if they are not among `sites`.
        censor: A uniform level, or one for each site, at or below which a given value counts only as being that low.
        tolerance: That of `simulate`, for more than 400 sites.
        margins: Fitted margins that reach both `sites` and `given_sites`; by default the source's own.
        time: The event's time, where the margins or the dependence change or have seasons.
        time_covariates: The covariates at that time.
        progress: Whether to show progress on standard error; or a function of the draws done and wanted.

    Returns:
        A row for each site, with the columns `q05`, `q50`, ... and, with a level, `exceedance` and its Monte Carlo
        standard error `mc_error`. `attrs["notes"]` holds any warning, and `attrs["r_hat"]` the check of the mixing,
        where one was needed. If the margins were fitted to an xarray grid, it is a Dataset on that grid.

    Examples:
        >>> sites = mx.Sites.from_xy([0.0, 1.0, 50.0], ["station", "near", "far"])
        >>> model = mx.make_model("gaussian_copula", range=10)
        >>> maps = mx.conditional_maps(jax.random.key(0), model, sites, {"station": 0.999}, level=0.9, n=2000)
        >>> maps["exceedance"].round(1).tolist()
        [1.0, 1.0, 0.1]
    """
    models = ModelSet.of(model, sites, margins)
    sites, margins, key, n = models.sites, models.margins, checked_key(key), positive_integer("n", n, least=2)
    if given is None:
        raise InputError("Give the event's values by site name, as given=.")
    if (
        margins is not None
        and margins.seasonal
        and (time is None or (isinstance(time, Real) and float(time).is_integer()))
    ):
        raise InputError("These margins follow the seasons. Give the event's date, as time=.")
    times = replicate_times(models, time, time_covariates, 1)
    if n * len(sites) > MAX_VALUES:
        raise InputError(f"At {len(sites):,} sites n is limited to {MAX_VALUES // len(sites):,}; got {n:,}.")
    shares = np.atleast_1d(np.asarray(quantiles))
    if shares.ndim != 1 or shares.dtype.kind != "f" or not ((shares > 0) & (shares < 1)).all():
        raise InputError(f"quantiles must be probabilities strictly between 0 and 1; got {quantiles!r}.")
    levels, uniform_levels = None if level is None else values_by_site("level", level, sites, one_for_all=True), False
    if u is not None or period is not None:
        when = {"time": time, "time_covariates": time_covariates, "blocks_per_year": models.blocks_per_year()}
        asked = Levels.parse(sites, margins, u=u, level=level, period=period, **when)  # type: ignore[arg-type]
        if len(asked.table) > 1:
            raise InputError("Give one level for all sites, or a dict with one for each.")
        exponents = asked.exponents(sites, margins and margins.unrounded, time_covariates)
        levels, uniform_levels = np.exp(-exponents[0]), True
    if margins is None and levels is not None and ((levels <= 0) | (levels >= 1)).any():
        raise InputError("level must lie between 0 and 1. For a level on the data's scale, give margins=.")

    known = Given.of(given, sites, given_sites, censor, margins, times, time_covariates)
    parts: list[ConditionalDraws] = []

    def draw(key: Array, model: Model, count: int) -> np.ndarray:
        parts.append(draw_given(key, model, sites, count, known, tolerance=tolerance))
        return parts[-1].u

    times = None if times is None else times.repeat(n)
    values = uniform = np.asarray(from_each_model(key, models, n, times, time_covariates, draw, progress))
    r_hat = max((part.r_hat for part in parts if part.r_hat is not None), default=None)
    notes = (*models.failed_checks, *dict.fromkeys(note for part in parts for note in part.notes))
    if margins is not None:
        frame = pd.DataFrame(values, index=times, columns=sites.names)
        values = margins.from_uniform(frame, sites_for(margins, sites), time_covariates=time_covariates).to_numpy()
    if known.places is not None:
        # The way through the uniform scale must not round a given value to either side of a level.
        values = np.array(values)
        values[:, known.places] = known.values
    # At these positions a further draw falls below each quantile with its stated probability.
    found = np.quantile(values, shares, axis=0, method="weibull")
    table = pd.DataFrame(found.T, pd.Index(sites.labels, name="site"), [f"q{100 * share:02g}" for share in shares])
    if levels is not None:
        beyond = values < levels if margins is not None and margins.minima else values > levels
        chance = np.where(np.isnan(levels), np.nan, (uniform > levels if uniform_levels else beyond).mean(axis=0))
        # Draws that all fall on one side do not make the other impossible, except where the value was given.
        smoothed = (n * chance + 1) / (n + 2)
        error = np.sqrt(smoothed * (1 - smoothed) / n)
        error[[] if known.places is None else known.places] *= 0
        table = table.assign(exceedance=chance, mc_error=error)
    warn(*notes)
    table.attrs.update(notes=notes, **{} if r_hat is None else {"r_hat": r_hat})
    if not (grid := models.grid):
        return table
    maps = grid.dataset(table, in_units=False).assign_attrs({**table.attrs, "notes": " ".join(notes)})
    return maps.assign({name: grid.array(table[name]) for name in table.columns[: len(shares)]})
