"""The change in intensity: how far a level must be moved, at the first time, to be as rare as it is at the second."""

from collections.abc import Callable

import numpy as np

from maxid_jax.arrays import Floats

# The shifts are tried where the sites' own chances are these multiples of those at the second time.
FACTORS = np.array([2.0, 1.0, 0.5])
_DOUBLINGS, _HALVINGS = 60, 16


def shifts_to(rates: Callable[[Floats], Floats], wanted: Floats, size: float) -> Floats:
    """Where `rates`, which falls as its argument grows, meets `wanted`, elementwise. `size` is that of the levels."""
    low, high = np.full(wanted.shape, -size / 16), np.full(wanted.shape, size / 16)
    solvable = (wanted > 0) & (wanted < 18)
    for _ in range(_DOUBLINGS):
        short_below, short_above = solvable & (rates(low) < wanted), solvable & (rates(high) > wanted)
        if not (short_below.any() or short_above.any()):
            break
        low, high = np.where(short_below, 2 * low, low), np.where(short_above, 2 * high, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        above = rates(middle) > wanted
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2


def shift_at(shifts: Floats, rates: Floats, wanted: Floats) -> Floats:
    """The shift at which the rate is `wanted`, from the rates at the three `shifts`, which are on the first axis.

    The log rate is taken as straight between them and beyond. Towards the end of a law, where it is 0, the rate is.
    """
    lower = wanted > rates[1]
    step, other = np.where(lower, shifts[0], shifts[2]) - shifts[1], np.where(lower, rates[0], rates[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        in_logs = np.log(wanted / rates[1]) / np.log(other / rates[1])
        share = np.where((other > 0) & (rates[1] > 0), in_logs, (wanted - rates[1]) / (other - rates[1]))
        found = shifts[1] + step * np.where(wanted == rates[1], 0.0, share)
    return np.where((wanted > 0) & (wanted < 18) & np.isfinite(found), found, np.nan)
