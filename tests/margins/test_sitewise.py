import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.stats import chi2, genextreme, norm

import maxid_jax as mx
from tests.margins.draws import gev_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def table():
    table = gev_table()
    table.iloc[3:9, 1] = np.nan
    return table


@pytest.fixture(scope="module")
def margins(table):
    return mx.fit_margins(table)


def loglik(x, loc, scale, shape):
    return genextreme.logpdf(x, -shape, loc, scale).sum()


def test_estimates_and_errors_agree_with_scipy(table, margins):
    for site, column in table.items():
        x, found = column.dropna().to_numpy(), margins.params.loc[site].to_numpy()
        c, loc, scale = genextreme.fit(x, 0, loc=x.mean(), scale=x.std())
        np.testing.assert_allclose(found, [loc, scale, -c], atol=2e-4)
        assert margins.status.loglik[site] == pytest.approx(loglik(x, *found))
        assert loglik(x, *found) >= loglik(x, loc, scale, -c)
        steps, signs = 1e-4 * np.eye(3), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        hessian = [
            [sum(i * j * loglik(x, *(found + i * a + j * b)) for i, j in signs) / 4e-8 for a in steps] for b in steps
        ]
        np.testing.assert_allclose(margins.stderr.loc[site], np.sqrt(np.diag(-np.linalg.inv(hessian))), rtol=1e-4)
    assert margins.converged
    assert margins.status.n.tolist() == [60, 54, 60]


@given(st.integers(-8, 8), st.floats(-1e4, 1e4), st.integers(0, 1000), st.floats(-0.2, 1.2))
def test_the_fit_does_not_depend_on_the_unit(power, offset, seed, shape):
    x = gev_table(150, shape=round(shape, 6), seed=seed).to_numpy()
    other = (x + offset) * 10.0**power
    np.testing.assert_allclose(mx.fit_margins(other).to_uniform(other), mx.fit_margins(x).to_uniform(x), atol=1e-6)


def test_transforms_match_by_name_and_keep_gaps(table, margins):
    u = margins.to_uniform(table[["c", "b"]])
    loc, scale, shape = margins.params.loc["b"]
    np.testing.assert_allclose(u["b"], genextreme.cdf(table["b"], -shape, loc, scale), rtol=1e-12)
    pd.testing.assert_frame_equal(margins.from_uniform(u), table[["c", "b"]], rtol=1e-10)
    pd.testing.assert_series_equal(margins.to_uniform(table["b"]), u["b"])
    assert margins.to_uniform(table.loc[1950, ["c", "b"]]).tolist() == u.loc[1950].tolist()
    np.testing.assert_array_equal(margins.to_uniform(table.to_numpy())[:, [2, 1]], u)
    np.testing.assert_array_equal(margins.to_uniform(np.ma.masked_invalid(table.to_numpy()))[:, [2, 1]], u)
    np.testing.assert_allclose(margins.from_uniform(0.99), margins.return_level(100).level)


def test_sites_name_the_columns_of_an_array(table):
    margins = mx.fit_margins(table.to_numpy(), mx.Sites.from_xy([0, 1, 2], names="xyz"))
    assert margins.params.index.tolist() == ["x", "y", "z"]


@pytest.mark.parametrize("value", [-100.0, 1e30])
def test_zero_and_one_are_never_silent(table, margins, value):
    odd = table.copy()
    odd.loc[1960, "c"] = value
    with pytest.raises(mx.InputError, match="site 'c', row 1960"):
        margins.to_uniform(odd)
    with pytest.warns(mx.MaxidWarning, match="missing"):
        assert np.isnan(margins.to_uniform(odd, outside="missing").loc[1960, "c"])
    with pytest.warns(mx.MaxidWarning, match="clipped"):
        assert 0 < margins.to_uniform(odd, outside="clip").loc[1960, "c"] < 1


def test_return_levels_follow_the_delta_method(margins):
    row = margins.return_level([10, 50], ["b"], blocks_per_year=6, confidence=0.9).iloc[1]

    def level(p):
        return genextreme.ppf(0.98 ** (1 / 6), -p[2], p[0], np.exp(p[1]))

    gradient = optimize.approx_fprime(margins.estimates[1], level)
    error = np.sqrt(gradient @ margins.covariances[1] @ gradient)
    assert (row.site, row.period) == ("b", 50)
    assert [row.level, row.stderr] == pytest.approx([level(margins.estimates[1]), error], rel=1e-5)
    assert row.upper - row.level == pytest.approx(norm.ppf(0.95) * error, rel=1e-5)


def test_profile_intervals_end_where_the_profile_has_dropped(table, margins):
    x, row = table["b"].dropna().to_numpy(), margins.profile_return_level(table, [2, 100]).iloc[3]
    for end in (row.lower, row.upper):

        def loss(p, end=end):
            return -loglik(x, p[0], (end - p[0]) / genextreme.ppf(0.99, -p[1]), p[1])

        best = optimize.minimize(loss, [25, 0.1], method="Nelder-Mead", options={"fatol": 1e-7})
        assert 2 * (margins.status.loglik["b"] + best.fun) == pytest.approx(chi2.ppf(0.95, 1), abs=1e-3)
    assert row.lower < row.level < row.upper


def test_an_open_ended_profile_is_named():
    x = gev_table(9, names="abcdefghijkl", shape=0.3)
    with pytest.warns(mx.MaxidWarning) as caught:
        levels = mx.fit_margins(x).profile_return_level(x, 100)
    assert levels.upper.isna().any()
    assert "does not fix an end" in str(caught[-1].message)


def test_a_shape_below_minus_one_is_named_and_still_transforms():
    table = gev_table(300).assign(b=gev_table(300, shape=-1.3)["b"])
    with pytest.warns(mx.MaxidWarning, match="site 'b' no maximum.*falls to -1"):
        margins = mx.fit_margins(table)
    assert not margins.converged
    assert margins.status.converged.tolist() == [True, False, True]
    assert margins.stderr.loc["b"].isna().all()
    assert margins.params["shape"]["b"] == pytest.approx(-1.3, abs=0.25)
    assert margins.to_uniform(table)["b"].between(1e-4, 1 - 1e-4).all()
    assert "site 'b'" in repr(margins)
    assert "no maximum" in margins._repr_html_()
    with pytest.warns(mx.MaxidWarning, match="site 'b'"):
        margins.return_level(10)
    assert np.isfinite(margins.return_level(10, "a").upper).all()
    with pytest.raises(mx.InputError, match="site 'b'"):
        margins.influence(table)


def test_converged_means_a_local_maximum_with_eight_rounded_values():
    x = gev_table(8, names=range(150), shape=0.0).to_numpy().round()
    with pytest.warns(mx.MaxidWarning):
        margins = mx.fit_margins(x)
    status, nudges = margins.status, 1e-3 * np.random.default_rng(0).normal(size=(3, 200, 1))
    assert 0.6 < status.converged.mean() < 0.95
    assert status.note[~status.converged].str.contains("no maximum").all()
    for site in np.flatnonzero(status.converged):
        loc, scale, shape = margins.params.iloc[site].to_numpy()[:, None, None] + nudges
        assert genextreme.logpdf(x[:, site], -shape, loc, scale).sum(axis=1).max() < status.loglik.iloc[site]
    u = margins.to_uniform(x)
    assert ((u > 1e-3) & (u < 1 - 1e-3)).all()


def test_two_thousand_sites_have_calibrated_errors():
    margins = mx.fit_margins(np.random.default_rng(0).gumbel(size=(200, 2000)))
    assert margins.converged
    np.testing.assert_allclose(margins.params.std(), margins.stderr.mean(), rtol=0.07)
    assert len(repr(margins).splitlines()) < 50


def test_results_are_immutable(margins):
    with pytest.raises(dataclasses.FrozenInstanceError):
        margins.names = None
    with pytest.raises(ValueError, match="read-only"):
        margins.estimates[0, 0] = 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(b=np.nan), "'b' is empty"),
        (lambda t: t.assign(c=4.0), "'c' is constant"),
        (lambda t: t[:4], "Too few replicates"),
        (lambda t: t.assign(a=t.a[:3]), "Too few replicates at site 'a'"),
        (lambda t: t.assign(a=np.inf), "'a' has an infinite value"),
        (lambda t: t.assign(a="calm"), "'a' does not hold numbers"),
        (lambda t: t.set_axis(list("aab"), axis=1), "more than one column named a"),
    ],
)
def test_bad_maxima_are_refused(table, spoil, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_margins(spoil(table))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: m.to_uniform(t.rename(columns={"a": "z"})), "No site matches.* z"),
        (lambda m, t: m.to_uniform(t.to_numpy()[:, :2]), "2 columns but there are 3 sites"),
        (lambda m, t: m.to_uniform(t, outside="drop"), "Unknown choice"),
        (lambda m, t: m.from_uniform(t), "strictly between 0 and 1.*site 'a', row 1950"),
        (lambda m, t: m.refit(t[["a", "b"]]), "lack site c"),
        (lambda m, t: m.return_level(1), "above 1"),
        (lambda m, t: m.return_level(10, confidence=95), "confidence"),
        (lambda m, t: m.return_level(10, times=[2050]), "constant in time"),
        (lambda m, t: m.profile_return_level(t + 1, 10), "these same maxima"),
    ],
)
def test_bad_calls_are_refused(table, margins, call, message):
    with pytest.raises(mx.InputError, match=message):
        call(margins, table)
