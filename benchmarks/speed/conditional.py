"""Conditional simulation of `general`, given a storm's values at scattered stations."""

import warnings

import jax
import numpy as np

import maxid_jax as mx
from benchmarks.harness import Case, Gusts


def cases(gusts: Gusts) -> list[Case]:
    model = mx.make_model("general", alpha=2.5, beta=1.3, range=1 / 3)
    stations = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(50, 2)))
    events = np.asarray(mx.simulate(jax.random.key(0), model, stations, n=20))
    storm = events[events.mean(axis=1).argmax()]

    def case(given: int, side: int) -> Case:
        axis = np.linspace(0, 1, side)
        cells = mx.Sites.from_xy(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))

        def run() -> None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", mx.MaxidWarning)
                values = dict(enumerate(storm[:given]))
                maps = mx.conditional_maps(jax.random.key(1), model, cells, values, given_sites=stations, n=100)
            # Chains that have not mixed must not count as fast.
            if any(note.kind == "poor_mixing" for note in maps.attrs["notes"]):
                raise RuntimeError(f"R-hat is {maps.attrs['r_hat']:.2f}.")

        return Case(f"100 conditional draws of general on {side**2:,} cells, {given} sites given", run, repeats=1)

    return [case(5, 10), case(50, 10), case(50, 100)]
