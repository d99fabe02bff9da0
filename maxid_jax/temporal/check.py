"""Checking a model in time: does a simulated record have as many events and spells as the real one?"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from maxid_jax.arrays import Flags, Floats, Indices
from maxid_jax.data.record import Record
from maxid_jax.margins.result import Margins
from maxid_jax.notes import Note
from maxid_jax.temporal.events import SEPARATION_DAYS, Event, in_time, run_lengths
from maxid_jax.temporal.levels import uniform_levels
from maxid_jax.temporal.memory import spread_out
from maxid_jax.temporal.paths import processes_of, uniform_parts
from maxid_jax.temporal.result import SpaceTime

_QUANTILES, _SPELL, _STRETCHES = (0.95, 0.99), 3, 20
_MOST_SITES, _VALUES, _RECORDS = 48, 5_000_000, (4, 20)
_LONGEST_RUN = 10
# Thousands of events can prove an error that is far smaller than any interval. One below this factor is no failure.
_HARMLESS = 1.1


def checked(space_time: SpaceTime, record: Record, u: Floats, margins: Margins | None, seed: int) -> SpaceTime:
    """With its `check` and `durations`. The levels are fixed values in the data's unit, so the seasons count too."""
    clock, columns = space_time.clock, spread_out(record.sites, _MOST_SITES)
    record, positions = record.select(columns), clock.positions(record.index)
    sign = -1 if record.minima else 1
    values, present = u[:, columns] if margins is None else sign * record.values, ~np.isnan(u[:, columns])
    levels = np.nanquantile(values, _QUANTILES, axis=0, method="lower")
    if margins is None:
        on_uniform = np.broadcast_to(
            np.mean(values <= levels[:, None], axis=1, where=present)[:, None], (2, *values.shape)
        )
    else:
        on_uniform = np.array([uniform_levels(margins, record.sites, sign * one, record.index) for one in levels])

    count = int(np.clip(_VALUES // values.size, *_RECORDS))
    exceeds = np.empty((len(levels), count * len(values), len(columns)), dtype=bool)
    apart = (positions + (positions.max() + (1 << 24)) * np.arange(count)[:, None]).ravel()
    processes = processes_of(space_time, record.sites, float(np.nanmedian(record.times)))
    for rows, drawn in uniform_parts(
        space_time, processes, apart, [seed, 1], (np.tile(on_uniform[0], (count, 1)), None)
    ):
        exceeds[:, rows] = drawn > on_uniform[:, rows % len(values)]
    # The real record comes first, and gives its gaps to the others.
    simulated = exceeds.reshape(len(levels), count, *values.shape) & present
    exceeds = np.concatenate([(values > levels[:, None])[:, None] & present, simulated], axis=1)

    separation, compared = clock.steps_in(SEPARATION_DAYS), []
    stretch = np.argsort(np.argsort(positions)) * _STRETCHES // len(positions)
    needed = {"any": np.ones(len(values)), "half": np.maximum(np.ceil(present.sum(axis=1) / 2), 1)}
    for (quantile, flags), (share, least) in product(zip(_QUANTILES, exceeds, strict=True), needed.items()):
        hit = flags.sum(axis=2)
        holds, exceedances = (hit >= least)[..., None], _by_stretch(hit, stretch)
        for name, duration in (("events", 1), ("spells", _SPELL)):
            starts = Event(1, duration, 1, separation).starts_in(holds, positions)
            found = _compared(_by_stretch(starts, stretch), exceedances)
            compared.append({"quantile": quantile, "at_least": share, "count": name, **found})
    check = pd.DataFrame(compared)
    durations = _durations(exceeds[0].sum(axis=2) >= needed["half"], positions)
    return replace(
        space_time, check=check, durations=durations, notes=(*space_time.notes, *_verdict(check, clock.unit))
    )


def _by_stretch(counts: np.ndarray, stretch: Indices) -> Floats:
    return np.array([np.bincount(stretch, one, _STRETCHES) for one in counts])


def _compared(counts: Floats, exceedances: Floats) -> dict[str, float]:
    """Both are by records, the real one first, and stretches of time.

    The levels are the record's own quantiles, which fix its number of exceedances. So the simulated counts are
    regressed on theirs, and give the mean and the variance of a count at that number.
    """
    y, x = (one[1:] - one[1:].mean(axis=0) for one in (counts, exceedances))
    slope, freedom = np.vdot(x, y) / max(np.vdot(x, x), 1e-9), y.size - _STRETCHES - 1
    excess = exceedances[0].sum() - exceedances[1:].sum(axis=1).mean()
    observed, simulated = counts[0].sum(), max(counts[1:].sum(axis=1).mean() + slope * excess, 0.0)
    variance = np.square(y - slope * x).sum() / freedom * _STRETCHES
    # A count that the simulations hardly show is taken as Poisson. Anscombe's square root makes it nearly normal.
    dispersion = (variance + 1) / (simulated + 1) * (1 + 1 / len(y))
    z = 2 * (np.sqrt(observed + 3 / 8) - np.sqrt(simulated + 3 / 8)) / np.sqrt(dispersion)
    p_value = float(2 * special.stdtr(freedom, -abs(z)))
    return {"observed": int(observed), "simulated": float(simulated), "p_value": p_value}


def _durations(holds: Flags, positions: Indices) -> pd.DataFrame:
    """The runs during which half of the sites exceed the lower level. The last row holds all that are longer too."""
    lengths = [run_lengths(one) for one in in_time(holds[..., None], positions, 2)[0][..., 0]]
    longest = max(_LONGEST_RUN, int(np.quantile(np.append(lengths[0], 0), 0.9)))
    counts = np.array([np.bincount(one.clip(max=longest), minlength=longest + 1)[1:] for one in lengths])
    mean = counts[1:].mean(axis=0)
    lower, upper = (np.maximum(np.sqrt(mean + 3 / 8) + side * 0.98, 0) ** 2 - 3 / 8 for side in (-1, 1))
    columns = {"observed": counts[0], "simulated": mean, "lower": lower.clip(0), "upper": upper}
    return pd.DataFrame({"duration": np.arange(1, longest + 1), **columns})


def _verdict(check: pd.DataFrame, unit: str) -> tuple[Note, ...]:
    """At the 5% level for all counts together, by Bonferroni's bound."""
    off = np.abs(np.log((check["observed"] + 0.5) / (check["simulated"] + 0.5)))
    failed = check[(check["p_value"] * len(check) < 0.05) & (off > np.log(_HARMLESS))]
    if failed.empty:
        return ()
    worst = failed.loc[off[failed.index].idxmax()]
    what = "separate events" if worst["count"] == "events" else f"spells of {_SPELL} {unit}s or more"
    where = "any site exceeds its" if worst["at_least"] == "any" else "half of the sites exceed their"
    text = (
        f"The model fails its check in time: it gives {worst['simulated']:.0f} {what} in which {where} "
        f"{worst['quantile']:g} quantile, and the record has {worst['observed']}. Return periods of such events may be "
        f"too {'long' if worst['simulated'] < worst['observed'] else 'short'} by a like factor."
    )
    return (Note("failed_check", text),)
