"""Have Europe's heat waves grown wider? `python -m benchmarks.real_data.europe_heat FOLDER`.

The folder holds `europe_heat.csv.gz` and `europe_heat_sites.csv`: the yearly maximum temperatures at 44 stations from
1918 to 2018 (ECA&D), as prepared by Zhong, Huser and Opitz. The model is theirs.
"""

import sys
from pathlib import Path

import pandas as pd

import maxid_jax as mx

CHANGING = {"range_covariates": {"altitude": 0, "time": 1968}}
MARGINS = [
    {"loc": "~ site + time", "scale": "~ site"},
    {"loc": "~ site + site:time", "scale": "~ site + time"},
]

if __name__ == "__main__":
    maxima = pd.read_csv(Path(sys.argv[1], "europe_heat.csv.gz"), index_col=0)
    sites = mx.read_sites(Path(sys.argv[1], "europe_heat_sites.csv"))
    for formulas in MARGINS:
        margins = mx.fit_margins(maxima, sites, **formulas)
        fit = mx.fit("magnitude_dependent", maxima, sites, margins=margins, correlation=CHANGING)
        print(formulas, fit, mx.change_test(fit), sep="\n", end="\n\n", flush=True)
