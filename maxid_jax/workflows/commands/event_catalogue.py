"""From the files of an analysis to a catalogue of simulated events."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from maxid_jax.data.site_lists import read_sites
from maxid_jax.errors import InputError
from maxid_jax.loading import load
from maxid_jax.margins.result import Margins
from maxid_jax.risk.catalogue import simulate_catalogue
from maxid_jax.simulation.sources import ModelSet


def write_catalogue(
    *,
    result: Path,
    out: Path,
    n: int | None,
    years: float | None,
    blocks_per_year: float | None,
    margins: Path | None,
    sites: Path | None,
    time: float | None,
    seed: int,
    **options: Any,
) -> Path:
    """The arguments are the flags of `maxid simulate`; `options` go to `simulate_catalogue`."""
    if (n is None) == (years is None) or (years is None and blocks_per_year is not None):
        raise InputError("Say how much to draw: either --n blocks, or --years with perhaps --blocks-per-year.")
    source: Any = load(result)
    if isinstance(source, Margins):
        raise InputError(f"{result} holds no fitted model. Give a file from the results' selection/ or fits/.")
    law = ModelSet.of(source).margins if margins is None else load(margins)
    if not isinstance(law, Margins | None):
        raise InputError(
            f"{margins} does not hold the margins of one block size. Give a file from the results' margins/."
        )
    if years is not None:
        if not (per_year := blocks_per_year or (law and law.blocks_per_year)):
            raise InputError("--years needs --blocks-per-year: 1 for yearly maxima, or 6 for the months of a winter.")
        n = round(years * per_year)
    if law is not None and law.has_trend and time is None:
        raise InputError("These margins change with time. Say when, with --time.")
    places = None if sites is None else read_sites(sites)
    times = None if time is None else np.broadcast_to(time, n or 0)
    return simulate_catalogue(
        jax.random.key(seed), source, out, n or 0, sites=places, margins=law, times=times, **options
    )
