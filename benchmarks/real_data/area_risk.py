"""Risk over an area on real data that the model has not seen, and its interval beside that of `joint_risk`.

Run `python -m benchmarks.real_data.area_risk`, with the folder `backtest` beside MAXID_DATA.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import maxid_jax as mx
from maxid_jax.risk.study_area import cell_weights

SHARES, PERIODS = [0.05, 0.25, 0.5], np.array([10, 100])

if __name__ == "__main__":
    warnings.simplefilter("ignore", mx.MaxidWarning)
    pd.set_option("display.width", 200, "display.max_columns", 20)
    folder = Path(os.environ["MAXID_DATA"]).parent / "backtest"
    heat, sites = pd.read_csv(folder / "aus_heat.csv.gz"), mx.read_sites(folder / "aus_heat_sites.csv")
    heat, weights = heat[list(sites.labels)], cell_weights(None, sites)
    seen, unseen = (mx.rank_transform(part) for part in (heat[: len(heat) // 3], heat[len(heat) // 3 :]))
    fit = mx.fit("gaussian_maxid", seen, sites, censor=0.9, lags="auto")
    observed = [((unseen > u) @ weights >= share).mean() for u in (0.95, 0.99) for share in SHARES]
    print(mx.area_risk(fit, u=[0.95, 0.99], share=SHARES).assign(observed=observed).drop(columns="return_period"))
    levels = mx.area_return_level(fit.model, sites, PERIODS, loss=lambda u: (u > 0.95) @ weights)
    print(levels.assign(observed=np.quantile((unseen > 0.95) @ weights, 1 - 1 / PERIODS)))
    print(mx.area_risk(fit, u=0.99), mx.joint_risk(fit, sites, 0.99, draws=64), sep="\n")
