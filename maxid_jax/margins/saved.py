"""Reading saved margins."""

from collections.abc import Callable

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError
from maxid_jax.margins.floors import Floors
from maxid_jax.margins.multiscale.result import MultiscaleMargins
from maxid_jax.margins.reporting import Reported
from maxid_jax.margins.result import law_from_fields
from maxid_jax.margins.rounding.result import Rounding
from maxid_jax.margins.seasons.cycles import Cycles
from maxid_jax.margins.seasons.result import SeasonalMargins
from maxid_jax.margins.seasons.thresholds import MovingThreshold
from maxid_jax.margins.sitewise.fit import checked_penalty
from maxid_jax.margins.sitewise.result import SiteMargins
from maxid_jax.margins.smooth.result import smooth_from_fields
from maxid_jax.margins.surface.covariates import LinearModel, site_table, times_from_saved
from maxid_jax.margins.surface.result import FormulaMargins, coefficient_names, column_sizes
from maxid_jax.margins.threshold.calendar import Calendar
from maxid_jax.margins.threshold.result import FormulaThresholdMargins, Peaks, SiteThresholdMargins
from maxid_jax.notes import notes_from_saved
from maxid_jax.saving import Fields
from maxid_jax.spatial.sites import Sites


def margins_from_fields(saved: Fields) -> Reported:
    return _READERS[saved["kind"]](saved)


def _array(saved: Fields, key: str, *shape: int) -> Floats:
    values = np.array(saved[key], dtype=float)
    if values.shape != shape or (key == "estimates" and not np.isfinite(values).all()):
        raise ValueError(f"{key} should be numbers of shape {shape}")
    return values


def _by_site(saved: Fields, size: int) -> Fields:
    count = len(saved["notes"])
    if saved["names"] is not None and len(set(saved["names"])) != count:
        raise ValueError(f"there should be {count} different names")
    return {
        "names": None if saved["names"] is None else tuple(saved["names"]),
        "estimates": _array(saved, "estimates", count, size),
        "covariances": _array(saved, "covariances", count, size, size),
        "counts": np.array(saved["counts"], dtype=np.int64),
        "logliks": _array(saved, "logliks", count),
        "at_optimum": _array(saved, "at_optimum", count) == 1,
        "remarks": notes_from_saved(saved),
        "degrees_of_freedom": saved["degrees_of_freedom"] and _array(saved, "degrees_of_freedom", count),
    }


def _law(saved: Fields, count: int) -> Fields:
    law = law_from_fields(saved, count)
    if not law["law"].from_floor:
        return law
    given, moving = saved["peaks"], saved.get("moving")
    quantile, index = (None if given[key] is None else float(given[key]) for key in ("quantile", "extremal_index"))
    clusters = (_array(given, key, count) for key in ("log_indices", "index_variances"))
    if not np.isfinite(law["floors"].levels).all():
        raise ValueError("each site should have a threshold")
    peaks = Peaks(quantile, index, Calendar.from_dict(given["calendar"], count), *clusters)
    return law | {"peaks": peaks, "moving": moving and MovingThreshold.from_dict(moving, count)}


def _sitewise(saved: Fields) -> SiteMargins:
    law = _law(saved, len(saved["notes"]))
    penalty = checked_penalty(saved.get("penalty"), law["law"])
    kind: type[SiteMargins] = SiteThresholdMargins if "peaks" in law else SiteMargins
    size = len(law["law"].parameters)
    if moving := law.get("moving"):
        kind, law["scale_cycles"] = SeasonalMargins, Cycles(*map(int, saved["scale_cycles"]))
        size += moving.rate_columns(moving.times[:1]).shape[1] + len(law["scale_cycles"].terms) - 2
    if shifts := saved.get("shifts"):
        law["shifts"] = _array(saved, "shifts", len(saved["notes"]), len(shifts[0]), size)
    return kind(**_by_site(saved, size), method=saved["method"], penalty=penalty, **law)


def _multiscale(saved: Fields) -> MultiscaleMargins:
    months = None if saved["months"] is None else tuple(saved["months"])
    fields, blocks, given = _by_site(saved, 4), tuple(saved["blocks"]), saved.get("floors")
    if given is not None and len(given) != len(blocks):
        raise ValueError("each block should have its floors")
    floors = given and tuple(Floors.from_dict(one, len(saved["notes"])) for one in given)
    minima = bool(saved.get("minima"))
    fields["rounding"] = saved.get("rounding") and Rounding.from_dict(saved["rounding"], len(saved["notes"]))
    return MultiscaleMargins(
        **fields, blocks=blocks, months=months, coverage=saved["coverage"], floors=floors, minima=minima
    )


def _formula(saved: Fields) -> FormulaMargins:
    sites = Sites.from_dict(saved["sites"])
    times = times_from_saved(saved["times"], len(sites))
    law = _law(saved, len(sites))
    formulas = {name: saved["formulas"][name] for name in law["law"].columns}
    model = LinearModel.of(formulas, site_table(sites)[saved["site_covariates"]], times, saved.get("west"))
    size = len(saved["coefficient_names"])
    if list(coefficient_names(model, law["law"])) != list(saved["coefficient_names"]) or not np.allclose(
        column_sizes(model), _array(saved, "column_sizes", size), rtol=1e-8, atol=0
    ):
        raise InputError("The saved formulas no longer give the terms that were fitted. Fit the margins again.")
    return (FormulaThresholdMargins if "peaks" in law else FormulaMargins)(
        sites,
        model,
        _array(saved, "estimates", size),
        _array(saved, "covariance", size, size),
        float(_array(saved, "loglik")),
        bool(saved["at_optimum"]),
        notes_from_saved(saved),
        saved["degrees_of_freedom"],
        **law,
    )


_READERS: dict[str, Callable[[Fields], Reported]] = {
    "sitewise": _sitewise,
    "multiscale": _multiscale,
    "formula": _formula,
    "smooth": lambda saved: smooth_from_fields(saved, _formula(saved)),
}
