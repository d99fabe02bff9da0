"""How many samples the rate of an event gets, and the interval from rough rates under draws of the parameters."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from maxid_jax.arrays import Floats
from maxid_jax.risk.mixture import centred_on
from maxid_jax.temporal.rates import EventInYear, Proposal

# The relative numerical errors that are aimed at, for an estimate and for a draw.
_ERROR, _DRAW_ERROR = 0.025, 0.12
# The most values, of one site at one step, to spend on each. An error that is three times its aim may cost more.
_BUDGET, _DRAW_BUDGET, _OVERSPENDING = 2_000_000, 30_000, 8
_PILOT = 1500


class Rate(NamedTuple):
    """Of one model at one level, with what its draws should reuse."""

    rate: float = 0.0
    variance: float = 0.0
    annual: float = 0.0
    proposal: Proposal = Proposal()
    spread: float = 3.0  # the relative standard deviation of one sample


def _size(year: EventInYear, spread: float, error: float, budget: float) -> int:
    wanted, affordable = (spread / error) ** 2, budget / ((year.event.before + year.event.duration) * year.process.size)
    return int(max(min(wanted, affordable), min(wanted / 9, _OVERSPENDING * affordable)))


def estimated_rate(year: EventInYear, weight: float, rng: Generator) -> Rate:
    """Pilot samples improve the proposal and show how many samples are needed. A light model needs fewer."""
    if not year.possible:
        return Rate()
    pilot, proposal = max(min(int(_PILOT * np.sqrt(weight)), _size(year, 1.0, _ERROR, _BUDGET / 4)), 300), Proposal()
    for _ in range(2):
        proposal = year.sample(rng, pilot, proposal).improved(proposal)
    sample = year.sample(rng, pilot, proposal)
    if (more := int(_size(year, min(sample.error, 1.0) * np.sqrt(pilot), _ERROR, _BUDGET) * weight) - pilot) > 0:
        sample = sample.joined(year.sample(rng, more, proposal))
    if not (rate := sample.rate):
        return Rate()
    spread = sample.error * np.sqrt(len(sample.weights))
    found = Rate(rate, (rate * sample.error) ** 2, 0.0, proposal, spread)
    return found._replace(annual=_annual_probability(year, found, weight, rng))


def _annual_probability(year: EventInYear, central: Rate, weight: float, rng: Generator) -> float:
    """Events come more often in some years than in others, so it can be well below 1 - exp(-rate)."""
    poisson, years = -np.expm1(-central.rate), int(np.clip(_BUDGET * weight / year.x.size, 10, 1000))
    if central.rate > 1:
        counts = year.events_in_years(rng, 2 * years)
        # The known mean of the counts is a control variate.
        slope = np.cov(counts, counts > 0, bias=True)[0, 1] / max(counts.var(), 1e-9)
        found = np.mean(counts > 0) - slope * (counts.mean() - central.rate)
    else:
        count = max(int(_size(year, central.spread, 2 * _ERROR, _BUDGET / 4) * weight), 300)
        found = central.rate * year.share_of_firsts(rng, count, central.proposal, years // 2, max(years, 30))
    return float(min(found, poisson) if found > 0 else poisson)


def rough_rate(year: EventInYear, central: Rate, rng: Generator) -> tuple[float, float]:
    """With its relative numerical error, for a draw near the model whose rate is `central`."""
    if not year.possible:
        return 0.0, 0.0
    size = max(_size(year, central.spread, _DRAW_ERROR, _DRAW_BUDGET), 50)
    sample = year.sample(rng, size, central.proposal)
    # A draw that makes the event far rarer needs a proposal of its own, and must not count as impossible by chance.
    if sample.error > 4 * _DRAW_ERROR:
        sample = year.sample(rng, 4 * size, Proposal((central.proposal.chances + Proposal().chances) / 2))
    return sample.rate, min(sample.error, 1.0)


def interval_of(centres: Floats, rates: Floats, errors: Floats, confidence: float) -> tuple[float, float, float]:
    """The ends of a rate's interval, and the share of its variance that is due to the choice of model.

    Each draw has a rate, with a relative numerical error, and the rate at the estimates of its model as its centre.
    """
    positive, share = (rates > 0) & (centres > 0), np.nan
    factors = np.divide(rates, centres, np.zeros(len(rates)), where=positive)
    if positive.sum() > 2:
        logs, between = np.log(factors[positive]), np.log(centres[positive]).var()
        # Take out the variance of the numerical errors. If they are most of the spread, the rest is too uncertain.
        kept = max(1 - np.mean(errors[positive] ** 2) / max(logs.var(), 1e-12), 0.25)
        factors[positive] = np.exp(logs.mean() + np.sqrt(kept) * (logs - logs.mean()))
        share = between / max(between + kept * logs.var(), 1e-12)
    rates = np.where(centres > 0, centres * centred_on(np.ones(1), factors[:, None])[:, 0], rates)
    # With these plotting positions, one more draw falls between the ends with the stated chance.
    low, high = np.quantile(rates, [(1 - confidence) / 2, (1 + confidence) / 2], method="weibull")
    return low, high, share
