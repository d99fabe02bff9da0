"""Posteriors as versioned JSON. Priors are kept as words and curves, since a distribution may be any class."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

import maxid_jax
from maxid_jax.bayes.evidence import MaxStability
from maxid_jax.bayes.posterior import Posterior, PriorCurve
from maxid_jax.errors import InputError
from maxid_jax.files import PathLike, write_text
from maxid_jax.inference.saved import fit_from_dict, fit_to_dict, nested_lists, require_version

FORMAT, VERSION = "maxid_jax.posterior", 1

_PLAIN = ("adjustment", "priors", "step_size", "warmup")
_WHOLE = {"diverging": bool, "n_steps": int, "tree_depth": int}


def posterior_to_dict(posterior: Posterior) -> dict[str, Any]:
    curves = {
        name: {
            "values": curve.values.tolist(),
            "density": nested_lists(curve.density),
            "logarithmic": curve.logarithmic,
        }
        for name, curve in posterior.prior_curves.items()
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": maxid_jax.__version__,
        **{name: getattr(posterior, name) for name in _PLAIN},
        "notes": list(posterior.notes),
        "max_stability": posterior.max_stability and asdict(posterior.max_stability),
        "samples": {name: draws.tolist() for name, draws in posterior.samples.items()},
        "sample_stats": {name: nested_lists(values) for name, values in posterior.sample_stats.items()},
        "prior_curves": curves,
        "fit": fit_to_dict(posterior.fit),
    }


def posterior_from_dict(saved: Mapping[str, Any]) -> Posterior:
    require_version(saved, VERSION)
    fit, verdict = fit_from_dict(saved["fit"]), saved["max_stability"]
    samples = {name: np.array(saved["samples"][name], dtype=float) for name in fit.free}
    stats: dict[str, Any] = {
        name: np.array(values, dtype=_WHOLE.get(name, float)) for name, values in saved["sample_stats"].items()
    }
    shape = stats["diverging"].shape
    if len(shape) != 2 or any(draws.shape != shape or not np.isfinite(draws).all() for draws in samples.values()):
        raise InputError("The file is damaged: its draws are not numbers in tables of one shape.")
    curves = {
        name: PriorCurve(np.array(curve["values"]), np.array(curve["density"], dtype=float), curve["logarithmic"])
        for name, curve in saved["prior_curves"].items()
    }
    return Posterior(
        samples=samples,
        fit=fit,
        prior_curves=curves,
        sample_stats=stats,
        max_stability=verdict and MaxStability(**{**verdict, "notes": tuple(verdict["notes"])}),
        notes=tuple(saved["notes"]),
        **{name: saved[name] for name in _PLAIN},
    )


def save_posterior(posterior: Posterior, path: PathLike) -> None:
    write_text(path, json.dumps(posterior_to_dict(posterior), allow_nan=False) + "\n")
