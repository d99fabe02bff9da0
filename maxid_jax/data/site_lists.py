"""Reading a list of sites."""

import pandas as pd

from maxid_jax.files import PathLike
from maxid_jax.spatial.sites import Sites


def read_sites(source: PathLike) -> Sites:
    """Sites from a file with a row for each. Further columns become covariates."""
    rows = pd.read_csv(source, converters={0: str})
    names, lon, lat = (rows.pop(column) for column in (rows.columns[0], "lon", "lat"))
    return Sites.from_lonlat(lon, lat, names, covariates={name: rows[name].to_numpy() for name in rows})
