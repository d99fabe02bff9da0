"""Does a local process help a regional one? `python -m benchmarks.real_data.regional_and_local FOLDER [SET ...]`.

The maximum of two independent max-id processes is max-id. Here the regional one is `gaussian_maxid`, and the local one
a Brown-Resnick process with a shorter range and a tail of its own: of a site's exponent x = -log u, the regional
process has (1 - local) x {x/(1 + x)}^growth, so with growth > 0 the local one takes over as u tends to 1.
"""

import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import maxid_jax as mx
from benchmarks.real_data.backtest import TARGETED, Trial
from maxid_jax.inference.fitting import fit_observations
from maxid_jax.inference.observations import Observations
from maxid_jax.models.brown_resnick import BrownResnick
from maxid_jax.models.family import MaxIdFamily, PairLaw, max_id_values
from maxid_jax.parameters import parameter
from maxid_jax.selection.high_values import high_values
from maxid_jax.selection.pairs import near_and_far_pairs


def regional_part(x, local, growth):
    """It and its derivative in x."""
    share = (1 - local) * (x / (1 + x)) ** growth
    return share * x, share * (1 + growth / (1 + x))


class Pairs(eqx.Module):
    regional: PairLaw
    local: Array
    growth: Array
    shorter: Array

    def pair_values(self, x, link):
        part, slope = regional_part(x, self.local, self.growth)
        wide = self.regional.pair_values(part, link)
        narrow = BrownResnick().pair_values(x - part, -self.shorter * jnp.log1p(-link))
        both = ((wide, part, slope), (narrow, x - part, 1 - slope))
        slopes = sum(jnp.exp(law.log_conditional + law.exponent - own) * rate for law, own, rate in both)
        cross = jnp.logaddexp(*(law.log_cross + jnp.log(rate).sum(axis=0) for law, _, rate in both))
        return max_id_values(x, wide.exponent + narrow.exponent, jnp.log(slopes), cross)


class RegionalAndLocal(MaxIdFamily):
    regional: MaxIdFamily
    local: Array = parameter(high=1.0, search=(1e-3, 0.95), start=0.1)
    growth: Array = parameter(closed=(True, False), search=(0.0, 3.0), start=0.03, unit=0.1)
    shorter: Array = parameter(search=(1.0, 1e4), start=10.0)

    def pair_values(self, x, link):
        return Pairs(self.regional, self.local, self.growth, self.shorter).pair_values(x, link)

    def table_plan(self):
        return self.regional.table_plan()

    def tabulated(self, plan):
        return Pairs(self.regional.tabulated(plan), self.local, self.growth, self.shorter)

    def floors(self, largest_x):
        return self.regional.floors(largest_x)


def draws(trial, c, range, smoothness, local, growth, shorter):
    """The highest values of the maximum, as -x."""
    n, lowest, x = trial.case.draws, 1 - 1.2 * (1 - trial.case.levels[0]), np.geomspace(1e-9, 50, 2000)
    part = regional_part(x, local, growth)[0]
    regional = mx.make_model("gaussian_maxid", c=c, range=range, smoothness=smoothness)
    narrow = mx.make_model("brown_resnick", range=range * shorter ** (-1 / smoothness), smoothness=smoothness)
    wide_x = -np.log(mx.rank_transform(high_values(regional, trial.sites, n, lowest, 0)))
    narrow_x = np.exp(np.minimum(-high_values(narrow, trial.sites, n, lowest, 1), 5))
    return -np.minimum(np.interp(wide_x, part, x), np.interp(narrow_x, x - part, x))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    for name in sys.argv[2:] or TARGETED:
        trial = Trial.read(Path(sys.argv[1]), name)
        u, case = trial.u.to_numpy(), trial.case
        data = Observations(u, trial.sites, near_and_far_pairs(trial.sites, len(u), 0), 0.9 if len(u) > 500 else 0.5)
        alone = fit_observations(mx.make_model("gaussian_maxid"), data)
        start = mx.Model.of("both", RegionalAndLocal(alone.model.family), alone.model.dependence)
        both = fit_observations(start, data, quick=True)
        errors = (
            case.error(high_values(alone.model, trial.sites, case.draws, 0.7, 0)),
            case.error(draws(trial, **both.params)),
        )
        print(
            f"{name}: error {errors[0]:.3f} alone, {errors[1]:.3f} with {both.model!r}, {both.converged=}", flush=True
        )
