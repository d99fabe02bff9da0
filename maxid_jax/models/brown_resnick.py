"""The Brown-Resnick model: Z(s) = maxᵢ Rᵢ exp{εᵢ(s) - Var εᵢ(s)/2}, with unit Fréchet margins.

The link is the semivariogram, Var{ε(s) - ε(t)} = 2γ. With a = √(2γ), the pair's law is Hüsler and Reiss's:
V = Σⱼ xⱼ Φ(wⱼ), where w₁ = a/2 + log(x₁/x₂)/a and w₂ = a - w₁. Smith's model is the case γ(h) = (h/range)².
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from maxid_jax.models.family import SMALLEST_LINK, MaxIdFamily, PairValues, max_id_values, where_apart
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.special import LOG_2PI, log_either_tail, magnitude, scaled_normal_tail
from maxid_jax.spatial.dependence import Dependence, Variogram


class BrownResnick(MaxIdFamily):
    dependence_kind: ClassVar[type[Dependence]] = Variogram

    def pair_values(self, x: Array, link: Array) -> PairValues:
        a, log_x = jnp.sqrt(2 * jnp.where(link < SMALLEST_LINK, SMALLEST_LINK, link)), jnp.log(x)
        w = stored(a / 2 + (log_x - log_x[::-1]) / a)
        log_slopes = stored(log_either_tail(jnp.log(scaled_normal_tail(magnitude(w))) - w**2 / 2, w < 0))
        log_cross = -(w[0] ** 2 + LOG_2PI) / 2 - jnp.log(a) - log_x[1]
        return where_apart(max_id_values(x, (x * jnp.exp(log_slopes)).sum(axis=0), log_slopes, log_cross), link)

    def link_for(self, gaussian_link: float) -> float:
        return 2.5 * gaussian_link
