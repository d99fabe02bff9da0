"""Held-out years above the 10-year level of each kind of margins, on daily rain in Colorado.

Run `python -m benchmarks.real_data.margins colorado_rain.csv.gz`. Each third of the years is fitted in turn, and the
other two thirds are counted; then two thirds are fitted, and one counted.
"""

import sys
import warnings

import numpy as np

import maxid_jax as mx

MONTHS = "4-10"
KINDS = {
    "threshold": mx.fit_threshold_margins,
    "multi-scale": lambda days: mx.fit_multiscale_margins(days, months=MONTHS).for_block("yearly"),
    "GEV": lambda days: mx.fit_margins(mx.block_maxima(days, "yearly", months=MONTHS)),
    "penalised GEV": lambda days: mx.fit_margins(mx.block_maxima(days, "yearly", months=MONTHS), penalty=True),
}


def main(path: str) -> None:
    warnings.simplefilter("ignore", mx.MaxidWarning)
    rain = mx.read_table(path)
    maxima = mx.block_maxima(rain, "yearly", months=MONTHS)
    for on_a_third in (True, False):
        for name, fit in KINDS.items():
            above, years = [], 0
            for third in range(3):
                fitted = ((rain.index.year % 3 == third) == on_a_third, (maxima.index.year % 3 == third) == on_a_third)
                held_out = maxima[~fitted[1]]
                above += (held_out > fit(rain[fitted[0]]).return_level(10)["level"].to_numpy()).sum(axis=1).tolist()
                years += held_out.count().sum()
            # Sites share their storms, so the spread is that between years.
            spread = np.std(above) * np.sqrt(len(above) * (1 + on_a_third))
            found = f"{sum(above)} ± {spread:.0f} for {years / 10:.0f} expected"
            print(f"{name}, fitted to {20 - 10 * on_a_third} years: {found}")


if __name__ == "__main__":
    main(sys.argv[1])
