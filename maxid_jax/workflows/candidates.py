"""The models that the settings ask for."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.models.catalogue import MODELS, make_model
from maxid_jax.models.model import Model
from maxid_jax.workflows.config import FitSection, Variant


@dataclass(frozen=True)
class ModelSetting:
    """`arguments` are those of `fit` that describe this model; `model` is what they make."""

    label: str
    model: Model
    arguments: dict[str, Any]


def candidates(settings: FitSection) -> list[ModelSetting]:
    """The shared `fixed`, `correlation` and `conditioned` go to each model that can take them, and one must."""
    entries = [one for entry in settings.models for one in (MODELS if entry == "all" else [entry])]
    variants = [Variant(name=entry) if isinstance(entry, str) else entry for entry in entries]
    for variant in variants:
        make_model(variant.name, correlation=variant.correlation, conditioned=bool(variant.conditioned))
    forms = [variant.model_dump(include={"correlation", "conditioned"}, exclude_none=True) for variant in variants]
    for key in ("correlation", "conditioned"):
        if value := getattr(settings, key):
            _share(key, value, variants, forms)
    found = [_candidate(variant, form, settings.fixed or {}) for variant, form in zip(variants, forms, strict=True)]
    known = dict.fromkeys(name for candidate in found for name in candidate.model.names)
    for name in settings.fixed or {}:
        if name not in known:
            raise unknown_name("parameter to fix:", name, known)
    if repeated := [label for label, count in Counter(one.label for one in found).items() if count > 1]:
        raise InputError(f"The model {list_some(map(repr, repeated))} is listed twice. Give each variant a label.")
    return found


def _share(key: str, value: object, variants: list[Variant], forms: list[dict[str, Any]]) -> None:
    refusals = []
    for variant, form in zip(variants, forms, strict=True):
        try:
            make_model(variant.name, **{**form, key: value})
            form.setdefault(key, value)
        except InputError as refusal:
            refusals.append(refusal)
    if len(refusals) == len(variants):
        raise refusals[0]


def _candidate(variant: Variant, form: dict[str, Any], shared_fixed: dict[str, float]) -> ModelSetting:
    model = make_model(variant.name, **form)
    fixed = {**{name: value for name, value in shared_fixed.items() if name in model.names}, **(variant.fixed or {})}
    model = model.replace(**{**(variant.start or {}), **fixed})
    arguments = {"model": model} if variant.start else {"model": variant.name, **form}
    return ModelSetting(variant.label or variant.name, model, {**arguments, "fixed": fixed})
