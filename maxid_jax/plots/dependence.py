"""Extremal coefficients: of models, and of data against models."""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator
from numpy.typing import ArrayLike

import maxid_jax as mx
from maxid_jax.arrays import Floats
from maxid_jax.diagnostics.inputs import checked_levels
from maxid_jax.errors import InputError
from maxid_jax.frames import Table, as_frame
from maxid_jax.inference.result import Fit
from maxid_jax.models.model import Model
from maxid_jax.plots import style
from maxid_jax.risk.probabilities import checked_model
from maxid_jax.spatial.matching import match_sites
from maxid_jax.spatial.sites import Sites

Models = Model | Fit | Iterable[Model | Fit] | Mapping[str, Model | Fit] | None

_FINE_ENOUGH = 3e-3  # a relative error below the width of a line
_LEVEL_TICKS = (0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 0.9999, 0.99999, 0.999999)


def coefficient_curves(
    models: Models,
    distance: float,
    *,
    vary: Mapping[str, Iterable[float]] | None = None,
    u: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The extremal coefficient θ₂(u) of two sites against the level u, for each model.

    Args:
        models: A model or a fit, a list of them, or a dict whose keys label them.
        distance: How far apart the two sites are.
        vary: Values of parameters, each of which gets a curve, such as {"beta": [0, 1, 2]}.
        u: The levels; by default from 0.1 to 0.9999.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> ax = mx.plots.coefficient_curves(mx.make_model("gaussian_copula"), 1.0, vary={"range": [1, 5]})
        >>> len(ax.lines)
        2
    """
    levels = _spread(0.1, 0.9999, 80) if u is None else np.sort(checked_levels(u))
    named, choices = labelled(models), {name: list(values) for name, values in (vary or {}).items()}
    if not named:
        raise InputError("There are no models to draw.")
    ax = style.axes(ax)
    for index, ((label, model), values) in enumerate(product(named, product(*choices.values()))):
        changes = dict(zip(choices, values, strict=True))
        theta = np.asarray(model.replace(**changes).pair_exponent(levels, levels, distance)) / -np.log(levels)
        parts = [f"{style.parameter_label(name)} = {value:g}" for name, value in changes.items()]
        text = ", ".join([label] * (len(named) > 1 or not parts) + parts)
        ax.plot(levels, theta, label=text, **style.line_style(index))
    ax.set(ylabel="Extremal coefficient θ₂(u)", ylim=(1, max(2.02, ax.dataLim.y1)))
    return _with_level_axis(ax)


def coefficient_by_level(
    data: Table,
    sites: Sites,
    models: Models = None,
    *,
    u: ArrayLike | None = None,
    missing: str = "drop",
    ax: Axes | None = None,
) -> Axes:
    """The empirical θ_D(u) of the data's columns with its 95% band, against that of each model or fit.

    Under max-stability it is flat. The data are ranked.

    Args:
        data: Replicates by sites.
        sites: Matched to the columns by name where both have names.
        models: A model or a fit, a list of them, or a dict whose keys label them.
        u: The levels; by default, those that the data reach.
        missing: What to do with gaps, as in `empirical_extremal_coefficient`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = np.asarray(mx.simulate(jax.random.key(0), model, sites, n=200))
        >>> mx.plots.coefficient_by_level(u, sites).get_ylabel()
        'Extremal coefficient θ(u) of 8 sites'
    """
    sites = match_sites(data, sites)[1]
    rows = mx.empirical_extremal_coefficient(data, u=0.5, missing=missing)["n"].iloc[0]
    # Beyond this level fewer than about three rows would exceed it at a site.
    levels = _spread(0.2, np.clip(1 - 3 / rows, 0.7, 0.999), 16) if u is None else np.sort(checked_levels(u))
    fine = _spread(levels[0], levels[-1], 80) if u is None else levels
    empirical = mx.empirical_extremal_coefficient(data, u=fine, missing=missing)
    ax = style.axes(ax)
    ax.fill_between(fine, empirical["lower"], empirical["upper"], color=style.GREY, alpha=style.BAND_ALPHA, linewidth=0)
    ax.plot(fine, empirical["theta"], color="black", linewidth=1, label=f"data ({rows} rows), with 95% band")
    for index, (label, model) in enumerate(labelled(models)):
        theta = np.asarray(mx.extremal_coefficient(model, sites, u=levels, tolerance=_FINE_ENOUGH))
        ax.plot(levels, theta, label=label, linewidth=2, **style.line_style(index))
    ax.set_ylabel(f"Extremal coefficient θ(u) of {len(sites)} sites")
    ax.set_ylim(bottom=min(1.0, ax.dataLim.y0))
    return _with_level_axis(ax)


def coefficient_by_distance(
    data: Table,
    sites: Sites,
    models: Models = None,
    *,
    cutoff: float | None = None,
    bins: ArrayLike = 10,
    ax: Axes | None = None,
) -> Axes:
    """Each pair's extremal coefficient from the F-madogram, its means in `bins`, and the same quantity for each model.

    For a model that is not max-stable that is an average of θ₂(u) over the levels.

    Args:
        data: Replicates by sites.
        sites: Matched to the columns by name where both have names.
        models: A model or a fit, a list of them, or a dict whose keys label them.
        cutoff: Show the pairs closer than this.
        bins: The number of bins of distance, or their edges.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> sites, model = mx.Sites.from_xy(np.arange(8.0)), mx.make_model("gaussian_copula", range=5)
        >>> u = np.asarray(mx.simulate(jax.random.key(0), model, sites, n=200))
        >>> mx.plots.coefficient_by_distance(u, sites, model).get_xlabel()
        'Distance (coordinate units)'
    """
    frame = as_frame(data)
    pairs, binned = mx.madogram(frame, sites, cutoff=cutoff), mx.madogram(frame, sites, cutoff=cutoff, bins=bins)
    ax = style.axes(ax)
    many = len(pairs) > 1000
    ax.scatter(
        pairs["distance"], pairs["theta"], 8, style.GREY, alpha=0.15 if many else 0.4, linewidths=0, rasterized=many
    ).set_label("pairs")
    ax.plot(binned["distance"], binned["theta"], "o", color="black", markersize=4, label="means in bins", zorder=3)
    distances = np.linspace(0.1, 1, 32) ** 2 * pairs["distance"].max()
    for index, (label, model) in enumerate(labelled(models)):
        ax.plot(distances, madogram_coefficient(model, distances), label=label, linewidth=2, **style.line_style(index))
    ax.set(xlabel=f"Distance ({sites.distance_unit})", ylabel="Extremal coefficient from the F-madogram")
    ax.set(xlim=(0, None), ylim=(1, None))
    style.legend(ax)
    return ax


def madogram_coefficient(model: Model, distances: Floats) -> Floats:
    """What the F-madogram's θ estimates: 1 / (1 + θ) = 1 - E max(U₁, U₂) = ∫ C(u, u) du."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    levels = (nodes + 1) / 2
    diagonal = np.exp(-np.asarray(model.pair_exponent(levels, levels, distances[:, None])))
    return 2 / (diagonal @ weights) - 1


def labelled(models: Models) -> list[tuple[str, Model]]:
    """Each model with its name in a legend: a dict's key, a fit's label, or its own."""
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        listed = [] if models is None else list(models) if isinstance(models, Iterable) else [models]
        pairs = [(one.label if isinstance(one, Fit) else getattr(one, "name", ""), one) for one in listed]
    found = [(style.literal(label), checked_model(one, None, None)) for label, one in pairs]
    repeated = pd.Index([label for label, _ in found]).duplicated(keep=False)
    return [(repr(model) if again else label, model) for (label, model), again in zip(found, repeated, strict=True)]


def _spread(low: float, high: float, count: int) -> Floats:
    """Levels that are evenly spaced on the axis."""
    return 1 / (1 + np.geomspace(1 / low - 1, 1 / high - 1, count))


def _with_level_axis(ax: Axes) -> Axes:
    ax.set(xscale="logit", xlabel="Level u (probability, on a logit scale)")
    ax.margins(x=0)
    ax.xaxis.set(major_locator=FixedLocator(_LEVEL_TICKS), minor_locator=NullLocator(), major_formatter="{x:g}")
    style.legend(ax)
    return ax
