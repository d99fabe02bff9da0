"""Joint risks in mm from 50 years, by `analyse` and `joint_risk` as they ship, against a climate model's 1,990 years.

python -m benchmarks.real_data.far_tail [TRIALS] [SEED]      # needs the folder `backtest` beside MAXID_DATA
"""

import os
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd

import maxid_jax as mx
from benchmarks.real_data.far_tail_case import Trial, summary


def answer(
    analysis: mx.Analysis, train: pd.DataFrame, sites: pd.DataFrame, levels: pd.DataFrame, k: int
) -> pd.DataFrame:
    return mx.joint_risk(analysis, level=levels.reset_index(drop=True), at_least=k, progress=False)


def main(trials: int = 40, seed: int = 0) -> None:
    warnings.simplefilter("ignore", mx.MaxidWarning)
    scores, kinds = [], Counter[str]()
    for trial in Trial.draw(Path(os.environ["MAXID_DATA"]).parent / "backtest", trials, seed):
        analysis = mx.analyse(trial.train, mx.read_sites(trial.sites.reset_index()), progress=False)
        scores.append(trial.score(partial(answer, analysis)))
        kinds[type(analysis.margins).__name__] += 1
        print(len(scores), {name: round(value, 3) for name, value in summary(scores).items()}, dict(kinds), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
