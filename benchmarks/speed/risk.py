"""Joint risks with their intervals, and probability ratios, each with its defaults."""

import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import maxid_jax as mx
from benchmarks.harness import Case, Gusts


def yearly_maxima(side: int, years: int, trend: float) -> tuple[pd.DataFrame, mx.Sites]:
    """On a square grid, from a model between the families, so that a selection has several members."""
    xy = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
    sites, index = mx.Sites.from_xy(xy, names=[f"s{n}" for n in range(len(xy))]), np.arange(2021 - years, 2021)
    u = np.asarray(mx.simulate(jax.random.key(0), mx.make_model("student_copula", df=15), sites, years))
    return pd.DataFrame(30 + trend * (index[:, None] - 2020) - 2 * np.log(-np.log(u)), index, sites.names), sites


def cases(gusts: Gusts) -> Iterator[Case]:
    warnings.simplefilter("ignore", mx.MaxidWarning)
    if (folder := gusts.folder.parent / "peers").exists():
        rain, places = (pd.read_csv(folder / f"swiss_rain{name}.csv", index_col=0) for name in ("", "_sites"))
        sites = mx.Sites.from_xy(places[["x", "y"]].to_numpy(), names=list(rain.columns))
        swiss = mx.select(rain, sites, margins=mx.fit_margins(rain), progress=False)
        title = f"joint_risk, 20 of 79 Swiss sites above 80 mm ({len(swiss.members)} members)"
        yield Case(title, lambda: mx.joint_risk(swiss, level=80, at_least=20, progress=False), 10)
    else:
        print("The Swiss rain needs the folder peers beside the gusts.", file=sys.stderr)

    heat, sites = yearly_maxima(7, 100, 0.02)
    choice = mx.select(heat, sites, margins=mx.fit_margins(heat, sites, loc="~ time"), progress=False)
    title = f"probability_ratio, 25 of 49 sites ({len(choice.members)} members)"
    yield Case(
        title, lambda: mx.probability_ratio(choice, level=35, times=(1950, 2020), at_least=25, progress=False), 20
    )

    maxima, sites = yearly_maxima(32, 50, 0.0)
    fit = mx.fit("general", maxima, sites, margins=mx.fit_margins(maxima), cutoff=0.07)
    title = "joint_risk of a general fit, half of 1,024 sites above three levels"
    yield Case(title, lambda: mx.joint_risk(fit, level=[35, 38, 41], at_least="half", progress=False), repeats=1)
