"""The flags of `maxid fit` as a config, and those of `maxid analyse` as keywords."""

import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from maxid_jax.errors import InputError
from maxid_jax.workflows.config import Config, FileOptions
from maxid_jax.workflows.validation import Section, validate

# The keys whose flag is not simply their own name.
_RENAMED = {
    "sites.file": "sites",
    "blocks.sizes": "block",
    "margins.kind": "margins",
    "margins.blocks": "margin_blocks",
    "margins.method": "margin_method",
    "select.enabled": "select",
    "select.models": "select_models",
    "select.censor": "select_censor",
    "report.sites": "joint_sites",
    **{f"sites.{name}": f"sites_{name}" for name in FileOptions.model_fields},
}
FLAGS = {
    f"{table}.{key}": _RENAMED.get(f"{table}.{key}", key)
    for table, field in Config.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
    for key in field.annotation.model_fields
}


def config_from_flags(flags: Mapping[str, object]) -> Config:
    """`flags` are the parser's values by name, with a sequence for a flag that may repeat."""
    listed = {name: list(value) if isinstance(value, tuple) else value for name, value in flags.items()}
    given = {name: value for name, value in listed.items() if value is not None and value != []}
    values = {name: _READERS.get(name, lambda same: same)(value) for name, value in given.items()}
    if "variant" in values:
        values["models"] = [*values.get("models", []), *values["variant"]]
    config: dict[str, Any] = {name: values[name] for name in ("title", "seed") if name in values}
    for place, flag in FLAGS.items():
        table, key = place.split(".")
        if flag in values:
            config.setdefault(table, {})[key] = values[flag]
    try:
        return validate(Config, config)
    except InputError as error:
        raise InputError(re.sub(r"^(\w+\.\w+)(\[\d+\])?", _as_flag, str(error))) from None


def keywords_from_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `analyse`. Its flags have the same names, and commas between the items of a list."""
    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    return {name: _KEYWORD_READERS.get(name, lambda same: same)(value) for name, value in given.items()}


def _as_flag(key: re.Match[str]) -> str:
    return f"--{FLAGS[key[1]].replace('_', '-')}" if key[1] in FLAGS else key[0]


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _number(text: str) -> int | float | str:
    """The number, or else the text, for the config's check to accept or refuse."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def _numbers(text: str) -> list[int | float | str]:
    return [_number(item) for item in _items(text)]


def _fixed(texts: list[str]) -> dict[str, float | str]:
    items = [item.partition("=") for text in texts for item in _items(text)]
    for name, _, value in items:
        if isinstance(_number(value), str):
            raise InputError(f"Fix a parameter as in smoothness=1; {name.strip()!r} has no number.")
    return {name.strip(): _number(value) for name, _, value in items}


def _correlation(text: str) -> object:
    """A name; a name and switches, as in matern,nugget or matern+nugget; or a TOML inline table."""
    if text.lstrip().startswith("{"):
        try:
            return tomllib.loads(f"table = {text}")["table"]
        except ValueError as error:
            raise InputError(f"--correlation is not a TOML inline table: {error}.") from None
    options: dict[str, str | bool] = {}
    for item in _items(text.replace("+", ",")):
        if item in ("nugget", "anisotropy"):
            options[item] = True
        elif options.setdefault("name", item) != item:
            raise InputError(f"--correlation takes one name, and then nugget or anisotropy; got {text!r}.")
    return options["name"] if list(options) == ["name"] else options


def _variant(text: str) -> dict[str, Any]:
    """LABEL:MODEL, then any of NAME=VALUE, correlation=NAME and conditioned, joined by commas."""
    label, _, rest = text.rpartition(":")
    if not label.strip() or not _items(rest):
        raise InputError(f"--variant takes a label and a model, as in smooth:general,smoothness=1; got {text!r}.")
    name, *items = _items(rest)
    variant: dict[str, Any] = {"label": label.strip(), "name": name}
    for item in items:
        if item == "conditioned":
            variant["conditioned"] = True
        elif item.startswith("correlation="):
            variant["correlation"] = _correlation(item.partition("=")[2])
        else:
            variant.setdefault("fixed", {}).update(_fixed([item]))
    return variant


_READERS: dict[str, Callable[..., object]] = {
    **dict.fromkeys(("block", "models", "margin_blocks", "drop", "joint_sites", "select_models"), _items),
    **dict.fromkeys(("levels", "at_least", "periods", "values", "compare_times", "select_censor"), _numbers),
    **dict.fromkeys(("lags", "devices", "pile"), _number),
    # "0" and "1" are also formulas, and "1" has always meant a shape that all sites share.
    "shape": lambda text: text if text.strip() in ("0", "1", "-1") else _number(text),
    "penalty": lambda text: text == "true" or _numbers(text),
    "fixed": _fixed,
    "correlation": _correlation,
    "variant": lambda texts: [_variant(text) for text in texts],
}
_KEYWORD_READERS: dict[str, Callable[..., object]] = {
    **dict.fromkeys(("models", "drop", "joint_sites"), _items),
    **dict.fromkeys(("level", "period", "u", "at_least", "compare_times", "censor"), _numbers),
    **dict.fromkeys(("blocks_per_year", "header_line", "sites_header_line"), _number),
    "correlation": _correlation,
}
