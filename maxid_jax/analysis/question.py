"""The events whose risk a summary or a report gives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from maxid_jax.analysis.reading import site_positions
from maxid_jax.errors import InputError, positive_integer, unknown_name
from maxid_jax.risk.levels import checked_count
from maxid_jax.spatial.sites import Sites
from maxid_jax.temporal.memory import spread_out

LEVEL_KINDS = ("u", "period", "level")
_USUAL_PERIODS, _USUAL_QUANTILES = (2.0, 10.0, 100.0), (0.9, 0.99, 0.999)
_MOST_SITES = 100
_BOUNDS = {"u": (0, 1), "period": (1, math.inf)}


@dataclass(frozen=True)
class Question:
    """Each field means what it does in `analyse`. An empty one was not asked."""

    level: tuple[float, ...] = ()
    period: tuple[float, ...] = ()
    u: tuple[float, ...] = ()
    at_least: tuple[int | str, ...] = ()
    duration: int = 1
    window: int = 1
    joint_sites: tuple[str, ...] = ()
    compare_times: tuple[float, ...] = ()

    def changed(self, given: Mapping[str, Any]) -> Self:
        """With the given keywords checked and put in. Levels of any kind replace those of every kind."""
        known = [field.name for field in fields(self)]
        for name in given.keys() - known:
            raise unknown_name("part of the question:", name, known)
        asked = {name: _checked(name, value) for name, value in given.items() if value is not None}
        cleared: dict[str, Any] = dict.fromkeys(LEVEL_KINDS, ()) if asked.keys() & LEVEL_KINDS else {}
        return replace(self, **cleared | asked)

    def levels(self, in_years: bool) -> dict[str, tuple[float, ...]]:
        """By kind. Where none was asked, some that run from common to rare."""
        asked = {kind: getattr(self, kind) for kind in LEVEL_KINDS if getattr(self, kind)}
        return asked or ({"period": _USUAL_PERIODS} if in_years else {"u": _USUAL_QUANTILES})

    def sites_among(self, sites: Sites) -> Sites:
        """Those that were named, or all. Only if no event was asked do 100 that span the region stand for more."""
        if self.joint_sites:
            return sites.select(site_positions(self.joint_sites, sites.labels, "joint_sites"))
        if self.at_least or self.level or len(sites) <= _MOST_SITES:
            return sites
        return sites.select(spread_out(sites, _MOST_SITES))

    def counts(self, size: int) -> list[int]:
        """Of so many sites. By default one, and half (but both of two)."""
        wanted = self.at_least or (1, "all" if size == 2 else "half")
        return list(dict.fromkeys(checked_count(count, size) for count in wanted))


def _checked(name: str, given: Any) -> Any:
    if name in ("duration", "window"):
        return positive_integer(name, given)
    if isinstance(given, Mapping):
        raise InputError(f"{name} takes one value or a list. For a level at each site, call joint_risk.")
    items = [given] if np.ndim(given) == 0 else list(given)
    if name == "joint_sites":
        return tuple(map(str, items))
    if name == "at_least":
        return tuple(item if isinstance(item, str) else positive_integer(name, item) for item in items)
    low, high = _BOUNDS.get(name, (-math.inf, math.inf))
    try:
        numbers = tuple(map(float, items))
    except (TypeError, ValueError):
        numbers = (math.nan,)
    if not all(low < number < high for number in numbers):
        bounds = {"u": " between 0 and 1", "period": " of years above 1"}.get(name, "")
        raise InputError(f"{name} must be a number{bounds}, or a list of such; got {given!r}.")
    if name == "compare_times" and len(numbers) not in (0, 2):
        raise InputError(f"compare_times must be two times, such as 1960 and 2020; got {given!r}.")
    return numbers
