import json

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
from maxid_jax.selection.frequencies import record_counts
from tests.cases import scattered_sites

SITES, MODEL, ROWS = scattered_sites(8), mx.make_model("gaussian_copula", range=2.0), 1999


def uniform():
    return pd.DataFrame(np.asarray(mx.simulate(jax.random.key(0), MODEL, SITES, ROWS)), columns=SITES.names)


def fitted(values, **options):
    return mx.fit("gaussian_copula", values, SITES, margins=mx.fit_margins(values, **options), censor=0.7)


@pytest.mark.parametrize("sign", [1, -1], ids=["maxima", "minima"])
def test_with_no_complete_row_the_counts_are_of_the_sites_that_are_present(sign):
    values = sign * np.round(20 - 3 * np.log(-np.log(uniform())))
    values.iloc[:1000, :1] = values.iloc[1000:, 1:4] = np.nan
    fit = fitted(values, minima=sign < 0)
    counts = record_counts(fit, SITES, 4, level=[sign * 27, sign * 99, 0]).iloc
    assert counts[0]["observed"] == ((sign * values > 27).sum(axis=1) >= 4).sum()
    early, late = (
        mx.exceedance_probability(fit, SITES.select(places), level=sign * 27, at_least=4, tolerance=0.005)
        for places in (range(1, 8), [0, 4, 5, 6, 7])
    )
    assert counts[0]["expected"] == pytest.approx(1000 * early + 999 * late, rel=0.03)
    assert counts[0]["lower"] < counts[0]["observed"] < counts[0]["upper"]
    assert counts[1]["expected"] < 1e-3 and counts[2]["expected"] == counts[2]["observed"] == ROWS
    assert mx.validate(fit).margins_passed


def test_ranks_are_counted_as_far_as_they_reach():
    fit = mx.fit("gaussian_copula", uniform(), SITES, censor=0.7)
    counts = record_counts(fit, SITES, 3, u=[0.9, 0.9999])
    assert counts["observed"][0] == ((uniform().rank() > 1800).sum(axis=1) >= 3).sum()
    chance = mx.exceedance_probability(fit, u=0.9, at_least=3, tolerance=0.005)
    assert counts["expected"][0] == pytest.approx(ROWS * chance, rel=0.03) and counts.iloc[1, 1:].isna().all()
    with pytest.raises(mx.InputError, match="need its margins"):
        record_counts(fit, SITES, 3, level=30)


def test_wrong_margins_fail_on_the_datas_scale_and_a_selection_warns():
    values = 20 - 3 * np.log(-np.log(uniform()))
    margins, values = mx.fit_margins(values), values.where(values < 32, 32 + 2 * (values - 32))
    with pytest.warns(mx.MaxidWarning, match="The margins may be wrong"):
        choice = mx.select(values, SITES, margins=margins, models="gaussian_copula", censor=0, progress=False)
    again = mx.Validation.from_dict(json.loads(json.dumps(choice.check.to_dict(), allow_nan=False)))
    assert not again.margins_passed and "in the data's unit, it fails" in again.verdict
    assert again.passed and again.on_data_scale.query("observed > upper")["u"].min() > 0.98
