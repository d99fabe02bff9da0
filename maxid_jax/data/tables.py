"""Reading a table of dates by sites."""

import pandas as pd

from maxid_jax.files import PathLike


def read_table(source: PathLike) -> pd.DataFrame:
    """Dates by sites, NaN where missing."""
    table = pd.read_csv(source, float_precision="round_trip")
    if "date" in table:
        table = table.set_index(pd.DatetimeIndex(table.pop("date"))).sort_index()
    return table.astype(float)
