"""The pair laws of the spectral model at β = 0, which have closed forms: Schlather's and the extremal-t.

With ν = α + 1 and the Student-t distribution function T of ν degrees of freedom, V = Σⱼ xⱼ T(tⱼ), where
t₁ = √ν {(x₁/x₂)^(1/α) - ρ}/√(1 - ρ²). At α = 1 that is V = {x₁ + x₂ + √(x₁² + x₂² - 2ρx₁x₂)}/2.
"""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from maxid_jax.models.family import (
    SMALLEST_LINK,
    MaxIdFamily,
    PairLaw,
    PairValues,
    max_id_values,
    residual_precision,
    where_apart,
)
from maxid_jax.numerics import quick
from maxid_jax.numerics.fusion import stored
from maxid_jax.numerics.radial import Student
from maxid_jax.numerics.special import at_most, log_either_tail, magnitude
from maxid_jax.numerics.splines import Axis
from maxid_jax.numerics.tables import Table

# The table runs over bend/(t + bend), in which a Student tail is smooth out to t = ∞.
_BEND = 4.0
_AXIS = Axis(0.0, 1.0, samples=56, cells=192)


class Schlather(MaxIdFamily):
    def pair_values(self, x: Array, link: Array) -> PairValues:
        kept = jnp.where(link < SMALLEST_LINK, SMALLEST_LINK, link)
        gap, product, sine_squared = x[0] - x[1], x[0] * x[1], kept * (2 - kept)
        square = gap * gap + 2 * kept * product
        inverse = stored(quick.inverse_sqrt(square))

        def slope(lead: Array, other: Array) -> Array:
            """(1 + cos)/2, which for a negative cosine is written so as to keep its digits."""
            cosine, sine = lead * inverse, other * inverse
            small = sine * sine * sine_squared * quick.reciprocal(2 + 2 * magnitude(cosine))
            return jnp.where(cosine < 0, small, 1 - small)

        first, second = stored((slope(gap + kept * x[1], x[1]), slope(kept * x[0] - gap, x[0])))
        exponent, cross = (x[0] + x[1] + square * inverse) / 2, sine_squared * product * inverse**3 / 2
        logpdf = x[0] + x[1] - exponent + quick.log(first * second + cross)
        log_conditional = x - exponent + quick.log(jnp.stack([first, second]))
        return where_apart(PairValues(exponent, log_conditional, logpdf, quick.log(cross)), link)


class _ExtremalTPairs(eqx.Module):
    power: Array  # 1/α
    student: Student
    log_constant: Array  # of the cross derivative

    @classmethod
    def parts(cls, alpha: Array) -> tuple[Array, Student, Array]:
        student = Student(alpha + 1)
        return 1 / alpha, student, student.log_peak + jnp.log(student.df) / 2 - jnp.log(alpha)

    @abstractmethod
    def log_tail_rest(self, t: Array) -> Array:
        """log P(T > t) + (ν/2) log(1 + t²/ν), for t ≥ 0."""

    def pair_values(self, x: Array, link: Array) -> PairValues:
        df = self.student.df
        log_x, precision = stored((quick.log(x), residual_precision(link)))
        log_ratio = (log_x - log_x[::-1]) * self.power
        # Beyond the cap, less than 1e-17 of a site's mass is left to the other.
        a = stored((jnp.expm1(at_most(log_ratio, 40.0)) + link) * precision)
        log_spread = stored(quick.log1p(a * a))
        log_tail = stored(self.log_tail_rest(magnitude(a) * jnp.sqrt(df)) - df / 2 * log_spread)
        # Either site gives the cross derivative; the one with the smaller x is never capped.
        log_cross = log_ratio - log_x[::-1] - (df + 1) / 2 * log_spread
        log_cross = jnp.where(log_ratio[0] < 0, log_cross[0], log_cross[1]) + quick.log(precision) + self.log_constant
        tail = jnp.exp(log_tail)
        shares = x * jnp.where(a < 0, tail, 1 - tail)
        parts = stored((shares[0] + shares[1], log_either_tail(log_tail, a < 0), log_cross))
        return where_apart(max_id_values(x, *parts), link)


class _PlainPairs(_ExtremalTPairs):
    def log_tail_rest(self, t: Array) -> Array:
        return self.student.log_mills_ratio(t) + jnp.log1p(t * t * self.student.softness) / 2


class _TabulatedExtremalT(_ExtremalTPairs):
    rests: Table

    def log_tail_rest(self, t: Array) -> Array:
        return self.rests(_BEND * quick.reciprocal(t + _BEND))[0]


class ExtremalT(MaxIdFamily):
    alpha: Array

    def pair_values(self, x: Array, link: Array) -> PairValues:
        return _PlainPairs(*_PlainPairs.parts(self.alpha)).pair_values(x, link)

    def tabulated(self, plan: None) -> PairLaw:
        parts = _PlainPairs.parts(self.alpha)
        rests = _PlainPairs(*parts).log_tail_rest(jnp.asarray(_BEND / _AXIS.points - _BEND))
        return _TabulatedExtremalT(*parts, Table.through([rests], _AXIS))
