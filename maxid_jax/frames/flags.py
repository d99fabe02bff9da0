"""The quality flags of the CF conventions, and what a variable loses when it is taken out of its dataset."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from maxid_jax.frames.headings import role
from maxid_jax.frames.steps import bounds_name, is_dates
from maxid_jax.notes import Note

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# CF leaves the words to the producer. These cover the schemes of QARTOD, OceanSITES, SeaDataNet and ARM.
_BAD = re.compile(
    r"(?:^|_)(?:bad|fail\w*|suspect|suspicious|doubtful|dubious|questionable|missing|invalid|erroneous|error|wrong"
    r"|spike|outlier|rejected|poor|unreliable|unusable|out_of_range|not_(?:good|valid|usable)|do_not_use)(?:_|$)"
)
_MENDED = re.compile(r"^(?:no|non|not)_(?!good|valid|usable)|filled|interpolated|corrected|passed")


def flag_variables(data: Dataset, key: Hashable) -> list[str]:
    """The ancillary variables of `key` that flag its values, as far as the data still hold them."""
    return [
        name
        for name in _ancillaries(data[key])
        if name in data.variables and set(data[name].dims) <= set(data[key].dims)
        if "flag_meanings" in data[name].attrs or _names_flags(f"{name} {data[name].attrs.get('standard_name', '')}")
    ]


def marked_bad(flags: DataArray) -> DataArray | None:
    """Where the `flag_meanings` call a value bad, suspect or missing; None if the flags are not explained."""
    meanings = str(flags.attrs.get("flag_meanings", "")).lower().replace("-", "_").replace(",", " ").split()
    values, masks = (_codes(flags, name) for name in ("flag_values", "flag_masks"))
    if not meanings or {len(values), len(masks)} - {0} != {len(meanings)}:
        return None
    stored, bad = flags.to_numpy(), np.zeros(flags.shape, dtype=bool)
    for at, meaning in enumerate(meanings):
        if not _BAD.search(meaning) or _MENDED.search(meaning):
            continue
        if masks:
            bits = np.nan_to_num(stored).astype(np.int64) & int(masks[at])
            bad |= bits == int(values[at]) if values else bits != 0
        else:
            bad |= stored.astype(str) == str(values[at]) if stored.dtype.kind in "SUO" else stored == float(values[at])
    return flags.copy(data=bad)


def left_behind(data: Dataset, key: Hashable) -> list[Note]:
    """Notes on the time bounds and the flags that the variable `key` refers to, and that the data lack."""
    variable, notes = data[key], []
    advice = "Give the whole Dataset, or read the file with read_table."
    for time in filter(is_dates, (one for one in variable.coords.values() if one.ndim == 1)):
        spans = re.search(r"time: (?!point)", str(variable.attrs.get("cell_methods", "")))
        edges = bounds_name(time)
        if spans and edges not in (None, *data.variables) and (time.dt.hour == 0).all():
            text = f"{key!r} comes without its time bounds {edges!r}. If its stamps mark the ends of its steps, each "
            notes.append(Note("time_bounds", f"{text}value is dated one step late. {advice}"))
    for name in _ancillaries(variable):
        if name not in data.variables and _names_flags(name):
            text = f"{key!r} comes without its flags {name!r}, so values that they mark as bad are kept. {advice}"
            notes.append(Note("flags_unknown", text))
    return notes


def _ancillaries(variable: DataArray) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()


def _names_flags(name: str) -> bool:
    return role(name) == "flag"


def _codes(flags: DataArray, attribute: str) -> list[str | float]:
    """Some files give the codes as one text, such as "1b, 2b, 4b"."""
    codes = flags.attrs.get(attribute, [])
    return re.findall(r"-?\d+|\b[A-Za-z]\b", codes) if isinstance(codes, str) else np.ravel(codes).tolist()
