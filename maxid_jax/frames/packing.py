"""The values that the CF conventions call missing, of which xarray itself masks only the declared fill."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from xarray import DataArray

# What NetCDF puts in a cell that was never written, by type. Bytes have too few values to spare one.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
}  # fmt: skip


def quiet_nan(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """With the ordinary NaN for every kind. R's NA is a signalling NaN, which `nanmax` does not always skip."""
    try:
        with np.errstate(all="ignore", invalid="raise"):  # by IEEE 754, any sum with such a NaN signals it
            values.sum()
    except FloatingPointError:
        return np.where(np.isnan(values), np.nan, values)
    return values


def unpacked(values: NDArray[np.float64], variable: DataArray) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """A variable's `values`, scaled and with NaN for fills; and which of them lie outside its valid range.

    Marks among the attributes have yet to be applied, and those in the encoding were applied on opening.
    """
    values, attributes, encoding = quiet_nan(values), variable.attrs, variable.encoding
    marks, stored_as = {**encoding, **attributes}, np.dtype(encoding.get("dtype", variable.dtype))
    whole = stored_as.kind in "iu"
    stored = values
    if {"scale_factor", "add_offset"} & set(encoding):
        stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        stored = stored.round() if whole else stored
    fills = [fill for mark in ("_FillValue", "missing_value") for fill in np.ravel(attributes.get(mark, []))]
    absent = np.isin(stored, [_FLOAT_FILL, *fills])
    if whole and stored_as.itemsize > 1 and marks.get("_FillValue") is None:
        absent |= np.isclose(stored, float(_INTEGER_FILLS[stored_as.str[1:]]), rtol=1e-7, atol=0)
    if {"scale_factor", "add_offset"} & set(attributes):
        values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)

    invalid, ends = np.zeros(values.shape, dtype=bool), np.ravel(attributes.get("valid_range", []))
    for at, (mark, beyond) in enumerate((("valid_min", np.less), ("valid_max", np.greater))):
        limit = np.ravel(ends[at] if len(ends) == 2 else attributes.get(mark, []))
        if limit.size != 1 or limit.dtype.kind not in "fiu":
            continue
        if limit.dtype.kind == "i" and str(marks.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{stored_as.itemsize}")
        # CF gives the range as stored, but a range of floats on packed integers can only mean the scaled values.
        if whole and limit.dtype.kind == "f":
            invalid |= beyond(values, limit[0]) & ~np.isclose(values, limit[0], rtol=1e-6, atol=0)
        else:
            invalid |= beyond(stored, limit.astype(stored_as if stored_as.kind == "f" else float)[0])
    return np.where(absent, np.nan, values) if absent.any() else values, invalid & ~absent
