"""The result of `simulate_events`."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.errors import InputError
from maxid_jax.events.contents import EventContents, widened
from maxid_jax.events.formats.climada import write_climada
from maxid_jax.events.formats.netcdf import write_events
from maxid_jax.events.formats.oasis import write_oasis
from maxid_jax.events.losses import Losses, losses_of
from maxid_jax.events.portfolio import Portfolio
from maxid_jax.events.pricing import Loss
from maxid_jax.files import PathLike
from maxid_jax.printing import Printed
from maxid_jax.progress import Progress


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventSet(EventContents, Printed):
    """The separate events of many simulated years, from `simulate_events`. Its length is their number.

    Attributes:
        years: How many were simulated, with or without an event. Each event has the frequency 1 / years.
        sites: Those of the footprints.
        definition: What an event is, in words.
        blocks: Whether an event is a block of the data, such as a month.
        triggered: Whether quiet rows were left out.
        unit: That of the footprints, where it is known.
        minima: Whether a peak is a lowest value.
        calendar: That of a climate model; None for the real one.
        notes: What limits the results, such as a failed check of the model.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(5.0)), mx.make_model("gaussian_copula")
        >>> margins = mx.fit_margins(np.random.default_rng(0).gumbel(20, 3, (50, 5)))
        >>> events = mx.simulate_events(jax.random.key(0), model, 1000, sites=sites, margins=margins, blocks_per_year=1)
        >>> events.losses(lambda gust: (gust > 25).sum(), period=[10, 50])["occurrence"].tolist()
        [2.0, 3.0]
    """

    @classmethod
    def of(cls, events: EventContents) -> "EventSet":
        return cls(**{one.name: getattr(events, one.name) for one in fields(events)})

    @property
    def table(self) -> pd.DataFrame:
        """A row for each event, numbered from 1: its `year`, from 1, its first and last date, and its `frequency`."""
        dates = {"start": self.dates(self.found.start), "end": self.dates(self.found.end)}
        return pd.DataFrame({"year": self.found.year, **dates, "frequency": 1 / self.years}).set_axis(self._numbers)

    @property
    def footprints(self) -> pd.DataFrame:
        """Each site's peak during each event: events by sites."""
        table = pd.DataFrame(widened(self.found.values), self._numbers, list(self.sites.labels), copy=False)
        table.attrs |= {"units": self.unit} if self.unit else {}
        return table

    @property
    def _numbers(self) -> pd.Index:
        return pd.RangeIndex(1, len(self) + 1, name="event")

    def losses(
        self,
        loss: Loss | None = None,
        period: ArrayLike | None = None,
        *,
        exposure: Any = None,
        damage: Any = None,
        max_distance: float | None = None,
        confidence: float = 0.95,
        progress: Progress = True,
    ) -> Losses:
        """The losses of each return period, the average annual loss, and the losses by event and by year.

        The intervals hold the uncertainty of the margins, of the dependence in space and time, and of the choice of
        model. They do not shrink with more simulated years; the Monte Carlo error, which does, is given apart.

        Args:
            loss: A function from one footprint, a Series by site, to its loss. If it gives the same for a plain array,
                it gets those, which is several times quicker.
            period: The return periods in years. That of 200 is the loss which a year exceeds with chance 1/200.
            exposure: In place of `loss`, a table or file of values by site name or by coordinates; or a dict by name.
            damage: With `exposure`, a table or file of the damage ratio by intensity, which is interpolated linearly.
            max_distance: How far exposure may lie from its nearest site; by default, as far as any site does from its
                nearest neighbour.
            confidence: That of the intervals.
            progress: Whether to show progress on standard error; or a function of the steps done and wanted.

        Returns:
            A table with a row for each period: `occurrence`, the year's largest loss (OEP); `annual`, the year's total
            (AEP); and `occurrence_tvar` and `annual_tvar`, the means beyond those. Each has columns `_lower`, `_upper`
            and `_mc_error`. The table also has `average`, `by_event`, `by_year`, `observed` and `notes`.
        """
        if (loss is None) == (exposure is None) or (exposure is None) != (damage is None):
            raise InputError("Give either a loss function, or both exposure and damage.")
        if loss is None:
            loss = Portfolio.read(exposure, damage, self.sites, self.unit, max_distance)
        return losses_of(self, self.table, loss, period, confidence, progress)

    def save(self, path: PathLike) -> None:
        """Write CF NetCDF, atomically, which `load` reads in this release and every later one.

        Args:
            path: The file, such as "events.nc".
        """
        write_events(self, Path(path))

    def to_climada(self, path: PathLike, haz_type: str = "WS") -> None:
        """Write a file for CLIMADA's `Hazard.from_hdf5`. The sites need longitudes and latitudes.

        Args:
            path: The file, such as "hazard.h5".
            haz_type: CLIMADA's code of the peril, which its impact functions must have too: "WS" for a winter storm,
                "RF" for a river flood.
        """
        write_climada(self, Path(path), haz_type)

    def to_oasis(self, folder: PathLike, bins: int | ArrayLike = 200, peril: str = "WEC") -> None:
        """Write the hazard's tables of an OASIS model: footprints, events, occurrences, intensity bins and areas.

        Args:
            folder: Where to write. It is made if need be.
            bins: The edges of the intensity bins, or the most bins. Values that have no more distinct levels than that,
                as rounded ones do, get a bin for each.
            peril: The peril's OED code: "WEC" for an extratropical cyclone, "ORF" for a river flood.
        """
        write_oasis(self, Path(folder), bins, peril)

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        unit = f", in {self.unit}" if self.unit not in (None, "1") else ""
        heading = f"{len(self):,} events in {self.years:,} years at {len(self.sites):,} sites{unit}"
        first = slice(0, 5)
        table = pd.DataFrame({"year": self.found.year[first]})
        table = table.assign(start=self.dates(self.found.start[first]), end=self.dates(self.found.end[first]))
        table["peak"] = (np.min if self.minima else np.max)(self.found.values[first], axis=1)
        return heading, table.set_axis(self._numbers[first]), [self.definition, *(f"Note: {n}" for n in self.notes)]
