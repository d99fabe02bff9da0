"""Checking a model's joint exceedances against those in data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.data.record import Record
from maxid_jax.errors import InputError, positive_integer
from maxid_jax.frames import Table
from maxid_jax.inference.observations import require_uniform_table
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, notes_from_saved, notes_to_saved, warn
from maxid_jax.numerics.blas import one_blas_thread
from maxid_jax.printing import Printed
from maxid_jax.saving import Fields, plain
from maxid_jax.selection.discrepancy import Discrepancy, discrepancy
from maxid_jax.selection.events import FEWEST_EXCEEDANCES, SHARES, Events, event_levels, typical_rows
from maxid_jax.selection.forecast import Forecast, forecast
from maxid_jax.selection.frequencies import on_data_scale
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.sites import Sites

SHARE_WORDS = {0.0: "any", 0.25: "a quarter", 0.5: "half"}
_OUTSIDE = "observed < lower or observed > upper"
_NOT_ACROSS_GROUPS = "Some groups of sites were never observed together, and nothing is checked between those."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printed):
    """Predicted against observed frequencies of joint exceedances, from `validate`.

    Attributes:
        label: The model's name.
        table: A row for each event: at least the `share` of a region of so many `sites` exceed their own
            `u`-quantiles, where the share 0 means any one site. `observed` and `predicted` are its chances in one row
            of data, averaged over the regions of that size, and `ratio` is predicted over observed. If the model is
            right, all the observed chances lie between `lower` and `upper` with the stated `confidence`. `z` is
            observed less predicted, in standard deviations. The last three are NaN for an event too rare to judge.
        p_value: The chance of a largest |z| like this one, if the model is right.
        confidence: The share of records on which a right model passes.
        in_sample: Whether the data are those that the model was fitted to.
        notes: What limits the check.
        on_data_scale: For a fit with margins, on its own data: the `observed` and the `expected` number of rows in
            which a `share` of all the sites exceed their `u`-quantiles, taken as levels in the data's unit. Here the
            margins count too. The `margins_passed` if each lies between `lower` and `upper`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> check = mx.validate(model, mx.simulate(jax.random.key(0), model, sites, n=200), sites)
        >>> list(check.table.columns[:6])
        ['u', 'sites', 'share', 'observed', 'predicted', 'ratio']
    """

    label: str
    table: pd.DataFrame
    p_value: float
    confidence: float
    in_sample: bool
    notes: tuple[Note, ...]
    on_data_scale: pd.DataFrame | None = None

    @property
    def passed(self) -> bool:
        """Whether chance can account for the differences between the model and the data."""
        return self.p_value > 1 - self.confidence

    @property
    def margins_passed(self) -> bool:
        """Whether the counts on the data's scale agree too, if there are any."""
        return self.on_data_scale is None or self.on_data_scale.query(_OUTSIDE).empty

    @property
    def error(self) -> float:
        """The mean of |log(predicted / observed)| over the events that were judged and seen; 0.1 is about 10%."""
        seen = self.table[self.table["z"].notna() & (self.table["observed"] > 0)]
        return float(np.log(seen["ratio"]).abs().mean())

    @property
    def verdict(self) -> str:
        """In plain words: whether the model passed, and which way it errs."""
        judged = self.table.dropna(subset="z")
        low, high = judged["u"].min(), judged["u"].max()
        levels = f"the level {low:g}" if low == high else f"levels from {low:g} to {high:g}"
        data = "the data that it was fitted to" if self.in_sample else "these data"
        p = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        opening = (
            f"The model {self.label} {'passed' if self.passed else 'failed'} the check against the joint exceedances "
            f"in {data}, at {levels} ({p}). Its chances differ from the observed ones by {np.expm1(self.error):.0%} on "
            "average"
        )
        caveats = [_NOT_ACROSS_GROUPS] * any(note.kind == "never_together" for note in self.notes)
        caveats += [] if self.on_data_scale is None else [_on_data_scale_in_words(self.on_data_scale)]
        if self.passed:
            return " ".join([f"{opening}, which chance can account for.", *caveats])
        outside = judged[judged["z"].abs() >= judged["z"].abs().max()]
        outside = pd.concat([outside, judged.query(_OUTSIDE)])
        return " ".join([f"{opening}.", *_faults(outside), *caveats])

    def to_dict(self) -> Fields:
        """Plain lists and numbers, for JSON."""
        fields = {**vars(self), **notes_to_saved(self.notes), "table": self.table.to_dict("list")}
        fields["on_data_scale"] = None if self.on_data_scale is None else self.on_data_scale.to_dict("list")
        return plain({**fields, "passed": self.passed, "verdict": self.verdict})

    @classmethod
    def from_dict(cls, saved: Fields) -> Self:
        """The inverse of `to_dict`."""
        table = pd.DataFrame(saved["table"], dtype=float).astype({"sites": int})
        fields = {name: saved[name] for name in ("label", "p_value", "confidence", "in_sample")}
        fields["on_data_scale"] = (counts := saved.get("on_data_scale")) and pd.DataFrame(counts, dtype=float)
        return cls(table=table.fillna({"ratio": np.inf}), notes=notes_from_saved(saved), **fields)

    def _text(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = self.table.assign(share=self.table["share"].map(SHARE_WORDS)).set_index(["u", "sites", "share"])
        heading = f"Joint exceedances of {self.label}: {'passed' if self.passed else 'FAILED'}"
        return heading, table, [self.verdict, *(f"Note: {note}" for note in self.notes)]


def _faults(outside: pd.DataFrame) -> list[str]:
    """Sentences on the events that lie outside their bands."""
    sentences, quoted = [], []
    for verb, events in (("understates", outside[outside["z"] > 0]), ("overstates", outside[outside["z"] < 0])):
        for event in events.sort_values("z", key=np.abs).tail(1).itertuples():
            what = f"{SHARE_WORDS[event.share]} of {event.sites} sites"
            what += " exceeds its" if event.share == 0 else " exceed their"
            sentences.append(
                f"It {verb} the chance that {what} {event.u:g} quantile{'s' * (event.share > 0)}: "
                f"{event.predicted:.2g}, against {event.observed:.2g} observed."
            )
            quoted.append(event.Index)
    # Every site exceeds equally often in both, so more events at any site and fewer at many mean smaller storms.
    # A quarter of the sites tells neither way, but a quoted event must not seem to say the opposite.
    telling = outside[(outside["share"] != 0.25) | outside.index.isin(quoted)]
    more_local = set((telling["z"] > 0) == (telling["share"] == 0))
    if len(more_local) == 1 and (telling["share"] != 0.25).any():
        way = "local" if more_local.pop() else "widespread"
        sentences.append(f"Extremes are more {way} in the data than in the model.")
    return sentences


def _on_data_scale_in_words(counts: pd.DataFrame) -> str:
    if (outside := counts.query(_OUTSIDE)).empty:
        return "With its margins, at levels in the data's unit, it expects about as many events as were seen."
    worst = outside.loc[(outside["observed"] ** 0.5 - outside["expected"] ** 0.5).abs().idxmax()]
    what = "any site exceeds its" if worst["share"] == 0 else f"{SHARE_WORDS[worst['share']]} of the sites exceed their"
    return (
        f"With its margins, at levels in the data's unit, it fails: it expects that {what} {worst['u']:g} quantile "
        f"{worst['expected']:,.1f} times, and the record has {worst['observed']:,.0f}."
    )


def validate(
    fit: Source,
    u: "Table | None" = None,
    sites: Sites | None = None,
    *,
    levels: Sequence[float] | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Validation:
    """Check a model's chances of joint exceedances against how often they occur in data.

    The events are that any one, a quarter or half of a region's sites exceed their own quantiles, for regions of
    several sizes and for the highest levels that the data reach. They are counted on ranks, in the data and in records
    simulated with the same length, gaps and ties, so it is the dependence that is checked. The verdict rests on the
    largest standardised difference. It allows for serial dependence (Newey and West, 1987) and for the error of the
    fit's estimate. A fit with margins is also checked on the data's scale, where the margins can be what is wrong.

    Args:
        fit: A fit; a selection or an analysis, for its heaviest model; or a model, whose parameters count as known.
        u: Other data than the fit's own: uniform values, with rows in time order. For a fit that was given its
            margins they may be on the data's scale.
        sites: The sites of `u`, if they are not the fit's.
        levels: The uniform levels to check. By default up to five that each site exceeds at least five times, and
            that are not below the level at which the fit was censored.
        confidence: The share of records on which a right model should pass.
        seed: The seed of the simulated records.

    Returns:
        The `table` of events, whether the model `passed`, and the `verdict` in words.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = mx.simulate(jax.random.key(0), model, sites, n=500)
        >>> mx.validate(mx.fit("gaussian_copula", u, sites)).passed
        True
        >>> mx.validate(model.replace(range=50), u, sites).passed
        False
    """
    source = ModelSet.of(fit, sites)
    model, own = source.model, source.fit
    if not (isinstance(confidence, float) and 0.5 <= confidence <= 0.999):
        raise InputError(f"confidence must lie between 0.5 and 0.999, as in 0.95; got {confidence!r}.")
    values, sites = _data(own, u, sites)
    seed, rows = positive_integer("seed", seed, least=0), typical_rows(values)
    if not event_levels(rows):
        raise InputError(f"Too few rows to check joint exceedances: {rows}, and {2 * FEWEST_EXCEEDANCES} are needed.")
    in_sample = own is not None and (u is None or _same_record(values, sites, own))
    events = Events.of(values, sites, event_levels(rows) if levels is None else _checked_levels(levels, rows))
    with one_blas_thread():
        found = forecast(model, events, own.data.record if own and in_sample else Record.of(u, sites), own, seed)
        check = check_of(found, events, own or model, in_sample, confidence, all_levels=levels is not None)
        if own is not None and u is None:
            check = with_data_scale(check, own, events, seed)
    warn(*(note for note in check.notes if note.kind == "never_together"))
    return check


def check_of(
    expected: Forecast,
    events: Events,
    source: Fit | Model,
    in_sample: bool = True,
    confidence: float = 0.95,
    all_levels: bool = False,
) -> Validation:
    """The verdict on a forecast. Unless `all_levels`, a fit is judged only where it was not censored."""
    fit = source if isinstance(source, Fit) else None
    censored = 0.0 if fit is None or all_levels else min(float(np.median(fit.data.levels)), events.levels[-1])
    levels = np.array(events.levels) >= censored - 1e-3
    found = discrepancy(expected, events, levels, in_sample)
    if not found.judged.any():
        raise InputError("At these levels no joint exceedance is expected often enough to check. Give lower levels.")
    table = _table(found, events, float(np.quantile(found.largest, confidence)))
    return Validation(
        label=source.label if isinstance(source, Fit) else source.name,
        table=table[table["u"] >= censored - 1e-3].reset_index(drop=True),
        p_value=found.p_value,
        confidence=confidence,
        in_sample=in_sample,
        notes=_notes(events, fit, found),
    )


def with_data_scale(check: Validation, fit: Fit, events: Events, seed: int) -> Validation:
    """The check of a fit on its own data, with the counts on the data's scale if it has margins."""
    if fit.data.margins is None:
        return check
    counts = on_data_scale(fit, events, sorted(set(check.table["u"])), check.confidence, seed)
    return replace(check, on_data_scale=counts)


def _data(fit: Fit | None, u: "Table | None", sites: Sites | None) -> tuple[Floats, Sites]:
    if fit is not None and u is None:
        if sites is not None:
            raise InputError("sites= are those of other data, so give these too: validate(fit, u, sites).")
        return fit.data.u, fit.sites
    if (sites := fit.sites if fit is not None and sites is None else sites) is None or u is None:
        raise InputError("A model has no data of its own. Give them, as in validate(model, u, sites), or give a fit.")
    values, ordered = match_sites(u, sites)
    if fit is not None and fit.margins is not None and ((values <= 0) | (values >= 1)).any():
        values = match_sites(fit.margins.to_uniform(u), sites)[0]
    require_uniform_table(values, ordered)
    return values, ordered


def _same_record(u: Floats, sites: Sites, fit: Fit) -> bool:
    if u.shape != fit.data.u.shape:
        return False
    return np.array_equal(u[:, np.lexsort(sites.coords.T)], fit.data.u[:, np.lexsort(fit.sites.coords.T)], True)


def _checked_levels(given: Sequence[float], rows: int) -> list[float]:
    try:
        levels = np.unique(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not (levels.size and np.all((levels >= 0.5) & (levels <= 1 - 1 / rows))):
        raise InputError(f"levels must lie from 0.5 to {1 - 1 / rows:.6g}, which {rows} rows reach; got {given!r}.")
    return levels.tolist()


def _table(found: Discrepancy, events: Events, critical: float) -> pd.DataFrame:
    lower, upper = found.band(critical)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "observed": found.observed / found.rows,
            "predicted": found.predicted / found.rows,
            "ratio": np.where(found.observed > 0, found.predicted / found.observed, np.inf),
            "lower": lower / found.rows,
            "upper": upper / found.rows,
            "z": found.z,
        }
    index = pd.MultiIndex.from_product([events.levels, events.sizes, SHARES], names=["u", "sites", "share"])
    table = pd.DataFrame({name: part.swapaxes(1, 2).ravel() for name, part in columns.items()}, index).reset_index()
    # In a very small region, a share may mean one site.
    return table[(table["share"] == 0) | (table["share"] * table["sites"] > 1)].reset_index(drop=True)


def _notes(events: Events, fit: Fit | None, found: Discrepancy) -> tuple[Note, ...]:
    notes = list(filter(None, [events.never_together]))
    if len(events.sites) < (count := events.network):
        text = (
            f"The check uses {len(events.sites)} of the {count:,} sites: neighbours, and others spread over the area."
        )
        notes.append(Note("some_sites", text))
    if fit is not None and not fit.converged:
        notes.append(Note("not_converged", "The fit did not converge, so its parameters are taken as known."))
    if (slack := float(np.nanmedian(found.band(2.0)[1] / np.maximum(found.predicted, 1.0))) - 1) > 0.3:
        text = f"There are so few exceedances that a model whose chances are {slack:.0%} off could well pass."
        notes.append(Note("weak_check", text))
    level = events.levels[0]
    ratio = np.sum(events.u > level) / max(events.exceedances[0].sum(), 1)
    if not 2 / 3 < ratio < 3 / 2 and events.exceedances[0].mean() >= 20:
        text = (
            f"These values exceed {level:g} {ratio:.2g} times as often as uniform ones would. The check is made on "
            "ranks and does not see that, but chances at levels on the data's scale are off with the margins."
        )
        notes.append(Note("margins_off", text))
    return tuple(notes)
