"""The paper's application, against an independent implementation."""

import pandas as pd
import pytest

import maxid_jax as mx
from tests.cases import REFERENCE

PAPERS_DAILY_RANKING = [
    "student_maxid",
    "student_copula",
    "general",
    "parsimonious",
    "gaussian_maxid",
    "gaussian_copula",
    "extremal_t",
    "schlather",
    "padoan",
]


@pytest.mark.parametrize("block", ["daily", "weekly", "monthly", "yearly"])
def test_reference_fits_from_default_starts(knmi, block):
    u, sites = pd.read_csv(knmi / f"uniform_{block}.csv"), mx.read_sites(knmi / "stations.csv")
    fits = []
    for row in pd.read_csv(REFERENCE / "gust_fits.csv").query("block == @block").itertuples():
        fits.append(fit := mx.fit(row.model, u, sites, cutoff=100))
        assert fit.converged
        assert fit.loglik == pytest.approx(row.loglik, abs=0.05 + 1e-6 * abs(row.loglik))
        assert fit.trace == pytest.approx(row.trace, rel=0.03)
        assert (fit.n_pairs, round(fit.repeats, 3)) == (161, 10.733)
    if block == "daily":
        assert fits[0].n_terms == 262_212
        assert mx.compare(fits)["model"].tolist() == PAPERS_DAILY_RANKING
