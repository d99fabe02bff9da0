"""Choosing margins for a table of values, by the evidence in it."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.data.blocks.calendars import Timeline
from maxid_jax.errors import MaxidWarning, unknown_name
from maxid_jax.frames import as_frame
from maxid_jax.margins.fit import fit_margins
from maxid_jax.margins.result import Margins, TimeCovariates
from maxid_jax.margins.tables import Table
from maxid_jax.margins.threshold.fit import fit_threshold_margins
from maxid_jax.spatial.sites import Sites


class MarginChoice(NamedTuple):
    margins: Margins
    kind: str
    reasons: tuple[str, ...]
    scores: pd.DataFrame | None = None


def choose_margins(
    values: Table,
    sites: Sites | None = None,
    *,
    minima: bool | None = None,
    time_covariates: TimeCovariates = None,
    kind: str | None = None,
) -> MarginChoice:
    """Threshold margins for rows of a week or less, and GEV margins for block maxima."""
    if kind not in (None, "threshold", "maxima"):
        raise unknown_name("kind of margins", kind, ("threshold", "maxima"))
    timeline = Timeline.of(as_frame(values).index)
    kind = kind or ("threshold" if timeline and timeline.spacing()[0] == 0 else "maxima")
    terms = None if time_covariates is None else " + ".join(pd.DataFrame(time_covariates).columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MaxidWarning)
        if kind == "threshold":
            margins: Margins = fit_threshold_margins(
                values, sites, minima=minima, season="auto", threshold=terms, time_covariates=time_covariates
            )
            reason = "Generalised Pareto laws describe each site's most extreme 5% of the values."
            return MarginChoice(margins, kind, (reason + " They follow the season." * bool(np.any(margins.seasonal)),))
        if terms:
            margins = fit_margins(
                values, sites, loc=f"site + {terms}", scale="site", time_covariates=time_covariates, minima=minima
            )
        else:
            margins = fit_margins(values, sites, minima=minima, penalty=True)
    return MarginChoice(margins, kind, ("The rows are block maxima, so each site has a GEV law.",))
