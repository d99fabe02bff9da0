"""The one way from data to an analysis: record, margins, weighted models, and dependence in time."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.analysis.answers import require_answerable
from maxid_jax.analysis.changing import with_change_if_shown
from maxid_jax.analysis.output.notes import recorded
from maxid_jax.analysis.question import Question
from maxid_jax.analysis.reading import covariates_from, read_data, usable
from maxid_jax.analysis.result import Analysis
from maxid_jax.data.blocks.aligning import align_days
from maxid_jax.data.blocks.maxima import block_maxima, parse_block
from maxid_jax.data.blocks.seasons import Months
from maxid_jax.data.quality import screen
from maxid_jax.data.record import Record
from maxid_jax.data.steps import YEAR, Step, step_of
from maxid_jax.errors import InputError, positive_integer, unknown_name
from maxid_jax.margins.choosing import choose_margins
from maxid_jax.margins.result import Margins, reduced_levels
from maxid_jax.models.model import Model
from maxid_jax.notes import Note, joined, warn
from maxid_jax.precision import require_float64
from maxid_jax.progress import Progress, Report, part_of, reporting
from maxid_jax.selection.choosing import select
from maxid_jax.selection.result import Selection
from maxid_jax.spatial.catalogue import DependenceChoice
from maxid_jax.temporal.fitting import fit_in_time
from maxid_jax.temporal.result import SpaceTime

_KINDS = {"threshold": "threshold", "gev": "maxima"}
WITHOUT_A_LAW = {
    "ranks": "Each site's values were replaced by their ranks over n + 1, with ties averaged.",
    "uniform": "The data were taken as uniform already.",
}


def analyse(
    data: Any,
    sites: Any = None,
    *,
    level: ArrayLike | None = None,
    period: ArrayLike | None = None,
    u: ArrayLike | None = None,
    at_least: int | str | Sequence[int | str] | None = None,
    duration: int = 1,
    window: int = 1,
    joint_sites: Sequence[str] | None = None,
    compare_times: Sequence[float] | None = None,
    block: str | int | None = None,
    months: Months = None,
    minima: bool | None = None,
    unit: str | None = None,
    time_covariates: Any = None,
    blocks_per_year: float | None = None,
    drop: Sequence[str] | None = None,
    drop_suspects: bool = False,
    margins: Margins | str | None = None,
    models: str | Model | Sequence[str | Model] | None = None,
    censor: float | Sequence[float] | None = None,
    correlation: DependenceChoice = None,
    in_time: bool = True,
    seed: int = 0,
    progress: Progress = True,
    **reading: Any,
) -> Analysis:
    """From dated values or block maxima, in their own unit, to checked models of how extremes come together.

    It chooses margins that suit the data, fits and weighs the models of dependence between sites, and checks them
    against the record. For hourly, daily or weekly values it also fits the dependence in time, so that return periods
    count separate events. The arguments from `level` to `compare_times` only say which events `summary` and `report`
    describe, and can be given to those instead.

    Args:
        data: Dates or years by sites: a table, an xarray object, or anything that `read_table` reads.
        sites: Their places: `Sites`, or anything that `read_sites` reads. Leave it out if the data hold them.
        level: The event's level in the data's unit, or several.
        period: In its place, each site's own level of this return period in years. By default 2, 10 and 100.
        u: In its place, each site's own quantile.
        at_least: How many sites must exceed the level: a number, "half" or "all", or several. By default 1 and half.
        duration: On how many days running, or other steps of the record.
        window: Each site counts if it exceeds its level at some time within so many steps.
        joint_sites: The sites of the event, if not all.
        compare_times: Two times, such as (1960, 2020), between which to compare the event's chance.
        block: Analyse the "daily", "weekly", "monthly" or "yearly" maxima of the values, and not the values.
        months: The season, such as "10-3".
        minima: Whether low values are the extremes, as for cold spells.
        unit: That of the values, if the data do not state it.
        time_covariates: A table or file of dates or years by covariates, such as global temperature. The margins
            follow them, and so does the range of the dependence if a test shows that it changes.
        blocks_per_year: The rows in a year, for a table without dates.
        drop: Sites to leave out.
        drop_suspects: Leave out the values that `suspect_values` lists.
        margins: In place of the choice: "gev", "threshold", "ranks", "uniform", or margins fitted to these data.
        models: As in `select`.
        censor: As in `select`.
        correlation: As in `select`.
        in_time: Whether to fit the dependence in time where the dates allow it.
        seed: The seed of every random step.
        progress: Whether to show progress; or a function of the steps done and wanted.
        **reading: Keywords of `read_table` and `read_sites`. Those that both have take `sites_` before them for the
            sites, as in `sites_sheet`.

    Returns:
        The analysis, with `summary`, `report` and `save`.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = np.asarray(mx.simulate(jax.random.key(0), model, sites, n=80))
        >>> rain = pd.DataFrame(40 - 10 * np.log(-np.log(u)), index=range(1941, 2021))
        >>> analysis = mx.analyse(rain, sites, unit="mm", models="gaussian_copula", progress=False)
        >>> "At least 4 of the 8 sites exceed 70 mm" in analysis.summary(level=70, at_least=4, progress=False)
        True
    """
    require_float64()
    seed = positive_integer("seed", seed, least=0)
    levels = {"level": level, "period": period, "u": u, "compare_times": compare_times}
    event = {"at_least": at_least, "duration": duration, "window": window, "joint_sites": joint_sites}
    question = Question().changed(levels | event)
    if not (margins is None or isinstance(margins, Margins) or str(margins) in (*_KINDS, *WITHOUT_A_LAW)):
        raise unknown_name("kind of margins", margins, [*_KINDS, *WITHOUT_A_LAW])
    with_law = not (isinstance(margins, str) and margins in WITHOUT_A_LAW)
    if minima is None and isinstance(margins, Margins):
        minima = margins.minima

    with reporting(progress, "Analysing") as report:
        suspects = pd.DataFrame()
        with recorded() as notes:
            if isinstance(data, Record):
                record = data
            else:
                table, places = read_data(data, sites, reading, drop)
                minima = bool(table.attrs.get("minima")) if minima is None else minima
                unit = unit or table.attrs.get("units")
                table, suspects, remarks = _prepared(table, block, months, minima, drop_suspects)
                notes += remarks
                record = Record.of(table, places, covariates_from(time_covariates), unit, minima)
        step = _step(record, blocks_per_year)
        in_time = in_time and step.close
        require_answerable(question, record.sites, with_margins=with_law, in_time=in_time)
        _tell(notes)

        law, reasons = _margins(record, margins, block, question)
        step = step._replace(per_year=blocks_per_year or (law and law.blocks_per_year) or step.per_year)
        if law is not None and law is not margins:
            _tell(law.notes_on_levels)
        notes += law.notes if law else ()

        with recorded() as doubts:
            choice = select(
                record,
                margins="ranks" if isinstance(margins, str) and margins == "ranks" else law,
                models=models,
                censor=censor,
                correlation=correlation,
                seed=seed,
                progress=part_of(report, 0.05, 0.5 if in_time else 1.0),
            )
            if question.compare_times or time_covariates is not None:
                choice = with_change_if_shown(choice, record)
            space_time = _in_time(choice, record, seed, part_of(report, 0.5, 1.0)) if in_time else None
        _tell(doubts)
        notes += [*doubts, *choice.notes, *(space_time.notes if space_time else ())]
        report(1, 1)
    return Analysis(
        record=record,
        margins=law,
        choice=choice,
        space_time=space_time,
        step=step,
        reasons=reasons,
        suspects=suspects,
        notes=tuple(dict.fromkeys(notes)),
        question=question,
        seed=seed,
    )


def _tell(notes: Sequence[Note]) -> None:
    for note in dict.fromkeys(notes):
        warn(note)


def _prepared(
    table: pd.DataFrame, block: str | int | None, months: Months, minima: bool, drop_suspects: bool
) -> tuple[pd.DataFrame, pd.DataFrame, list[Note]]:
    """The table to analyse, its suspect values, and notes on both."""
    table, aligned = align_days(table)
    table, suspects, screened = screen(table, months=months, minima=minima, drop=drop_suspects)
    table = block_maxima(table, "none" if block is None else block, months=months, minima=minima)
    table, left_out = usable(table, "values")
    return table, suspects, [*aligned, *screened, *left_out]


def _step(record: Record, blocks_per_year: float | None) -> Step:
    step = step_of(record.index)
    if blocks_per_year is None:
        return step
    reduced_levels(2.0, blocks_per_year)  # refuses a bad number
    return YEAR if blocks_per_year == 1 else step._replace(per_year=blocks_per_year)


def _margins(
    record: Record, given: Margins | str | None, block: str | int | None, question: Question
) -> tuple[Margins | None, tuple[str, ...]]:
    """The margins, and the reasons for them."""
    if isinstance(given, Margins):
        return given, ("The margins were given.",)
    if given in WITHOUT_A_LAW:
        return None, (WITHOUT_A_LAW[given],)
    blocked = block is not None and parse_block(block) not in ("none", "daily", 1)
    kind = _KINDS[given] if given else "threshold" if step_of(record.index).close and not blocked else "maxima"
    chosen = choose_margins(record, kind=kind, trend=bool(question.compare_times))
    return chosen.margins, chosen.reasons


def _in_time(choice: Selection, record: Record, seed: int, report: Report) -> SpaceTime | None:
    """None, with a warning, if the dates do not allow a fit. What holds for single rows is then still given."""
    try:
        return fit_in_time(choice, record, seed=seed, progress=report)
    except InputError as reason:
        consequence = "Return periods therefore take the rows as independent, and do not count separate events."
        warn(joined("no_dependence_in_time", "No dependence in time was fitted.", *reason.args, consequence))
        return None
