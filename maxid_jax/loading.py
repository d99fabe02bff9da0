"""Opening anything that the package saves."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from maxid_jax.errors import InputError
from maxid_jax.files import PathLike
from maxid_jax.saving import FORMATS, restored

if TYPE_CHECKING:
    from maxid_jax import Analysis, Bootstrap, EventSet, Fit, Margins, Selection
    from maxid_jax.bayes import Posterior
    from maxid_jax.workflows.studies.result import Study

_HDF5 = b"\x89HDF"


def load(path: PathLike) -> "Analysis | Fit | Selection | Margins | Bootstrap | Posterior | Study | EventSet":
    """The result that its `save` method wrote to this file, in this release or an earlier one.

    Loading runs no code from the file. A model with a class of your own loads once that class is defined.

    Args:
        path: A file from `save`, or from the command line's folder of results.

    Returns:
        The analysis, fit, selection, margins, bootstrap, posterior, study or event set.

    Examples:
        >>> mx.fit_margins(np.random.default_rng(0).gumbel(size=(200, 2))).save("margins.json")
        >>> mx.load("margins.json").params.shape
        (2, 3)
    """
    try:
        with Path(path).open("rb") as file:
            if file.read(len(_HDF5)) == _HDF5:
                return _event_set(Path(path))
        saved = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON, and may have been cut short: {error}") from None
    known = [name for name, one in FORMATS.items() if one.reader]
    if not isinstance(saved, dict) or saved.get("format") not in known:
        raise InputError(f"{path} is not a result saved by maxid_jax: its format is none of {', '.join(known)}.")
    try:
        return restored(saved["format"], saved)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _event_set(path: Path) -> "EventSet":
    from maxid_jax.events.event_set import EventSet
    from maxid_jax.events.formats.netcdf import read_events

    try:
        return EventSet.of(read_events(path))
    except (InputError, KeyError) as error:
        raise InputError(
            f"{path}: {error} Of NetCDF files, `load` opens event sets. Open a catalogue or a record with xarray."
        ) from None
