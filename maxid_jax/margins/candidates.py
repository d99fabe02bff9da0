"""The kinds of GEV margins that compete for a table of block maxima, and how each is scored."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats, Indices
from maxid_jax.errors import InputError
from maxid_jax.margins.result import Margins
from maxid_jax.spatial.sites import Sites

FOLDS = 5
_QUANTILES = (0.5, 0.8, 0.9, 0.95)
# The mean and deviation of the shape under the prior of Martins and Stedinger (2000), for rain and floods.
_GEOPHYSICAL = (0.1, 0.12)
# Rows times sites squared: a formula with a term for each site has a dense design.
_LARGEST_DESIGN = 5e5


class MarginCandidate(NamedTuple):
    name: str
    description: str
    options: dict[str, Any]


def candidates_for(shape: tuple[int, int], sites: Sites | None, trend: str) -> list[MarginCandidate]:
    """For a table of this shape, with the safest for a short record first. `trend` has the terms in time, if any."""
    can_pool = sites is not None and len(np.unique(sites.coords, axis=0)) > 2
    may_share = shape[1] > 1 and shape[0] * shape[1] ** 2 <= _LARGEST_DESIGN
    pooled = "GEV laws that are pooled over space"
    common = "a GEV law at each site, with one shape for all"
    site = "site" if shape[1] > 1 else "1"
    if trend:
        moves = {
            "a shift": (f"The location moves with {trend}", f" + {trend}", ""),
            "a shift and a stretch": (f"The location and the scale move with {trend}", f" + {trend}", f" + {trend}"),
        }
        found = []
        for name, (text, loc, scale) in moves.items():
            kind, laws, base = ("pooling", pooled, "1") if can_pool else ("one shape", common, site)
            options: dict[str, Any] = {"loc": base + loc, "scale": base + scale, "smooth": can_pool}
            found.append(MarginCandidate(f"{kind} with {name}", f"{laws}. {text}", options))
        text, options = (
            f"{common}. Its location has its own slope in {trend}",
            {"loc": f"site * ({trend})", "scale": site},
        )
        return found + [MarginCandidate("a shift for each site", text, options)] * may_share
    own = "a GEV law at each site"
    return [
        *[MarginCandidate("pooling", pooled, {"smooth": True})] * can_pool,
        MarginCandidate(
            "a penalty on the shape", f"{own}, with a penalty that draws its shape to 0", {"penalty": True}
        ),
        MarginCandidate(
            "a heavy-tailed prior", f"{own}, with a prior that draws its shape to 0.1", {"penalty": _GEOPHYSICAL}
        ),
        *[MarginCandidate("one shape", common, {"loc": site, "scale": site})] * may_share,
        MarginCandidate("separate fits", f"{own}, by maximum likelihood", {}),
    ]


def held_out_losses(margins: Margins, frame: pd.DataFrame, folds: Indices) -> Floats:
    """Each row's share of the mean quantile loss, from refits without its fold (Gneiting and Ranjan, 2011).

    The loss of the quantile q is divided by 1 - q and by the site's standard deviation, so that all count alike. Unlike
    the log score, it stays finite for a value beyond the end of a fitted law.
    """
    values, losses, sign = frame.to_numpy(), np.zeros(frame.shape), -1 if margins.minima else 1
    for out in (folds == fold for fold in np.unique(folds)):
        refitted = margins.refit(frame.mask(np.broadcast_to(out[:, None], frame.shape)), warn=False)
        if not (refitted.converged or refitted.by_site):
            raise InputError("The margins did not converge without some of the years.")
        for chance, levels in zip(_QUANTILES, refitted.quantiles_at(_QUANTILES, frame), strict=True):
            misses = sign * (values - levels)[out]
            losses[out] += misses * (chance - (misses < 0)) / (1 - chance) / len(_QUANTILES)
    spread = np.nanstd(values, axis=0)
    return np.nansum(losses / np.where(spread > 0, spread, np.nan), axis=1) / np.isfinite(values).sum()
