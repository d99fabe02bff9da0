"""Draws of a model's parameters, from a fit, a bootstrap, a posterior or the user."""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning, list_some, positive_integer
from maxid_jax.inference.result import Fit, estimates_at, require_fit
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model, require_model
from maxid_jax.risk.probabilities import checked_model
from maxid_jax.simulation.sources import ModelSet

DRAWS = 256


class Draw(NamedTuple):
    model: Model
    margins: Margins | None = None
    member: int = 0  # its place among the source's members


@runtime_checkable
class Choice(Protocol):
    """What risk needs of the result of `select`."""

    @property
    def best(self) -> Fit: ...

    @property
    def plausible(self) -> list[Fit]: ...

    @property
    def reach(self) -> float: ...


Source: TypeAlias = "Model | Fit | Choice | mx.Bootstrap | mx.bayes.Posterior"
Draws: TypeAlias = Iterable[Model | tuple[Model, Margins]] | Mapping[str, ArrayLike] | pd.DataFrame


def parameter_draws(fit: Fit, n: int = DRAWS, *, seed: int = 0) -> list[Model]:
    """`n` models from the fit's sandwich normal law, on the scales of its search and kept in range.

    The quantiles of any function of them, such as χ(u), give its interval.

    Args:
        fit: A fit that converged.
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
    require_fit(fit)
    return [draw.model for draw in _from_sandwich(fit, positive_integer("n", n), seed, None)]


def draws_from(models: ModelSet, draws: int | Draws | None, seed: int, *, with_margins: bool) -> list[Draw]:
    """`draws` itself if it is a collection. Else so many equally likely ones, shared among the members by weight.

    A bare model has none. `with_margins` draws the margins too, if they are those that the source was fitted with.
    """
    if not (draws is None or isinstance(draws, int | np.integer)):
        return _collected(draws, models.model)
    count = DRAWS if draws is None else positive_integer("draws", draws)
    if models.fit is None or models.samples is not None:
        return draws_of(models.model, draws, seed, None) if models.samples is None else _spread(models, count)
    found: list[Draw] = []
    for place, (member, own) in enumerate(zip(models.members, models.shared_out(count), strict=True)):
        if own and member.fit is not None:
            margins = member.fit.margins if with_margins and models.margins is not None else None
            found += [one._replace(member=place) for one in _from_sandwich(member.fit, int(own), seed + place, margins)]
    return found


def _spread(models: ModelSet, count: int) -> list[Draw]:
    table = _as_table(models.samples or {})
    return _collected(table.iloc[np.unique(((np.arange(count) + 0.5) * len(table) / count).astype(int))], models.model)


def centre_of(source: Source) -> Model | Fit:
    """The fit of a selection, a bootstrap or a posterior; a fit or a model as it is."""
    return source.best if isinstance(source, Choice) else getattr(source, "fit", source)  # type: ignore[arg-type]


def beyond_reach(source: Source, u: ArrayLike) -> NDArray[np.bool_]:
    """Which uniform levels are higher than any at which the data could compare a selection's candidates."""
    return np.asarray(u) > (source.reach + 1e-12 if isinstance(source, Choice) else np.inf)


def draws_of(source: Source, draws: int | Draws | None, seed: int, margins: Margins | None) -> list[Draw]:
    """`draws` itself if it is a collection; else that many from the source, which for a bare model are none."""
    model = checked_model(centre_of(source), None, None)
    if not (draws is None or isinstance(draws, int | np.integer)):
        return _collected(draws, model)
    count = DRAWS if draws is None else positive_integer("draws", draws)
    if isinstance(source, Fit):
        return _from_sandwich(source, count, seed, margins)
    if isinstance(source, Choice):
        return _from_candidates(source.plausible, count, seed, margins)
    if isinstance(source, Model):
        if draws is not None:
            raise InputError("A model has no uncertainty to draw from. Give a fit, or the draws themselves.")
        return []
    table = _as_table(source.samples)
    return _collected(table.iloc[np.unique(((np.arange(count) + 0.5) * len(table) / count).astype(int))], model)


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
    found = [Draw(*draw) if isinstance(draw, tuple) and len(draw) in (2, 3) else Draw(draw) for draw in draws]
    if not found:
        raise InputError("draws is empty.")
    for draw in found:
        require_model(draw.model)
    return found


class Surroundings:
    """The models around a fit's estimate, in the coordinates of its search, where the estimate is nearest to normal."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.coordinates = fit, Coordinates(fit.model, fit.free, fit.data)
        self.centre = self.coordinates.of(fit.params)
        self.jacobian = estimates_at(fit.model, self.coordinates, self.centre)[1] if fit.free else np.eye(0)

    def clipped(self, step: Floats) -> Floats:
        """The step, cut short at the limits of the search."""
        return np.clip(self.centre + step, self.coordinates.lower, self.coordinates.upper) - self.centre

    def model_at(self, step: Floats) -> Model:
        values, domains = self.coordinates.values(self.centre + self.clipped(step)), self.coordinates.domains
        # The range of a draw with hardly any smoothness may leave float64.
        if not np.isfinite(list(values.values())).all():
            raise InputError(f"The fit of {self.fit.label} is too uncertain for a normal law. Use a bootstrap.")
        return self.fit.model.replace(**{name: domains[name].wrap(values[name]) for name in self.fit.free})


def _from_candidates(fits: list[Fit], count: int, seed: int, margins: Margins | None) -> list[Draw]:
    """The first half of the draws from the first fit, and the rest from the others. It draws the margins for all."""
    with warnings.catch_warnings():
        # A parameter on a boundary is taken as known, and the other candidates stand for its other values.
        warnings.simplefilter("ignore", MaxidWarning)
        draws = _from_sandwich(fits[0], count, seed, margins)
        rest, others = np.arange(count)[(count + 1) // 2 :], fits[1 : 1 + count // 2]
        for fit, places in zip(others, np.array_split(rest, max(len(others), 1)), strict=False):
            try:
                models = parameter_draws(fit, len(places), seed=seed)
            except InputError:
                models = [fit.model] * len(places)
            for place, model in zip(places, models, strict=True):
                draws[place] = draws[place]._replace(model=model)
    return draws


def _from_sandwich(fit: Fit, count: int, seed: int, margins: Margins | None) -> list[Draw]:
    """With the fit's own `margins`, these are drawn too."""
    from scipy.linalg import block_diag
    from scipy.stats import qmc

    covariance = (fit.joint_covariance if margins and margins is fit.margins else fit.covariance).to_numpy()
    own = len(fit.free)
    joint = margins if len(covariance) > own else None
    if not fit.converged:
        raise InputError(f"The fit of {fit.label} did not converge, so it gives no interval. {' '.join(fit.notes)}")
    if held := [name for name, error in fit.stderr.items() if np.isnan(error)]:
        message = f"{list_some(held)} has no standard error and is taken as known, which makes intervals too narrow."
        warnings.warn(f"{message} Use a bootstrap or a posterior.", MaxidWarning, stacklevel=3)
    if not len(covariance):
        return [Draw(fit.model)] * count
    around = Surroundings(fit)
    to_search = block_diag(around.jacobian, np.eye(len(covariance) - own))
    variances, axes = np.linalg.eigh(to_search @ np.nan_to_num(covariance) @ to_search.T)
    # Evenly spread points steady the quantiles.
    points = qmc.MultivariateNormalQMC(np.zeros(len(axes)), rng=seed).random(1 << (count - 1).bit_length())[:count]
    draws = []
    for step in points @ (axes * np.sqrt(np.maximum(variances, 0.0)))[:, ::-1].T:
        moved = joint and joint.with_coefficients(joint.coefficients + step[own:], covariance[own:, own:])
        draws.append(Draw(around.model_at(step[:own]), moved))
    return draws
