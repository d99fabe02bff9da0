"""Draws of a model's parameters, from a fit, a bootstrap, a posterior or the user."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, list_some, positive_integer
from maxid_jax.inference.result import Fit
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model, require_model
from maxid_jax.notes import Note, warn
from maxid_jax.risk.margin_errors import MarginErrors, are_own, correlated_normals
from maxid_jax.risk.points import even_normals
from maxid_jax.risk.surroundings import Surroundings
from maxid_jax.simulation.sources import ModelSet, Source
from maxid_jax.spatial.deformation import Deformed

DRAWS = 256


class Draw(NamedTuple):
    model: Model
    margins: Margins | None = None
    member: int = 0  # its place among the source's members


Draws: TypeAlias = Iterable[Model | tuple[Model, Margins]] | Mapping[str, ArrayLike] | pd.DataFrame


def parameter_draws(fit: Source, n: int = DRAWS, *, seed: int = 0) -> list[Model]:
    """`n` equally likely models. Those of a fit follow its sandwich normal law, on the scales of its search.

    The quantiles of any function of them, such as χ(u), give its interval.

    Args:
        fit: A fit that converged; a bootstrap or a posterior; or a selection or an analysis, whose members share
            the draws by their weights.
        n: The number of models.
        seed: The seed of the evenly spread normal points.

    Returns:
        The models.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> fit = mx.fit("gaussian_copula", mx.simulate(jax.random.key(0), model, sites, n=200), sites)
        >>> len(mx.parameter_draws(fit, 40))
        40
    """
    return [draw.model for draw in draws_from(ModelSet.of(fit), positive_integer("n", n), seed, with_margins=False)]


def draws_from(models: ModelSet, draws: int | Draws | None, seed: int, *, with_margins: bool) -> list[Draw]:
    """`draws` itself if it is a collection. Else so many equally likely ones, shared among the members by weight.

    A bare model has none. `with_margins` draws the margins too, if they are those that the source was fitted with.
    """
    if not (draws is None or isinstance(draws, int | np.integer)):
        return _collected(draws, models.model)
    count = DRAWS if draws is None else positive_integer("draws", draws)
    if models.samples is not None:
        return _spread(models, count)
    if models.fit is None:
        if draws is not None:
            raise InputError("A model has no uncertainty to draw from. Give a fit, or the draws themselves.")
        return []
    margins = models.margins if with_margins and models.margins and are_own(models.fit, models.margins) else None
    errors, found = None if margins is None else MarginErrors.of(margins, models.fit, count, seed), []
    ends, covariance = np.cumsum(shares := models.shared_out(count)), _covariance_of(errors)
    for place, (member, own) in enumerate(zip(models.members, shares, strict=True)):
        if not own or member.fit is None:
            continue
        rows, drawn = slice(ends[place] - own, ends[place]), [member.model] * own
        if require_drawable(member.fit, models):
            around = Surroundings(member.fit)
            # The margins' draws are evenly spread too, and in their order the two sets would move together.
            normals = np.random.default_rng(seed).permutation(even_normals(int(own), len(around.axes), seed + place))
            if errors:
                cross = around.whitening @ errors.covariance_with(member.fit)
                normals = correlated_normals(cross, errors.normals[rows], normals)
            drawn = list(map(around.drawn, normals))
        if models.choice and (maps := models.choice.on_other_maps):
            drawn = [_on_map_of(maps[(rows.start + n) % len(maps)], model) for n, model in enumerate(drawn)]
        moved: list[Margins | None] = [None] * own
        if errors:
            moved = [
                errors.margins.with_coefficients(errors.margins.coefficients + step, covariance)
                for step in errors.steps[rows]
            ]
        found += [Draw(model, law, place) for model, law in zip(drawn, moved, strict=True)]
    return found


def is_propagated(models: ModelSet, draws: int | Draws | None) -> bool:
    """Whether the draws come from the fits' normal laws, and not from a list."""
    return models.fit is not None and models.samples is None and (draws is None or isinstance(draws, int | np.integer))


def warn_of_few_draws(count: int, confidence: float) -> None:
    if count * (1 - confidence) < 2 - 1e-9:
        warn(Note("few_draws", f"{count} draws are too few for a {confidence:.0%} interval."))


def warn_of_exact_margins() -> None:
    text = (
        "The interval takes the margins as exact, and is too narrow: on the data's scale their error usually "
        "dominates. Use a fit from fit(model, maxima, sites, margins=margins)."
    )
    warn(Note("exact_margins", text))


def require_drawable(fit: Fit, models: ModelSet) -> bool:
    """Whether the fit has errors to draw from. Alone it must have converged, and it warns of a parameter that is held.

    In a selection the other members stand for the other values of such a parameter.
    """
    if models.choice is None:
        if not fit.converged:
            raise InputError(f"The fit of {fit.label} did not converge, so it gives no interval. {' '.join(fit.notes)}")
        if held := [name for name, error in fit.stderr.items() if np.isnan(error)]:
            text = f"{list_some(held)} has no standard error and is taken as known, which makes intervals too narrow."
            warn(Note("held", f"{text} Use a bootstrap or a posterior."))
    elif not fit.converged:
        warn(
            Note("held", f"The fit of {fit.label} did not converge, so the interval leaves out its parameters' error.")
        )
    return fit.converged and bool(fit.free)


def _on_map_of(other: Model, model: Model) -> Model:
    own, wanted = model.dependence, other.dependence
    if isinstance(own, Deformed) and isinstance(wanted, Deformed):
        return model._with_dependence(replace(own, places=wanted.places, images=wanted.images))
    return model


def _covariance_of(errors: MarginErrors | None) -> Floats:
    return np.zeros((0, 0)) if errors is None else errors.steps.T @ errors.steps / len(errors.steps)


def _spread(models: ModelSet, count: int) -> list[Draw]:
    table = _as_table(models.samples or {})
    return _collected(table.iloc[np.unique(((np.arange(count) + 0.5) * len(table) / count).astype(int))], models.model)


def _as_table(samples: Mapping[str, ArrayLike] | pd.DataFrame) -> pd.DataFrame:
    try:
        return pd.DataFrame({name: np.ravel(values) for name, values in samples.items()})
    except ValueError:
        raise InputError("Each parameter needs the same number of draws.") from None


def _collected(draws: Draws, model: Model) -> list[Draw]:
    if isinstance(draws, Mapping | pd.DataFrame):
        draws = [model.replace(**values) for values in _as_table(draws).to_dict("records")]
    if isinstance(draws, str) or not isinstance(draws, Iterable):
        raise InputError(f"draws must be a number, a list of models, or each parameter's values; got {draws!r}.")
    listed: list[Any] = list(draws)
    found = [Draw(*draw) if isinstance(draw, tuple) and len(draw) in (2, 3) else Draw(draw) for draw in listed]
    if not found:
        raise InputError("draws is empty.")
    for draw in found:
        require_model(draw.model)
    return found
