"""A user's loss function, applied to many footprints."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.events.contents import EventContents, widened
from maxid_jax.events.portfolio import Portfolio

Loss: TypeAlias = Callable[[Any], Any] | Portfolio
_TRIED = 48


class Pricing:
    """A footprint is a Series by site. Arithmetic on an array is many times quicker, so arrays are tried as well."""

    def __init__(self, loss: Loss, events: EventContents) -> None:
        self.loss, self.labels, self.takes_arrays = loss, pd.Index(events.sites.labels, name="site"), False
        if isinstance(loss, Portfolio):
            loss.require_covers(events.found.values, events.minima)
            return
        if not callable(loss):
            raise InputError(f"loss must be a function of one footprint; got a {type(loss).__name__}.")
        # The strongest events, and ever fewer of the weaker ones.
        ranks = np.unique(np.geomspace(1, max(len(events), 1), _TRIED).astype(int))[: len(events)] - 1
        tried = widened(events.found.values[np.argsort(-events.found.strength)[ranks]])
        as_series = self(tried)
        self.takes_arrays = bool(as_series.any())
        self.takes_arrays &= np.allclose(self(tried), as_series, rtol=1e-12, atol=0)

    def __call__(self, footprints: Floats) -> Floats:
        if isinstance(self.loss, Portfolio):
            return self.loss.of(footprints)
        # A copy, since the function may change what it is given.
        losses = np.array([self._of_one(self.loss, row) for row in np.array(footprints)], dtype=float)
        for at in np.flatnonzero(~np.isfinite(losses))[:1]:
            raise InputError(
                f"The loss is not finite: it is {losses[at]} for a footprint whose values run from "
                f"{footprints[at].min():.4g} to {footprints[at].max():.4g}. The function must give a number for each."
            )
        return losses

    def _of_one(self, loss: Callable[[Any], Any], footprint: Floats) -> float:
        if self.takes_arrays:
            try:
                return _number(loss(footprint.copy()))
            except Exception:
                # It asks for a name or a method of pandas. A fault of its own shows again below.
                self.takes_arrays = False
        return _number(loss(pd.Series(footprint, self.labels, copy=False)))


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        got = f"{np.size(value)} values" if np.ndim(value) else repr(value)
        raise InputError(f"The loss function must give one number for a footprint, such as a sum; got {got}.") from None
