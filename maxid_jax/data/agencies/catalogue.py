"""The agencies whose layouts are known."""

from maxid_jax.data.agencies import (
    bom,
    camels,
    dwd,
    ecad,
    eccc,
    gesla,
    ghcn,
    grdc,
    knmi,
    midas,
    ndbc,
    open_meteo,
    smhi,
    uhslc,
    usgs,
)
from maxid_jax.data.agencies.description import Agency
from maxid_jax.data.text.columns import Columns

AGENCIES = [
    module.AGENCY
    for module in (knmi, ghcn, ecad, dwd, bom, eccc, usgs, grdc, smhi, open_meteo, midas, ndbc, gesla, camels, uhslc)
]


def agency_of(table: Columns) -> Agency | None:
    return next((agency for agency in AGENCIES if agency.wrote(table)), None)
