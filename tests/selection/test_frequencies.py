import json

import jax
import numpy as np
import pandas as pd
import pytest

import maxid_jax as mx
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
    check = mx.validate(fit, levels=[0.9])
    counts, levels = check.on_data_scale.set_index("share").loc[0.5], sign * (sign * values).quantile(0.9)
    assert counts["observed"] == ((sign * values > sign * levels).sum(axis=1) >= values.count(axis=1) / 2).sum()
    early, late = (
        mx.exceedance_probability(fit, some, level=levels[list(some.names)].to_dict(), at_least=count, tolerance=0.005)
        for some, count in ((SITES.select(range(1, 8)), 4), (SITES.select([0, 4, 5, 6, 7]), 3))
    )
    assert counts["expected"] == pytest.approx(1000 * early + 999 * late, rel=0.03) and check.margins_passed


def test_wrong_margins_fail_on_the_datas_scale_and_a_selection_warns():
    values = 20 - 3 * np.log(-np.log(uniform()))
    margins, values = mx.fit_margins(values), values.where(values < 32, 32 + 2 * (values - 32))
    with pytest.warns(mx.MaxidWarning, match="The margins may be wrong"):
        choice = mx.select(values, SITES, margins=margins, models="gaussian_copula", censor=0, progress=False)
    again = mx.Validation.from_dict(json.loads(json.dumps(choice.check.to_dict(), allow_nan=False)))
    assert not again.margins_passed and "in the data's unit, it fails" in again.verdict
    assert again.passed and again.on_data_scale.query("observed > upper")["u"].min() > 0.98
