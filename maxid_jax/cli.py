"""The command `maxid`. Each command imports what it needs, so that help comes at once and without JAX."""

import io
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import maxid_jax
from maxid_jax.errors import InputError
from maxid_jax.notes import for_command_line

FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Max-infinitely divisible models for spatial extremes.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _options_of(panel: str) -> Callable[..., object]:
    return lambda text, *flags: typer.Option(*flags, help=text, rich_help_panel=panel, show_default=False)


_main, _margins, _fit = _options_of("Analysis"), _options_of("Margins"), _options_of("Fits")
_risk, _event = _options_of("Joint risk"), _options_of("The event")
_data, _sites, _report = _options_of("Reading the data"), _options_of("Reading the sites"), _options_of("Report")

Text = str | None
Out = Annotated[Path | None, typer.Option(help="The folder for the results; by default maxid-<name>.")]
Cache = Annotated[bool, typer.Option(help="Keep compiled code in the user's cache folder.", envvar="MAXID_CACHE")]
Data = Annotated[
    list[str], typer.Argument(metavar="DATA", help="Files, folders or patterns of records, which are joined.")
]
DropSuspects = Annotated[bool, _data("Leave out the values that are listed as suspect.", "--drop-suspects")]

_FURTHER_KEYWORDS = (
    "period",
    "u",
    "joint-sites",
    "drop",
    "blocks-per-year",
    "margins",
    "models",
    "censor",
    "correlation",
    "in-time",
)
_FOR_ANY_FILE = ("variable", "missing", "site-column", "decimal", "delimiter", "encoding", "sheet", "header-line")
FURTHER_FLAGS = (
    *_FURTHER_KEYWORDS,
    *_FOR_ANY_FILE,
    *(f"sites-{name}" for name in _FOR_ANY_FILE),
    *("repeated", "flagged", "units", "date-order", "date-format", "calendar", "date-column"),
    *("coordinates", "x-column", "y-column"),
)


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    if version or context.invoked_subcommand is None:
        typer.echo(f"maxid_jax {maxid_jax.__version__}" if version else context.get_help())
        raise typer.Exit


class _WithFurtherFlags(TyperCommand):
    """Takes the flags that few users need without listing each, and leaves their texts in the context's `obj`."""

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        further: dict[str, Any] = {}
        others, given = [], iter(arguments)
        for argument in given:
            flag, equals, text = argument.partition("=")
            if not flag.startswith("--") or flag[2:] not in FURTHER_FLAGS:
                others.append(argument)
            elif (value := text if equals else next(given, None)) is None:
                raise InputError(f"{flag} needs a value.")
            elif (name := flag[2:].replace("-", "_")).endswith("missing"):
                further.setdefault(name, []).append(value)
            else:
                further[name] = value
        context.obj = further
        return super().parse_args(context, others)


@app.command(
    cls=_WithFurtherFlags,
    epilog=f"These keywords of mx.analyse are flags too: --{', --'.join(_FURTHER_KEYWORDS)}. So are those for reading "
    "files, such as --variable, --missing and --date-order, which `maxid fit --help` lists.",
)
def analyse(
    context: typer.Context,
    data: Data,
    sites: Annotated[Text, _data("The file of the sites' coordinates, unless DATA holds them.")] = None,
    out: Out = None,
    level: Annotated[Text, _event("Its level in the data's unit, as in 30. By default each site's own.")] = None,
    at_least: Annotated[Text, _event("How many sites must exceed it: a number, half or all.")] = None,
    duration: Annotated[int | None, _event("On how many days running.")] = None,
    window: Annotated[int | None, _event("Each site counts if it exceeds within so many days.")] = None,
    compare_times: Annotated[Text, _event("Compare its chance at two times, as in 1960,2020.")] = None,
    block: Annotated[Text, _data("Analyse the weekly, monthly or yearly maxima, and not the values.")] = None,
    months: Annotated[Text, _data("The season, as in 10-3 or 6,7,8.")] = None,
    minima: Annotated[bool, _data("Low values are the extremes, as for cold spells.", "--minima")] = False,
    unit: Annotated[Text, _data("The values' unit, as in m/s, if the file does not state it.")] = None,
    time_covariates: Annotated[Text, _data("A table of dates or years by covariates, such as warming.")] = None,
    drop_suspects: DropSuspects = False,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds every random step.")] = 0,
    cache: Cache = True,
) -> int:
    """Start here. From daily values or yearly maxima to checked return periods of joint events, with a report."""
    from maxid_jax.workflows.commands.run import analyse_command

    event = {"level": level, "at_least": at_least, "duration": duration, "window": window}
    rows = {"block": block, "months": months, "minima": minima, "drop_suspects": drop_suspects}
    change = {"time_covariates": time_covariates, "compare_times": compare_times}
    flags = {"sites": sites, "unit": unit, "seed": seed, **event, **rows, **change, **context.obj}
    return analyse_command(data, flags, out or _folder_for(data), cache)


@app.command()
def demo(
    out: Out = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds the data.")] = 0,
    cache: Cache = True,
) -> int:
    """Simulate daily gusts from a known model, analyse them, and show a return period beside its true value."""
    from maxid_jax.workflows.commands.run import demo_command

    return demo_command(out or Path("maxid-demo"), seed, cache)


@app.command()
def fit(
    context: typer.Context,
    file: Data,
    sites: Annotated[Text, _main("The file of the sites' coordinates, unless DATA holds them.")] = None,
    block: Annotated[
        Text,
        _main("daily, weekly, monthly (default), yearly, days, or none if the rows are maxima. Commas join several."),
    ] = None,
    months: Annotated[Text, _main("The season, as in 10-3 or 6,7,8.")] = None,
    coverage: Annotated[float | None, _main("The share of a block that must be observed (0.8).")] = None,
    minima: Annotated[bool, _main("Low values are the extremes, as for cold spells.", "--minima")] = False,
    models: Annotated[
        Text, _main("The models to compare, joined by commas, or all (general,extremal_t,student_maxid).")
    ] = None,
    cutoff: Annotated[float | None, _main("Use the pairs of sites closer than this, in km for lon/lat.")] = None,
    out: Out = None,
    margins: Annotated[
        Text, _margins("gev (default), threshold, multiscale, ranks, or uniform for data that are so.")
    ] = None,
    loc: Annotated[Text, _margins("A formula for the GEV location, as in '~ lon + lat + time'.")] = None,
    scale: Annotated[Text, _margins("A formula for the log scale.")] = None,
    shape: Annotated[Text, _margins("A formula for the shape, or a value to hold it at, as in 0.1.")] = None,
    smooth: Annotated[bool, _margins("Pool the parameters over space.", "--smooth")] = False,
    penalty: Annotated[Text, _margins("For short records, a prior on the shape: true, or its mean,sd.")] = None,
    margin_method: Annotated[Text, _margins("likelihood (default) or l-moments.")] = None,
    pile: Annotated[Text, _margins("Censor at a pile of lowest values: auto (default), none, or a limit.")] = None,
    quantile: Annotated[float | None, _margins("Each site's threshold, as a quantile (0.95).")] = None,
    threshold: Annotated[float | None, _margins("One threshold for all sites, on the data's scale.")] = None,
    rate: Annotated[Text, _margins("A formula for the logit of the chance of exceeding the threshold.")] = None,
    extremal_index: Annotated[float | None, _margins("In place of its estimate; 1 ignores clusters.")] = None,
    uniform_file: Annotated[Text, _margins("Uniform values made elsewhere, as in u_{block}.csv.")] = None,
    time_covariates: Annotated[Text, _margins("A table of dates or years by covariates, for formulas.")] = None,
    margin_blocks: Annotated[Text, _margins("The multi-scale model's blocks (daily,weekly,monthly,yearly).")] = None,
    outside: Annotated[Text, _margins("A value beyond the fitted support: raise, missing or clip.")] = None,
    one_step: Annotated[bool, _margins("Fit margins and dependence together.", "--one-step")] = False,
    carry_uncertainty: Annotated[bool | None, _margins("Let standard errors include the margins' (default).")] = None,
    select: Annotated[bool | None, _risk("Choose a model by its held-out joint exceedances (default).")] = None,
    select_models: Annotated[Text, _risk("The families to choose among, joined by commas.")] = None,
    select_censor: Annotated[Text, _risk("The censoring levels to choose among, with 0 for none.")] = None,
    variant: Annotated[list[str] | None, _fit("One more model, as in smooth:general,smoothness=1. May repeat.")] = None,
    fixed: Annotated[list[str] | None, _fit("Parameters to hold, as in smoothness=1,df=5.")] = None,
    correlation: Annotated[Text, _fit("A function and its options, as in matern,nugget,anisotropy.")] = None,
    conditioned: Annotated[bool, _fit("Condition finite-measure models on an event.", "--conditioned")] = False,
    censor: Annotated[float | None, _fit("Censor values at or below this uniform level.")] = None,
    lags: Annotated[Text, _fit("Lags of serial dependence, or auto (default).")] = None,
    neighbours: Annotated[int | None, _fit("Pair each site with this many nearest.")] = None,
    random_pairs: Annotated[int | None, _fit("Use this many pairs, drawn at random.")] = None,
    likelihood: Annotated[Text, _fit("pairwise (default), or full for a few sites.")] = None,
    devices: Annotated[Text, _fit("Split the replicates over this many JAX devices, or all.")] = None,
    threads: Annotated[int | None, _fit("How many families of models to fit at once.")] = None,
    seed: Annotated[int | None, _fit("Seeds random pairs and the test of max-stability (0).")] = None,
    drop: Annotated[Text, _data("Sites to leave out, joined by commas.")] = None,
    drop_suspects: DropSuspects = False,
    variable: Annotated[Text, _data("The column or NetCDF variable of the values.")] = None,
    missing: Annotated[list[str] | None, _data("A code for a missing value, or none. May repeat.")] = None,
    repeated: Annotated[Text, _data("For a date that repeats: max, mean, first or last.")] = None,
    flagged: Annotated[Text, _data("Values that the agency flags as bad: drop (default) or keep.")] = None,
    units: Annotated[Text, _data("An agency's tenths: whole converts them, and stored does not.")] = None,
    date_order: Annotated[Text, _data("dmy, mdy or ymd.")] = None,
    date_format: Annotated[Text, _data("A strptime pattern, excel or unix.")] = None,
    calendar: Annotated[Text, _data("A climate model's calendar, such as 360_day or noleap.")] = None,
    date_column: Annotated[Text, _data("The heading of the dates.")] = None,
    site_column: Annotated[Text, _data("The heading of the sites' names, in a long table.")] = None,
    decimal: Annotated[Text, _data("The decimal mark.")] = None,
    delimiter: Annotated[Text, _data("A character, tab or space.")] = None,
    encoding: Annotated[Text, _data("The text's encoding.")] = None,
    sheet: Annotated[Text, _data("The workbook's sheet.")] = None,
    header_line: Annotated[int | None, _data("The line of the headings, from 1.")] = None,
    coordinates: Annotated[Text, _sites("lonlat for degrees, or xy for projected coordinates.")] = None,
    x_column: Annotated[Text, _sites("The heading of the east coordinate.")] = None,
    y_column: Annotated[Text, _sites("The heading of the north coordinate.")] = None,
    sites_site_column: Annotated[Text, _sites("The heading of the sites' names.")] = None,
    sites_variable: Annotated[Text, _sites("As --variable.")] = None,
    sites_missing: Annotated[list[str] | None, _sites("As --missing.")] = None,
    sites_decimal: Annotated[Text, _sites("As --decimal.")] = None,
    sites_delimiter: Annotated[Text, _sites("As --delimiter.")] = None,
    sites_encoding: Annotated[Text, _sites("As --encoding.")] = None,
    sites_sheet: Annotated[Text, _sites("As --sheet.")] = None,
    sites_header_line: Annotated[int | None, _sites("As --header-line.")] = None,
    title: Annotated[Text, _report("The report's title.")] = None,
    quantity: Annotated[Text, _report("What was measured, as in gust.")] = None,
    unit: Annotated[Text, _report("Its unit, as in m/s.")] = None,
    joint_sites: Annotated[Text, _risk("The sites of the joint probabilities, joined by commas.")] = None,
    levels: Annotated[Text, _risk("Their uniform levels (0.9,0.99,0.999).")] = None,
    values: Annotated[Text, _risk("Further levels, on the data's scale.")] = None,
    at_least: Annotated[Text, _risk("How many sites must exceed them, as in 1,5,all (1, and half).")] = None,
    compare_times: Annotated[Text, _report("With a trend, compare the risk at two times, as in 1960,2020.")] = None,
    periods: Annotated[Text, _report("The periods of the return levels (10,50,100).")] = None,
    cache: Cache = True,
) -> int:
    """Compare named models, with every setting in your hands. For a risk from your data, use `maxid analyse`.

    `maxid analyse` needs none of these options, and counts separate events in daily data. Here --levels is Python's u,
    and --values its level.
    """
    from maxid_jax.workflows.commands.run import fit_command

    return fit_command(context.params, out or _folder_for(file), cache)


@app.command()
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="An analysis, or a simulation study.")],
    data_dir: Annotated[Path | None, typer.Option(help="Where its files are; by default, beside it.")] = None,
    out: Out = None,
    workers: Annotated[int | None, typer.Option(min=1, help="For a study: local processes.")] = None,
    scheduler: Annotated[Text, typer.Option(help="For a study: a Dask scheduler's address.")] = None,
    repetitions: Annotated[int | None, typer.Option(min=1, help="For a study: in place of the config's.")] = None,
    cache: Cache = True,
) -> int:
    """Run a config. Work that was interrupted goes on where it stopped."""
    from maxid_jax.workflows.commands.run import run_command

    study = {"workers": workers, "scheduler": scheduler, "repetitions": repetitions}
    return run_command(config, data_dir, out or Path(f"maxid-{config.stem}"), study, cache)


_work, _law = _options_of("The work"), _options_of("The model")
Level = Annotated[float | None, _event("It starts above this level, in the data's unit. By default each site's own.")]
Quantile = Annotated[float | None, _event("In place of --level: each site's own quantile.", "--u")]
AtLeast = Annotated[Text, _event("How many sites must exceed it: a number (1), half or all.")]
Separation = Annotated[Text, _event("It has ended after so many steps without, or as in 48h (three days).")]
MaxDuration = Annotated[Text, _event("An hours clause: the most steps that it may last, or as in 72h.")]
MaxSites = Annotated[int | None, _event("Draw events that last at so many sites (300); others follow the nearest.")]
BlocksPerYear = Annotated[float | None, _law("The independent rows in a year, if the data have no dates.")]
OtherMargins = Annotated[Path | None, _law("Saved margins, in place of the result's own.")]
OtherSites = Annotated[Path | None, _law("A file of other sites, or a grid.")]
Time = Annotated[float | None, _law("Where the climate changes, the year that is meant.")]
Draws = Annotated[int | None, _law("Mix this many draws of the parameters.")]
Workers = Annotated[int | None, _work("Local processes.")]
Scheduler = Annotated[Text, _work("A Dask scheduler's address.")]


@app.command()
def simulate(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT.json", help="A saved analysis, fit, selection, bootstrap or posterior.")
    ],
    years: Annotated[float | None, typer.Option(min=0, help="How many years to draw.")] = None,
    n: Annotated[int | None, typer.Option("--n", "-n", min=1, help="In place of --years: independent rows.")] = None,
    events: Annotated[bool, typer.Option("--events", help="Keep only the events, with their footprints.")] = False,
    out: Annotated[Path, typer.Option(help="The NetCDF file; for a record also .csv.")] = Path("maxid-catalogue.nc"),
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds the simulation.")] = 0,
    level: Level = None,
    u: Quantile = None,
    period: Annotated[float | None, _event("In place of --level: each site's return level of so many years.")] = None,
    at_least: AtLeast = None,
    separation: Separation = None,
    max_duration: MaxDuration = None,
    max_sites: MaxSites = None,
    blocks_per_year: BlocksPerYear = None,
    margins: OtherMargins = None,
    sites: OtherSites = None,
    time: Time = None,
    draws: Draws = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Annotated[bool, _work("Replace another file at --out.", "--overwrite")] = False,
    cache: Cache = True,
) -> int:
    """Simulate years of data, or their events. Work that was interrupted goes on where it stopped.

    An analysis of daily or hourly values gives a dated record. Block maxima, fits and selections give independent rows.
    """
    from maxid_jax.workflows.commands.run import simulate_command

    size = {"n": n, "years": years, "blocks_per_year": blocks_per_year}
    event = {"level": level, "u": u, "period": period, "at_least": at_least, "separation": separation}
    event |= {"max_duration": max_duration, "max_sites": max_sites}
    law = {"margins": margins, "sites": sites, "time": time, "draws": draws, "seed": seed}
    work = {"workers": workers, "scheduler": scheduler, "overwrite": overwrite}
    return simulate_command(cache, events, event, result=result, out=out, **size, **law, **work)


@app.command()
def losses(
    result: Annotated[Path, typer.Argument(metavar="ANALYSIS", help="A saved analysis, or a saved event set.")],
    exposure: Annotated[Path, typer.Option(help="A table with value, and either site or lon and lat.")],
    damage: Annotated[Path, typer.Option(help="A table with intensity and damage_ratio.")],
    years: Annotated[int | None, typer.Option(min=1, help="How many years to simulate (10,000).")] = None,
    period: Annotated[Text, typer.Option(help="The return periods of the losses, as in 10,200.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("maxid-losses"),
    climada: Annotated[Path | None, typer.Option(help="Also write CLIMADA's hazard file here.")] = None,
    oasis: Annotated[Path | None, typer.Option(help="Also write OASIS's tables into this folder.")] = None,
    max_distance: Annotated[float | None, typer.Option(min=0, help="How far exposure may lie from a site.")] = None,
    confidence: Annotated[float, typer.Option(help="That of the intervals.")] = 0.95,
    seed: Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Seeds the simulation (0).")] = None,
    level: Level = None,
    u: Quantile = None,
    at_least: AtLeast = None,
    separation: Separation = None,
    max_duration: MaxDuration = None,
    max_sites: MaxSites = None,
    blocks_per_year: BlocksPerYear = None,
    margins: OtherMargins = None,
    sites: OtherSites = None,
    time: Time = None,
    draws: Draws = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cache: Cache = True,
) -> int:
    """From exposure and a damage curve to the average annual loss, and to losses by return period with intervals."""
    from maxid_jax.workflows.commands.run import losses_command

    event = {"level": level, "u": u, "at_least": at_least, "separation": separation, "max_duration": max_duration}
    law = {"margins": margins, "sites": sites, "time": time, "draws": draws, "blocks_per_year": blocks_per_year}
    work = {"years": years, "seed": seed, "max_sites": max_sites, "workers": workers, "scheduler": scheduler}
    tables = {"exposure": exposure, "damage": damage, "max_distance": max_distance}
    asked = {"periods": period, "confidence": confidence, "climada": climada, "oasis": oasis}
    return losses_command(result, out, {**event, **law, **work}, cache, **tables, **asked)


@app.command()
def check_device(
    replicates: Annotated[int, typer.Option(min=200, max=100_000, help="The size of the simulated data.")] = 2000,
    cache: Cache = True,
) -> int:
    """Check the results of JAX's device, such as a GPU, against the CPU's, and time both. Needs no data."""
    from maxid_jax.workflows.commands.run import device_command

    return device_command(replicates, cache)


@app.command()
def fetch_knmi(
    out: Annotated[Path, typer.Option(help="The folder for gusts.csv and stations.csv.")] = Path("maxid-knmi"),
    stations: Annotated[Text, typer.Option(help="As in 260,344; by default, those of the Dutch application.")] = None,
    start: Annotated[Text, typer.Option(help="The first day (1999-11-11).")] = None,
    end: Annotated[Text, typer.Option(help="The last day (2008-11-13).")] = None,
    url: Annotated[Text, typer.Option(help="The service's address, in place of KNMI's.")] = None,
    timeout: Annotated[float | None, typer.Option(help="Seconds for a request (120).")] = None,
    retries: Annotated[int | None, typer.Option(help="Further tries after a failure (3).")] = None,
    pause: Annotated[float | None, typer.Option(help="Seconds between requests (1).")] = None,
) -> int:
    """Download daily gusts and their stations from the Royal Netherlands Meteorological Institute (KNMI)."""
    from maxid_jax.workflows.commands.run import fetch_command

    service = {"url": url, "timeout": timeout, "retries": retries, "pause": pause}
    return fetch_command(out=out, stations=stations, start=start, end=end, **service)


def _folder_for(data: Sequence[str]) -> Path:
    return Path("maxid-" + (re.sub(r"[*?\[\]]", "", Path(data[0]).stem) or "results"))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Some consoles have no Greek letters.
    try:
        return app(arguments, prog_name="maxid", standalone_mode=False) or 0
    except InputError as error:
        return _stop(for_command_line(error), BAD_INPUT)
    except OSError as error:
        return _stop(str(error), FAILED)
    except Exception as error:
        # Typer's releases differ in where they define their errors of usage.
        if not hasattr(error, "format_message"):
            raise
        return _stop(error.format_message(), BAD_INPUT)


def _stop(message: str, status: int) -> int:
    print("Error:", "".join(letter if letter.isprintable() else " " for letter in message), file=sys.stderr)
    return status
