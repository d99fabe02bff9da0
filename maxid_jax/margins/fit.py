"""Fitting margins to block maxima or minima."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.margins.floors import levels_of
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import CensoredLaw, Law, with_shape
from maxid_jax.margins.piles.detection import Pile, pile_floors
from maxid_jax.margins.piles.fit import raised
from maxid_jax.margins.reporting import warn_of
from maxid_jax.margins.result import TimeCovariates
from maxid_jax.margins.rounding.result import Resolution, Rounding, floors_between_steps, widths_of
from maxid_jax.margins.sitewise.fit import GivenPenalty, checked_penalty
from maxid_jax.margins.sitewise.result import SiteMargins, fit_sitewise
from maxid_jax.margins.smooth.result import Smooth, fit_smooth
from maxid_jax.margins.surface.covariates import LinearModel, as_times, site_table, time_table, western_end
from maxid_jax.margins.surface.result import FormulaMargins, fit_surface
from maxid_jax.margins.tables import Names, Table, are_minima, labels_of, require_samples
from maxid_jax.spatial.grid import Grid
from maxid_jax.spatial.matching import column_names, match_sites
from maxid_jax.spatial.sites import Sites

METHODS = ("likelihood", "l-moments")


def fit_margins(
    maxima: Table,
    sites: Sites | None = None,
    *,
    loc: str | None = None,
    scale: str | None = None,
    shape: str | float | None = None,
    time_covariates: TimeCovariates = None,
    smooth: Smooth = False,
    minima: bool | None = None,
    pile: Pile = "auto",
    penalty: GivenPenalty = None,
    method: str = "likelihood",
    law: Law | None = None,
    resolution: Resolution = "auto",
) -> SiteMargins | FormulaMargins:
    """Fit generalised extreme-value (GEV) laws to block maxima, by maximum likelihood (Coles, 2001, chapter 3).

    Without a formula each site gets its own law. With a formula for any parameter, such as "~ lon + lat + time", a
    parameter without one is the same everywhere. Formulas may use the sites' coordinates and covariates, `site`,
    `time` (the index of `maxima`, with dates as decimal years) and `time_covariates`.

    Args:
        maxima: Replicates by sites, with NaN where missing.
        sites: Matched to the columns by name where both have names.
        loc: A formula for the location.
        scale: A formula for the log of the scale.
        shape: A formula for the shape, or a number at which to hold it.
        time_covariates: A table looked up by date or year, or a dict of values in the order of the rows.
        smooth: Whether to pool the sites, by adding to each parameter a surface and effects of the sites whose sizes
            the data choose; or the parameters to treat so, as ["loc", "scale"]. It needs `sites`.
        minima: Whether low values are the extremes. Locations and levels stay on the data's own scale, and a uniform
            value near 1 is a very low one.
        pile: Where to censor: "auto" at a pile at a site's lowest value, such as dry blocks; a detection limit, for
            all sites or by site; or None for nowhere.
        penalty: For short records, a normal prior on each site's shape: its mean and standard deviation, or True for
            (0, 0.2).
        method: "likelihood", or "l-moments" site by site (Hosking, Wallis and Wood, 1985).
        law: Another law than the GEV: an instance of your subclass of `maxid_jax.margins.law.Law`.
        resolution: The step to which the values were rounded, for all sites or by site. "auto" finds it, and None
            takes the values as exact.

    Returns:
        The margins. Their `notes`, which are also a warning, name the sites with a pile, a wild estimate or no maximum.

    Examples:
        >>> maxima = np.random.default_rng(0).gumbel(30, 4, (80, 2))
        >>> mx.fit_margins(maxima, shape=0.0).return_level(100)["level"].round().tolist()
        [48.0, 49.0]
    """
    frame = as_frame(maxima)
    values, sites, names = matched(frame, sites)
    law, minima = with_shape(GEV() if law is None else law, shape), are_minima(maxima, minima)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    formulas = {"loc": loc, "scale": scale, "shape": shape if isinstance(shape, str) else None}
    labels = labels_of(names, values.shape[1])
    pooled = bool(smooth) or any(text is not None for text in formulas.values())
    require_samples(values, labels, pooled=pooled)
    rounding, prior = Rounding.of(values, labels, resolution), checked_penalty(penalty, law)
    floors, found = pile_floors(values, labels, pile, -1.0 if minima else 1.0), isinstance(pile, str)
    floors = floors_between_steps(floors, values, rounding, minima, found=found)
    if (prior or method != "likelihood") and pooled:
        raise InputError(
            "A penalty and L-moments are for fits site by site. With formulas or smooth=, share or fix the shape."
        )
    if method != "likelihood" and prior:
        raise InputError("L-moments take no penalty. Choose one of the two.")
    if method != "likelihood" and floors:
        piled = list_some(repr(labels[site]) for site in np.flatnonzero(np.isfinite(floors.levels)))
        raise InputError(f"L-moments cannot censor the pile at site {piled}. Use a penalty or a fixed shape instead.")
    if floors is not None and found and law.name == GEV.name:
        floors = raised(floors, -values if minima else values)
        floors = floors_between_steps(floors, values, rounding, minima, found=found)

    margins: SiteMargins | FormulaMargins
    if pooled:
        place, model = linear_model(frame, sites, names, law, formulas, time_covariates)
        seen = CensoredLaw(law, levels_of(floors, len(labels)), minima, widths_of(rounding, values))
        if smooth:
            margins = fit_smooth(values, place, model, seen, floors, smooth)
        else:
            margins = fit_surface(values, place, model, model.matrices(model.sites, model.times), seen, floors)
    elif time_covariates is not None:
        raise InputError('time_covariates need a formula that uses them, such as loc="~ site + warming".')
    else:
        margins = fit_sitewise(values, names, law, floors, minima, prior, method != "likelihood", rounding)
    warn_of(margins.notes)
    return replace(margins, grid=Grid.of(maxima), rounding=rounding)


def matched(frame: pd.DataFrame, sites: Sites | None) -> tuple[Floats, Sites | None, Names]:
    """The values, the sites in the order of their columns, and their names."""
    if sites is None:
        return frame.to_numpy(), None, column_names(frame)
    values, sites = match_sites(frame, sites)
    return values, sites, sites.names or column_names(frame)


def named_sites(sites: Sites | None, names: Names, count: int) -> Sites:
    """Without `sites` only the names matter, and no formula can reach the coordinates."""
    place = Sites.from_xy(np.zeros(count)) if sites is None else sites
    return Sites(place.coords, names, place.lonlat, place.covariates)


def linear_model(
    frame: pd.DataFrame,
    sites: Sites | None,
    names: Names,
    law: Law,
    formulas: Mapping[str, str | None],
    time_covariates: TimeCovariates,
) -> tuple[Sites, LinearModel]:
    """The named sites, and the model of these formulas, in which a parameter without one is a constant."""
    for name in [name for name, text in formulas.items() if text is not None and name not in law.columns][:1]:
        raise unknown_name(f"parameter of the {law.name} law", name, law.columns)
    place = named_sites(sites, names, frame.shape[1])
    return place, LinearModel.of(
        {name: "~ 1" if (text := formulas.get(name)) is None else text for name in law.columns},
        site_table(place)[["site"]] if sites is None else site_table(place),
        time_table(as_times(frame.index), time_covariates),
        western_end(place),
    )
