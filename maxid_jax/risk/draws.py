"""Draws of a model's parameters, from a fit, a bootstrap, a posterior or the user."""

import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, MaxidWarning, list_some, positive_integer
from maxid_jax.inference.result import Fit, estimates_at
from maxid_jax.inference.search.coordinates import Coordinates
from maxid_jax.margins.result import Margins
from maxid_jax.models.model import Model, require_model
from maxid_jax.simulation.sources import ModelSet, Source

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
    found: list[Draw] = []
    for place, (member, own) in enumerate(zip(models.members, models.shared_out(count), strict=True)):
        if own and member.fit is not None:
            margins = member.fit.margins if with_margins and models.margins is models.members[0].fit.margins else None
            found += [one._replace(member=place) for one in _from_sandwich(member.fit, int(own), seed + place, margins)]
    return found


def _spread(models: ModelSet, count: int) -> list[Draw]:
    table = _as_table(models.samples or {})
    return _collected(table.iloc[np.unique(((np.arange(count) + 0.5) * len(table) / count).astype(int))], models.model)


def centre_of(source: Source) -> Model | Fit:
    """The heaviest fit of any source, or a model as it is."""
    return (models := ModelSet.of(source)).fit or models.model


def draws_of(source: Source, draws: int | Draws | None, seed: int, margins: Margins | None) -> list[Draw]:
    return draws_from(ModelSet.of(source, None, margins), draws, seed, with_margins=margins is not None)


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
