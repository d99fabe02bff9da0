"""Fits as versioned JSON. A file holds the data too, so that a loaded fit can be tested, profiled and bootstrapped."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

import maxid_jax
from maxid_jax.errors import InputError
from maxid_jax.files import PathLike, write_text
from maxid_jax.inference.observations import Observations
from maxid_jax.inference.result import Fit, MarginShare
from maxid_jax.margins.saved import margins_from_dict
from maxid_jax.models.model import Model
from maxid_jax.spatial.pairs import Pairs
from maxid_jax.spatial.sites import Sites

FORMAT, VERSION = "maxid_jax.fit", 1

_PLAIN = ("label", "loglik", "converged", "lags", "likelihood", "repeats", "max_stable_loglik", "evaluations")
_LISTS = ("free", "notes", "at_boundary", "unidentified")
_ARRAYS = ("J", "K", "scores")


def nested_lists(array: Any) -> Any:
    """An array for JSON, which has no NaN: None takes its place. `np.array(..., dtype=float)` restores it."""
    return np.where(np.isfinite(array), np.asarray(array).astype(object), None).tolist()  # type: ignore[call-overload]


def require_version(saved: Mapping[str, Any], newest: int) -> None:
    if saved["version"] not in range(1, newest + 1):
        raise InputError(
            f"The file has version {saved['version']!r} of {saved['format']}, and this release reads up to {newest}. "
            "Upgrade maxid_jax."
        )


def observations_to_dict(data: Observations) -> dict[str, Any]:
    pairs = {name: getattr(data.pairs, name).tolist() for name in ("first", "second", "weight")}
    return {"censor": data.censor, "sites": data.sites.to_dict(), "pairs": pairs, "u": nested_lists(data.u)}


def observations_from_dict(saved: Mapping[str, Any]) -> Observations:
    sites = Sites.from_dict(saved["sites"])
    return Observations(
        np.array(saved["u"], dtype=float), sites, Pairs.between(sites, **saved["pairs"]), saved["censor"]
    )


def _share_to_dict(share: MarginShare) -> dict[str, Any]:
    numbers = {name: nested_lists(getattr(share, name)) for name in ("loglik", "trace", "maxima", "covariance")}
    return {"one_step": share.one_step, "margins": share.margins.to_dict(), **numbers}


def _share_from_dict(saved: Mapping[str, Any]) -> MarginShare:
    maxima, covariance = (np.array(saved[name], dtype=float) for name in ("maxima", "covariance"))
    loglik, trace = np.array([saved["loglik"], saved["trace"]], dtype=float).tolist()
    margins: Any = margins_from_dict(saved["margins"])
    return MarginShare(margins, maxima, saved["one_step"], loglik, trace, covariance)


def fit_to_dict(fit: Fit) -> dict[str, Any]:
    derived = {"params": fit.params, "stderr": fit.stderr, "criteria": {"clic": fit.clic, "clic_star": fit.clic_star}}
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": maxid_jax.__version__,
        # For people and other programs; loading recomputes them.
        **{key: dict(zip(part, nested_lists(list(part.values())), strict=True)) for key, part in derived.items()},
        **{name: getattr(fit, name) for name in _PLAIN},
        **{name: list(getattr(fit, name)) for name in _LISTS},
        "model": fit.model.to_dict(),
        **{name: nested_lists(getattr(fit, name)) for name in _ARRAYS},
        "data": observations_to_dict(fit.data),
        "margin_share": None if fit.margin_share is None else _share_to_dict(fit.margin_share),
    }


def fit_from_dict(saved: Mapping[str, Any]) -> Fit:
    require_version(saved, VERSION)
    fields = {
        **{name: saved[name] for name in _PLAIN},
        **{name: tuple(saved[name]) for name in _LISTS},
        **{name: np.array(saved[name], dtype=float).reshape(len(saved[name]), len(saved["free"])) for name in _ARRAYS},
    }
    if saved.get("margin_share"):
        fields["margin_share"] = _share_from_dict(saved["margin_share"])
    return Fit(model=Model.from_dict(saved["model"]), data=observations_from_dict(saved["data"]), **fields)


def save_fit(fit: Fit, path: PathLike) -> None:
    write_text(path, json.dumps(fit_to_dict(fit), allow_nan=False) + "\n")
