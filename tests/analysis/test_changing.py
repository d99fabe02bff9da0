"""`analyse` with a covariate, on Gumbel maxima whose location and range follow it in a known way."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import maxid_jax as mx
from tests.workflows import records

pytestmark = [pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning"), pytest.mark.slow]
WARMING = pd.DataFrame({"warming": np.linspace(0, 1, 300)}, pd.Index(range(1721, 2021), name="year"))
QUICK = {"models": "gaussian_copula", "censor": 0, "unit": "°C", "progress": False}


def correlation(warming, slope):
    return np.exp(-records.sites().distances() / (100 * np.exp(slope * warming)))


def heat(slope):
    rng = np.random.default_rng(0)
    z = np.array([rng.multivariate_normal(np.zeros(6), correlation(one, slope)) for one in WARMING["warming"]])
    return pd.DataFrame(30 + 2 * WARMING.to_numpy() - 1.5 * np.log(-special.log_ndtr(z)), WARMING.index, records.NAMES)


def all_above(level, warming, slope):
    z = stats.norm.ppf(stats.gumbel_r.cdf(level, 30 + 2 * warming, 1.5))
    return stats.multivariate_normal.cdf(np.full(6, -z), cov=correlation(warming, slope), abseps=1e-7)


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_the_dependence_follows_the_covariate_only_if_it_changes(slope, tmp_path):
    asked = {"time_covariates": WARMING, "compare_times": (1721, 2020), "level": 32, "at_least": "all"}
    analysis = mx.analyse(heat(slope), records.sites(), **asked, **QUICK)
    assert analysis.choice.model.changes_in_time == bool(slope)
    analysis.save(tmp_path / "analysis.json")
    page = mx.load(tmp_path / "analysis.json").report(tmp_path, progress=False).read_text(encoding="utf-8")
    assert "times as high in 2020 as in 1721" in page.partition("</p>")[0]
    assert ("grows with warming" in page) == bool(slope)
    ratio = pd.read_csv(tmp_path / "tables" / "level-ratios.csv").iloc[0]
    assert ratio["lower"] < all_above(32, 1, slope) / all_above(32, 0, slope) < ratio["upper"]
    assert (ratio["dependence_ratio_lower"] > 1) == bool(slope)
    risk = pd.read_csv(tmp_path / "tables" / "risk.csv").iloc[0]
    assert risk["lower"] < all_above(32, 1, slope) < risk["upper"]
