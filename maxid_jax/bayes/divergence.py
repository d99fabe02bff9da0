"""The Kullback-Leibler divergence of a bivariate copula from that of its max-stable base."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from maxid_jax.arrays import Floats
from maxid_jax.bayes.base_models import base_of
from maxid_jax.errors import InputError
from maxid_jax.models.catalogue import make_model
from maxid_jax.models.family import Family
from maxid_jax.models.model import Model

# A normal score beyond this has probability 1e-12.
_REACH = 7.0
_STEP_ALONG, _STEP_ACROSS = 0.3, 0.16
# How far from 1 a density's integral may be before the rule is taken to have missed it.
_MASS_TOLERANCE = 1e-3


def reference_model(family: Family) -> Model:
    """The family with correlation exp(-distance), and without a point mass, from which the divergence is infinite."""
    if hasattr(family, "conditioned"):
        family = replace(family, conditioned=True)  # type: ignore[call-arg]
    return make_model(family)


def divergences(model: Model, name: str, values: Floats, correlation: float) -> Floats:
    """KLD(model ‖ base) at each of these values of one parameter, for a `reference_model` and one pair of sites."""
    first, second, weight = _rule(correlation)
    distance = -math.log(correlation)

    def log_density(at: Model) -> Floats:
        found = np.asarray(at.pair_logpdf(first, second, distance))
        if not abs((mass := weight @ np.exp(found)) - 1) < _MASS_TOLERANCE:
            raise InputError(
                f"The copula density of {at!r} integrates to {mass:.4f} at correlation {correlation:g}, so its "
                f"divergence is not reliable. Choose milder reference values, or give a prior for {name} yourself."
            )
        return found

    base = base_of(model).model
    log_base = np.zeros(len(weight)) if base is None else log_density(base)
    results = []
    for value in values:
        log_own = log_density(model.replace(**{name: value}))
        # Adding c₀ - c, whose integral is 0, makes every term positive and of second order near the base.
        ratio = log_own - log_base
        results.append(weight @ (np.exp(log_own) * (ratio + np.expm1(-ratio))))
    return np.array(results)


def _rule(correlation: float) -> tuple[Floats, Floats, Floats]:
    """Points with u₁ > u₂ and weights for a symmetric integrand: even in normal scores, crowded at the diagonal."""
    width = 0.25 * math.sqrt(1 - correlation)
    along = np.arange(-math.sqrt(2) * _REACH, math.sqrt(2) * _REACH, _STEP_ALONG)[:, None]
    stretched = np.arange(_STEP_ACROSS / 2, math.asinh(_REACH / width), _STEP_ACROSS)
    across = width * np.sinh(stretched)
    first, second = (along + across) / math.sqrt(2), (along - across) / math.sqrt(2)
    area = 2 * _STEP_ALONG * _STEP_ACROSS * width * np.cosh(stretched)
    weight = area * np.exp(-(along**2 + across**2) / 2) / (2 * math.pi)
    kept = along**2 + across**2 < _REACH**2
    return ndtr(first[kept]), ndtr(second[kept]), weight[kept]
