"""How margins print, warn and save."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import list_some
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import Law
from maxid_jax.notes import Note, for_command_line, warn
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, Saved, restored


@dataclass(frozen=True, eq=False, repr=False)
class Reported(Saved, Printed):
    """An immutable result that prints as a table and saves as JSON."""

    _format = "maxid_jax.margins"

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The estimates beside their standard errors."""

    @property
    @abstractmethod
    def notes(self) -> tuple[Note, ...]:
        """What the user must know before using the numbers. Empty when all is well."""

    @property
    def problems(self) -> tuple[Note, ...]:
        """Another name for `notes`."""
        return self.notes

    @abstractmethod
    def _title(self) -> str: ...

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        return self._title(), self.summary(), [f"! {note}" for note in self.notes]

    @classmethod
    def from_dict(cls, saved: Fields) -> Self:
        """The margins, of whichever kind, that `to_dict` described."""
        return restored(cls._format, saved)


def warn_of(problems: Sequence[str]) -> None:
    """Warn in the name of the caller's caller."""
    warn(*problems, depth=2)


def notes_by_site(labels: Sequence[str], remarks: Sequence[str]) -> tuple[Note, ...]:
    """A sentence for each distinct remark, naming its sites."""
    sites = defaultdict(list)
    for label, remark in zip(labels, remarks, strict=True):
        if remark:
            sites[remark].append(repr(label))
    return tuple(
        Note(getattr(one, "kind", "unknown"), *(f"At site {list_some(at)} {s}." for s in (one, for_command_line(one))))
        for one, at in sites.items()
    )


def natural_tables(
    index: pd.Index,
    linear: Floats,
    covariances: Floats,
    law: Law = GEV(),  # noqa: B008
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimates and standard errors, with the parameters that are fitted as a log or a logit on their own scale."""
    logs, logits = ([name.startswith(link) for name in law.parameters] for link in ("log_", "logit_"))
    values, errors = linear.copy(), np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0))
    values[:, logs], values[:, logits] = np.exp(values[:, logs]), 1 / (1 + np.exp(-values[:, logits]))
    errors *= np.where(logs, values, 1.0) * np.where(logits, values * (1 - values), 1.0)
    tables = (pd.DataFrame(part, index=index, columns=law.columns) for part in (values, errors))
    return next(tables).assign(**law.fixed), next(tables).assign(**dict.fromkeys(law.fixed, 0.0))


def side_by_side(estimates: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
    order = [column for name in estimates for column in (name, f"{name}_se")]
    return pd.concat([estimates, errors.add_suffix("_se")], axis=1)[order]
