"""Choosing a model: its time, and its back-test. `python -m benchmarks.real_data.backtest` prints all of it."""

import sys

import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts
from benchmarks.real_data.backtest import TARGETED, Trial

LARGEST_ERROR, LARGEST_MEAN_ERROR, ANY_SITE = 0.125, 0.105, (0.75, 1.33)


def cases(gusts: Gusts) -> list[Case]:
    folder = gusts.folder.parent
    if not (folder / "backtest").exists():
        print("The group select needs the folder backtest beside the gusts.", file=sys.stderr)
        return []
    trials = {name: Trial.read(folder, name) for name in TARGETED}
    winter = trials["winter_gusts"]
    u = mx.rank_transform(pd.concat([winter.case.train, winter.case.test]).sort_index())

    def backtest() -> None:
        errors = []
        for name, trial in trials.items():
            draws = trial.draws(mx.select(trial.u, trial.sites, progress=False).model)
            errors.append(trial.case.error(draws))
            any_site = trial.case.any_site(draws)
            met = errors[-1] <= LARGEST_ERROR and ANY_SITE[0] <= any_site <= ANY_SITE[1]
            print(
                f"{name}: error {errors[-1]:.3f}, any site {any_site:.2f}{'' if met else ' (missed)'}", file=sys.stderr
            )
        mean = sum(errors) / len(errors)
        print(f"mean error {mean:.3f}{' (missed)' * (mean > LARGEST_MEAN_ERROR)}", file=sys.stderr)

    return [
        Case(
            "select, all of the winter gusts", lambda: mx.select(u, winter.sites, progress=False).table, 600, repeats=1
        ),
        Case("the back-test of select on five sets", backtest, repeats=1, warm_up=lambda: None),
    ]
