import numpy as np
import pandas as pd
import pytest
from scipy.stats import genextreme

import maxid_jax as mx
from tests.margins.draws import gev_table, some_sites, surface_table, true_surface

pytestmark = pytest.mark.filterwarnings("error")
SITES = some_sites()
TABLE = surface_table(SITES)
TABLE.iloc[5:20, 2] = np.nan
WARMING = pd.Series(np.linspace(0, 1, 150) ** 2, index=np.arange(1951, 2101), name="warming")


@pytest.fixture(scope="module")
def margins():
    return mx.fit_margins(TABLE, SITES, loc="~ lon + lat + time", scale="~ alt")


def test_the_estimate_maximises_the_likelihood(margins):
    def loglik(b):
        loc = b[0] + SITES.lonlat @ b[1:3] + b[3] * TABLE.index.to_numpy()[:, None]
        return np.nansum(genextreme.logpdf(TABLE, -b[6], loc, np.exp(b[4] + b[5] * SITES.covariates["alt"])))

    assert margins.converged
    assert margins.coefficient_names[3:6] == ("loc[time]", "log_scale[Intercept]", "log_scale[alt]")
    assert margins.loglik == pytest.approx(loglik(margins.coefficients))
    for step in 1e-3 * np.linalg.cholesky(margins.covariance).T:
        assert max(loglik(margins.coefficients + step), loglik(margins.coefficients - step)) < margins.loglik


def test_a_term_for_each_site_gives_the_sitewise_fit():
    table = gev_table()
    pooled = mx.fit_margins(table, loc="~ site", scale="~ site", shape="~ site")
    pd.testing.assert_frame_equal(pooled.params, mx.fit_margins(table).params, atol=1e-6)


def test_no_shape_term_gives_the_gumbel_law():
    from scipy.stats import gumbel_r

    x = gev_table(shape=0.0)["a"].to_numpy()
    np.testing.assert_allclose(mx.fit_margins(x, shape="~ 0").params.iloc[0], [*gumbel_r.fit(x), 0], rtol=1e-6)


def test_intervals_cover_at_a_new_site_and_time_although_sites_are_dependent(margins):
    new = mx.Sites.from_lonlat([5.0], [52.5], ["new"], covariates={"alt": [300.0]})
    loc, scale, shape = true_surface(new, [2040])
    truth = genextreme.ppf(0.95, -shape, loc, scale).item()
    fits = [margins.refit(surface_table(SITES, seed=seed)) for seed in range(100)]
    levels = pd.concat([fit.return_level(20, new, times=2040) for fit in fits])
    assert ((levels.lower < truth) & (truth < levels.upper)).mean() > 0.87
    errors = np.mean([fit.summary().stderr for fit in fits], axis=0)
    np.testing.assert_allclose(errors, np.std([fit.coefficients for fit in fits], axis=0), rtol=0.2)


def test_transforms_follow_the_rows_times_and_the_columns_names(margins):
    u = margins.to_uniform(TABLE)
    loc, scale, shape = margins.params.loc[("s4", 1990)]
    assert u.loc[1990, "s4"] == pytest.approx(genextreme.cdf(TABLE.loc[1990, "s4"], -shape, loc, scale))
    part = TABLE.iloc[::-3, [7, 2]]
    pd.testing.assert_frame_equal(margins.to_uniform(part), u.iloc[::-3, [7, 2]])
    np.testing.assert_allclose(margins.from_uniform(u.to_numpy()), TABLE)
    dated = TABLE.set_axis(pd.to_datetime(TABLE.index.astype(str)))
    np.testing.assert_allclose(margins.to_uniform(dated), u)
    assert margins.predict("s0", times="2020-07-02").index[0] == ("s0", 2020.5)


def test_knots_centres_and_categories_stay_those_of_the_fit():
    margins = mx.fit_margins(TABLE, SITES, loc="~ poly(lon, 2) + scale(lat) + ground + bs(time, df=4)")
    alone = margins.predict(SITES.select(["s5"]), times=[1977])
    pd.testing.assert_frame_equal(alone, margins.predict().loc[[("s5", 1977)]])
    with pytest.raises(mx.InputError, match="categories"):
        margins.predict(mx.Sites.from_lonlat([5], [52], covariates={"ground": ["marsh"]}))
    with pytest.raises(mx.InputError, match="Cannot evaluate"):
        margins.predict(times=[2100])


def test_time_covariates_are_looked_up_by_time():
    margins = mx.fit_margins(TABLE, SITES, loc="~ lon + warming", time_covariates=WARMING)
    in_order = {"warming": WARMING[TABLE.index].to_numpy()}
    same = mx.fit_margins(TABLE.to_numpy(), SITES, loc="~ lon + warming", time_covariates=in_order)
    np.testing.assert_allclose(same.coefficients, margins.coefficients)
    levels = margins.return_level(50, "s0", time_covariates={"warming": [0.0, 2.0]}).level
    assert levels[1] - levels[0] == pytest.approx(2 * margins.summary().estimate["loc[warming]"])
    assert margins.return_level(50, "s0", times=2100, time_covariates=WARMING).level[0] == pytest.approx(levels.mean())
    pd.testing.assert_frame_equal(margins.to_uniform(TABLE[::-2]), margins.to_uniform(TABLE)[::-2])
    with pytest.raises(mx.InputError, match="Give time_covariates"):
        margins.return_level(50, times=2100)


def test_trouble_is_named():
    with pytest.warns(mx.MaxidWarning, match="did not converge.*falls to -1"):
        margins = mx.fit_margins(gev_table(200, shape=-1.4), loc="~ site")
    assert not margins.converged
    assert margins.summary().stderr.isna().all()
    assert "NOT converged" in repr(margins)
    with pytest.warns(mx.MaxidWarning, match="rests on one replicate"):
        mx.fit_margins(TABLE, SITES, loc="~ lon + I(time == 1970)")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ altt", "Did you mean 'alt'"),
        ("~ lon +", "Cannot read"),
        ("z ~ lon", "one right-hand side"),
        ("~ lon | lat", "one right-hand side"),
        ("~ lon + I(2 * lon)", r"I\(2 \* lon\) of loc cannot be estimated"),
        ("~ I(time - time.mean())", "cannot contain"),
        ("~ print(lon)", "cannot contain"),
        ("~ log(lon - 5)", "not finite at site"),
        ("~ 0", "at least one term"),
        (3.0, "must be a formula"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_margins(TABLE, SITES, loc=formula)


def test_missing_covariates_and_times_are_refused(margins):
    with pytest.raises(mx.InputError, match="need alt"):
        margins.return_level(10, mx.Sites.from_lonlat([5], [52]))
    with pytest.raises(mx.InputError, match="'alt' is missing at site new"):
        margins.return_level(10, mx.Sites.from_lonlat([5], [52], ["new"], covariates={"alt": [np.nan]}))
    with pytest.raises(mx.InputError, match="rows have no times"):
        margins.to_uniform(TABLE.to_numpy()[:10])
    with pytest.raises(mx.InputError, match="not on the fit's axis"):
        margins.return_level(10, times=[30])
