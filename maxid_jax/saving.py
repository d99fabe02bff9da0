"""The one envelope of all that the package saves: JSON with a format and a version, and the migrations between them."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import numpy as np

import maxid_jax
from maxid_jax.errors import InputError
from maxid_jax.files import PathLike, write_text

Fields = dict[str, Any]


class Format(NamedTuple):
    """`reader` is "module:function", imported on use, since some need an extra. Migration i lifts version i + 1."""

    reader: str = ""
    migrations: tuple[Callable[[Fields], Fields], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1


# A key that an older release can ignore without giving a wrong number needs no new version. Any other change does.
FORMATS = {
    # 2: censoring by site. 3: the record of the data, covariates of time, and scores that are never widened.
    "maxid_jax.fit": Format("maxid_jax.inference.result:fit_from_fields", (dict, dict)),
    "maxid_jax.bootstrap": Format("maxid_jax.inference.bootstrap.result:bootstrap_from_fields"),
    "maxid_jax.study": Format("maxid_jax.workflows.studies.result:study_from_fields"),
    "maxid_jax.posterior": Format("maxid_jax.bayes.posterior:posterior_from_fields"),
    # 2: other laws. 3: rounded values, and each site's own calendar.
    "maxid_jax.margins": Format("maxid_jax.margins.saved:margins_from_fields", (dict, dict)),
    "maxid_jax.selection": Format("maxid_jax.selection.result:selection_from_fields", (dict,)),  # 2: weights
    "maxid_jax.analysis": Format("maxid_jax.analysis.result:analysis_from_fields"),
    "maxid_jax.study_journal": Format(),
    "maxid_jax.outputs": Format(),
    # NetCDF files, which have these fields as attributes.
    "maxid_jax.catalogue": Format(),
    "maxid_jax.record": Format(),
    "maxid_jax.events": Format(),
}
# Where the classes that a saved model may name are defined.
MODEL_CLASSES = ("maxid_jax.models.catalogue", "maxid_jax.models.time_support")


class Saved(ABC):
    """A result that `load` can open. Its format's reader is the inverse of `_fields`."""

    _format: ClassVar[str]

    @abstractmethod
    def _fields(self) -> Fields:
        """What to save, in any form that `plain` takes."""

    def to_dict(self) -> Fields:
        """What `save` writes: plain lists and numbers, with None for NaN."""
        return sealed(self._format, self._fields())

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, atomically, which `load` reads in this release and every later one."""
        write_text(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")


def plain(value: Any) -> Any:
    """A value as JSON holds it: None for a number that is not finite, which `np.array(..., float)` reads as NaN."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return (np.where(np.isfinite(array), array, np.array(None)) if array.dtype.kind == "f" else array).tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.to_dict() if hasattr(value, "to_dict") else value


def sealed(name: str, fields: Fields) -> Fields:
    return {"format": name, "version": FORMATS[name].version, "written_by": maxid_jax.__version__, **plain(fields)}


def opened(name: str, saved: object) -> Fields:
    """The fields of this format, lifted to its newest version."""
    if not isinstance(saved, Mapping) or saved.get("format") != name:
        raise InputError(f'These are not saved {name.removeprefix("maxid_jax.")} data: "format" is not {name!r}.')
    known, version, fields = FORMATS[name], saved["version"], dict(saved)
    if version not in range(1, known.version + 1):
        raise InputError(
            f"The file has version {version!r} of {name}, and this release reads up to {known.version}. "
            "Upgrade maxid_jax."
        )
    for migrate in known.migrations[int(version) - 1 :]:
        fields = migrate(fields)
    return fields


def restored(name: str, saved: object) -> Any:
    """The result that `to_dict` described."""
    module, _, reader = FORMATS[name].reader.partition(":")
    try:
        return getattr(import_module(module), reader)(opened(name, saved))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"The file is damaged ({type(error).__name__}: {error}).") from error
