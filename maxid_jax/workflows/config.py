"""The settings of an analysis. A config's keys and the flags of `maxid fit` both end up here."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, Field, field_validator, model_validator

from maxid_jax.data.blocks.maxima import parse_block
from maxid_jax.data.blocks.seasons import parse_months
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.workflows.validation import Section

MARGIN_KINDS = ("gev", "threshold", "multiscale", "ranks", "uniform")
_FOR_GEV, _FOR_BOTH = ("loc", "smooth", "method", "pile"), ("scale", "shape", "penalty")
_FOR_THRESHOLD = ("quantile", "threshold", "rate", "extremal_index")
_KINDS_THAT_TAKE = {
    **dict.fromkeys((*_FOR_GEV, "one_step"), ("gev",)),
    **dict.fromkeys((*_FOR_BOTH, "time_covariates"), ("gev", "threshold")),
    **dict.fromkeys(_FOR_THRESHOLD, ("threshold",)),
    "blocks": ("multiscale",),
    "uniform_file": ("uniform",),
    "carry_uncertainty": ("gev", "threshold", "multiscale", "ranks"),
}

_as_list = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
Count = Annotated[int, Field(ge=1)]
Level = Annotated[float, Field(gt=0, lt=1)]
Lags = Annotated[int, Field(ge=0)] | Literal["auto"]
Names = Annotated[list[Annotated[str, BeforeValidator(str)]], _as_list]
Blocks = Annotated[list[Annotated[str, BeforeValidator(lambda block: str(parse_block(block)))]], _as_list]


class FileOptions(Section):
    """The keywords that `read_table` and `read_sites` share."""

    variable: str | None = None
    missing: Annotated[list[str | int | float], _as_list] | None = None
    site_column: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: Count | None = None


class DataSection(FileOptions):
    file: Annotated[list[str], Field(min_length=1), _as_list]
    repeated: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    calendar: str | None = None
    date_column: str | None = None
    flagged: str | None = None
    units: str | None = None
    drop: Names | None = None
    drop_suspects: bool = False
    quantity: str = "value"
    unit: str | None = None

    def read_options(self) -> dict[str, Any]:
        return self.model_dump(exclude={"file", "drop", "drop_suspects", "quantity", "unit"}, exclude_none=True)


class SitesSection(FileOptions):
    file: str | None = None
    x_column: str | None = None
    y_column: str | None = None
    coordinates: str | None = None


class BlocksSection(Section):
    sizes: Annotated[Blocks, Field(min_length=1)] | None = None
    months: str | int | list[int] | None = None
    coverage: Annotated[float, Field(ge=0, le=1)] = 0.8
    minima: bool = False

    @field_validator("months")
    @classmethod
    def _readable(cls, months: str | int | list[int] | None) -> str | int | list[int] | None:
        parse_months(months)
        return months


class MarginsSection(Section):
    kind: str = "gev"
    loc: str | None = None
    scale: str | None = None
    shape: str | float | None = None
    time_covariates: str | None = None
    smooth: bool = False
    penalty: bool | Annotated[list[float], Field(min_length=2, max_length=2)] = False
    method: str | None = None
    pile: Literal["auto", "none"] | float | None = None
    quantile: Level | None = None
    threshold: float | None = None
    rate: str | None = None
    extremal_index: float | None = None
    blocks: Blocks | None = None
    uniform_file: str | None = None
    outside: Literal["raise", "missing", "clip"] = "raise"
    one_step: bool = False
    carry_uncertainty: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kind not in MARGIN_KINDS:
            raise unknown_name("kind of margins", self.kind, MARGIN_KINDS)
        for key, kinds in _KINDS_THAT_TAKE.items():
            if (value := getattr(self, key)) is not None and value is not False and self.kind not in kinds:
                raise InputError(
                    f"{key} applies to margins of the kind {' or '.join(map(repr, kinds))}, not {self.kind!r}."
                )
        return self

    def fit_options(self) -> dict[str, Any]:
        """The keywords of `fit_margins` or `fit_threshold_margins`."""
        given = self.model_dump(include={*_FOR_GEV, *_FOR_BOTH, *_FOR_THRESHOLD}, exclude_defaults=True)
        return given | ({"pile": None} if self.pile == "none" else {})


class SelectSection(Section):
    enabled: bool = True
    models: Annotated[Names, Field(min_length=1)] | None = None
    censor: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=1), _as_list] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.enabled and (self.models or self.censor):
            raise InputError("The choice of a model is turned off, so its models and censor would have no effect.")
        return self


class ModelOptions(Section):
    """What may differ between the models of a comparison."""

    fixed: dict[str, float] | None = None
    correlation: str | dict[str, object] | None = None
    conditioned: bool | None = None


class Variant(ModelOptions):
    name: str
    label: Annotated[str, Field(min_length=1)] | None = None
    start: dict[str, float] | None = None


class FitSection(ModelOptions):
    models: Annotated[list[str | Variant], Field(min_length=1), _as_list] = Field(
        default=["general", "extremal_t", "student_maxid"]
    )
    cutoff: Annotated[float, Field(gt=0)] | None = None
    neighbours: Count | None = None
    random_pairs: Count | None = None
    censor: Level | None = None
    lags: Lags | dict[Annotated[str, BeforeValidator(lambda block: str(parse_block(block)))], Lags] | None = None
    likelihood: str = "pairwise"
    devices: Count | Literal["all"] | None = None
    threads: Count | None = None


class ReportOptions(Section):
    sites: Annotated[Names, Field(min_length=2)] | None = None
    levels: Annotated[list[Level], Field(min_length=1), _as_list] = Field(default=[0.9, 0.99, 0.999])
    at_least: Annotated[list[Count | Literal["all"]], Field(min_length=1), _as_list] | None = None
    values: Annotated[list[float], Field(min_length=1), _as_list] | None = None
    compare_times: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    periods: Annotated[list[Annotated[float, Field(gt=1)]], Field(min_length=1), _as_list] = Field(
        default=[10.0, 50.0, 100.0]
    )


class Config(Section):
    title: str | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    data: DataSection
    sites: SitesSection = SitesSection()
    blocks: BlocksSection = BlocksSection()
    margins: MarginsSection = MarginsSection()
    fit: FitSection = FitSection()
    select: SelectSection = SelectSection()
    report: ReportOptions = ReportOptions()
    bayes: dict[str, object] | None = None

    @property
    def block_sizes(self) -> list[str]:
        usual = {"uniform": "none", "threshold": "daily"}.get(self.margins.kind, "monthly")
        return list(dict.fromkeys(self.blocks.sizes or [usual]))

    @property
    def noun(self) -> str:
        """What the rows of a block are."""
        return "minima" if self.blocks.minima else "maxima"

    def lags_for(self, block: str) -> int | str:
        """Unless the settings say otherwise, serial dependence is allowed for where it is found."""
        given = self.fit.lags.get(block) if isinstance(self.fit.lags, dict) else self.fit.lags
        return "auto" if given is None else given

    def is_clustered(self, block: str) -> bool:
        """Whether the rows are serially dependent before any is seen: as the settings say, or else if under a week."""
        lags = self.lags_for(block)
        return (block == "daily" or (block.isdecimal() and int(block) < 7)) if lags == "auto" else lags != 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        kind = self.margins.kind
        if kind == "uniform" and self.block_sizes != ["none"] and self.margins.uniform_file is None:
            raise InputError("Maxima of uniform values are not uniform. With uniform data, use the block 'none'.")
        if len(self.block_sizes) > 1 and "{block}" not in (self.margins.uniform_file or "{block}"):
            raise InputError("With several blocks, uniform_file needs {block} in it, as in 'uniform_{block}.csv'.")
        if self.blocks.minima and kind == "uniform":
            raise InputError("Uniform data have their extremes near 1, so minima does not apply to them.")
        if self.report.values is not None and (kind in ("ranks", "uniform") or not self.select.enabled):
            raise InputError("values are on the data's scale, and need fitted margins and the choice of a model.")
        formulas = [self.margins.loc, self.margins.scale, self.margins.shape, self.margins.rate]
        if self.report.compare_times is not None and not any(isinstance(one, str) for one in formulas):
            raise InputError("compare_times needs margins that change with time, as with loc = '~ site + time'.")
        if self.margins.kind == "multiscale" and "none" in self.block_sizes:
            raise InputError("Multi-scale margins need blocks of known length, so not the block 'none'.")
        for block in self.fit.lags if isinstance(self.fit.lags, dict) else ():
            if block not in self.block_sizes:
                raise unknown_name("block in fit.lags:", block, self.block_sizes)
        return self


def locate(name: str, folder: Path) -> Path:
    """A file that the settings name. An absolute path stays as it is."""
    return folder / (Path(name).expanduser() if name.startswith("~/") else name)


def settings_text(config: Config, data_dir: Path, out: Path) -> str:
    """The config with its defaults filled in, and with paths that hold from the folder of results."""

    def moved(name: str) -> str:
        path = locate(name, data_dir).resolve()
        return Path(os.path.relpath(path, out.resolve()) if path.drive == out.resolve().drive else path).as_posix()

    settings = config.model_dump(exclude_none=True)
    settings["data"]["file"] = [moved(name) for name in config.data.file]
    for table, key in (("sites", "file"), ("margins", "time_covariates"), ("margins", "uniform_file")):
        if key in settings[table]:
            settings[table][key] = moved(settings[table][key])
    settings["blocks"]["sizes"] = config.block_sizes
    settings["fit"]["lags"] = {block: config.lags_for(block) for block in config.block_sizes}
    return tomli_w.dumps(settings)


def read_toml(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
