"""The generalised Pareto law: 1 - F(x) = rate (1 + shape x / scale)^(-1 / shape), at an excess x over the threshold."""

import numpy as np

from maxid_jax.arrays import Floats
from maxid_jax.margins.gev import likelihood as gev
from maxid_jax.margins.law import Law


def _at_zero(params: Floats) -> Floats:
    """A GEV law's parameters, whose reduced value is minus the log of the chance that an excess is above x."""
    return np.concatenate([np.zeros_like(params[..., :1]), params[..., -2:]], axis=-1)


class GeneralisedPareto(Law):
    """The upper tail of all values, of which the share `rate` exceed the threshold."""

    name = "Generalised Pareto"
    parameters: tuple[str, ...] = ("logit_rate", "log_scale", "shape")
    from_floor = True

    def _log_rate(self, params: Floats) -> Floats:
        return -np.logaddexp(0, -params[..., 0])

    def reduced(self, x: Floats, params: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return -np.log(-np.log1p(-np.exp(self._log_rate(params) - gev.reduced(x, _at_zero(params)))))

    def _rarity(self, y: Floats, params: Floats) -> Floats:
        return self._log_rate(params) - np.log(-np.expm1(-np.exp(-y)))

    def unreduced(self, y: Floats, params: Floats) -> Floats:
        return gev.unreduced(self._rarity(y, params), _at_zero(params))

    def unreduced_gradient(self, y: Floats, params: Floats) -> Floats:
        rarity = self._rarity(y, params)
        gradient = gev.unreduced_gradient(rarity, _at_zero(params))
        gradient[..., 0] = np.exp(params[..., -2] + params[..., -1] * rarity) * -np.expm1(self._log_rate(params))
        return gradient

    def log_density(self, x: Floats, params: Floats) -> Floats:
        return self._log_rate(params) - params[..., -2] - (1 + params[..., -1]) * gev.reduced(x, _at_zero(params))

    def _tail_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        """Those of log(1 - F)."""
        first, second = (-part for part in gev.reduced_derivatives(x, _at_zero(params)))
        rate = np.exp(self._log_rate(params))
        second[0] = second[:, 0] = 0
        first[0], second[0, 0] = 1 - rate, -rate * (1 - rate)
        return first, second

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = self._tail_derivatives(x, params)
        with np.errstate(all="ignore"):
            exponent = np.exp(-self.reduced(x, params))
            slope = np.expm1(exponent) / exponent
            return -slope * first, -slope * (second + (np.exp(exponent) - slope) * first * first[:, None])

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = self._tail_derivatives(x, params)
        with np.errstate(all="ignore"):
            # The log density is log(1 - F) - log scale + shape * log((1 - F) / rate).
            second[1:, 1:] *= 1 + params[..., -1]
            second[2, 1:] += first[1:]
            second[1:, 2] += first[1:]
            first[1:] *= 1 + params[..., -1]
            first[1] -= 1
            first[2] -= gev.reduced(x, _at_zero(params))
        return first, second

    def tail_index(self, params: Floats) -> Floats:
        return params[..., -1]


class Excesses(GeneralisedPareto):
    """The law of the excesses alone. The likelihood of the scale and shape does not depend on the rate."""

    parameters = ("log_scale", "shape")

    def _log_rate(self, params: Floats) -> Floats:
        return np.zeros(params.shape[:-1])

    def derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = super().derivatives(x, params)
        return first[1:], second[1:, 1:]

    def reduced_derivatives(self, x: Floats, params: Floats) -> tuple[Floats, Floats]:
        first, second = super().reduced_derivatives(x, params)
        return first[1:], second[1:, 1:]

    def start(self, samples: Floats) -> Floats:
        return self.start_at(samples, 0.0)

    def start_at(self, samples: Floats, shape: float) -> Floats:
        by_median = np.nanmedian(samples, axis=1) / gev.unreduced(np.log(2), np.array([0.0, 0.0, shape]))
        scale = np.maximum(by_median, -1.1 * shape * np.nanmax(samples, axis=1))
        return np.column_stack([np.log(scale), np.full(len(samples), shape)])
