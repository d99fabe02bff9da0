"""NUTS at its defaults on the weekly gusts. The targets are in Y of the daily gusts."""

import warnings

import jax
import numpy as np

from benchmarks.harness import CUTOFF, Case, Gusts
from maxid_jax import MaxidWarning, bayes


def require_calibrated(posterior: bayes.Posterior) -> None:
    """Standard deviations within 25% of the sandwich's; for the range, which is very skewed, those of its log."""
    for name, error in posterior.fit.stderr.items():
        draws = posterior.samples[name]
        spread = np.log(draws).std() * posterior.fit.params[name] if name == "range" else draws.std()
        if not abs(spread / error - 1) < 0.25:
            raise RuntimeError(f"The posterior sd of {name} is {spread / error:.2f} times the sandwich's.")


def require_efficient(posterior: bayes.Posterior) -> None:
    """Speed must not be bought with draws that say less than independent ones would."""
    for name, size in posterior.ess_bulk.items():
        if size < posterior.samples[name].size:
            raise RuntimeError(f"The bulk effective size of {name} is only {size:.0f}.")


def cases(gusts: Gusts) -> list[Case]:
    u, sites = gusts.uniform("weekly"), gusts.sites

    def case(model: str, target: float) -> Case:
        def run(doubts: str, **options: int) -> bayes.Posterior:
            with warnings.catch_warnings():
                warnings.simplefilter(doubts, MaxidWarning)
                return bayes.sample(jax.random.key(0), model, u, sites, cutoff=CUTOFF, progress=False, **options)

        def checked() -> None:
            # Chains that fail their diagnostics must not count as fast.
            posterior = run("error")
            require_calibrated(posterior)
            require_efficient(posterior)

        return Case(
            f"posterior of {model}, weekly gusts, four chains",
            checked,
            target=target,
            repeats=1,
            warm_up=lambda: run("ignore", chains=1, warmup=0, draws=40),
        )

    return [case("general", 100), case("student_maxid", 2500)]
