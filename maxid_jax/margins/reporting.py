"""How margins print, warn and save."""

import html
import json
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.errors import MaxidWarning, list_some
from maxid_jax.files import PathLike, write_text
from maxid_jax.spatial.sites import Floats

FORMAT = "maxid_jax.margins"
VERSION = 1
_MOST_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Reported(ABC):
    """An immutable result that prints as a table and saves as JSON."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The estimates beside their standard errors."""

    @property
    @abstractmethod
    def problems(self) -> tuple[str, ...]:
        """What the user must know before using the numbers. Empty when all is well."""

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _fields(self) -> dict[str, Any]: ...

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=_MOST_ROWS, min_rows=_MOST_ROWS // 2)
        return "\n".join([self._title(), table, *(f"! {problem}" for problem in self.problems)])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        problems = "".join(f"<p>&#9888; {html.escape(problem)}</p>" for problem in self.problems)
        return f"<div><p><b>{html.escape(self._title())}</b></p>{table}{problems}</div>"

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, for JSON. NaN becomes None."""
        return {"format": FORMAT, "version": VERSION, **{key: _plain(value) for key, value in self._fields().items()}}

    @staticmethod
    def from_dict(saved: Mapping[str, Any]) -> Any:
        """The margins, of whichever kind, that `to_dict` described."""
        from maxid_jax.margins.saved import margins_from_dict

        return margins_from_dict(saved)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, which `load` reads."""
        write_text(path, json.dumps(self.to_dict(), allow_nan=False) + "\n")


def warn_of(problems: Sequence[str]) -> None:
    """Warn in the name of the caller's caller."""
    if problems:
        warnings.warn(" ".join(problems), MaxidWarning, stacklevel=3)


def problems_by_site(labels: Sequence[str], notes: Sequence[str]) -> tuple[str, ...]:
    """A sentence for each distinct note, naming its sites."""
    sites = defaultdict(list)
    for label, note in zip(labels, notes, strict=True):
        if note:
            sites[note].append(repr(label))
    return tuple(f"At site {list_some(names)} {note}." for note, names in sites.items())


def natural_tables(index: pd.Index, linear: Floats, covariances: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimates and standard errors, from rows of location, log scale, shape and perhaps the log extremal index."""
    columns = ["loc", "scale", "shape", "extremal_index"][: linear.shape[1]]
    values, errors = linear.copy(), np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0))
    values[:, 1::2] = np.exp(values[:, 1::2])
    errors[:, 1::2] *= values[:, 1::2]
    return pd.DataFrame(values, index=index, columns=columns), pd.DataFrame(errors, index=index, columns=columns)


def side_by_side(estimates: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    order = [column for name in estimates for column in (name, f"{name}_se")]
    return pd.concat([estimates, errors.add_suffix("_se")], axis=1)[order]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return (np.where(np.isfinite(value), value, np.array(None)) if value.dtype.kind == "f" else value).tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return list(value) if isinstance(value, tuple) else value
