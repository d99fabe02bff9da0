import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import maxid_jax as mx
from maxid_jax.margins.law import Law
from maxid_jax.margins.piles.detection import pile_levels
from maxid_jax.margins.threshold.choice import stability_table
from maxid_jax.margins.threshold.pareto import GeneralisedPareto
from tests.margins.draws import clustered_days

pytestmark = pytest.mark.filterwarnings("error")
DAYS = clustered_days(20)
RAIN = (DAYS - 13).clip(lower=0)
SEASON = "np.cos(2 * np.pi * time)"


@pytest.fixture(scope="module")
def margins():
    return mx.fit_threshold_margins(RAIN)


@given(st.floats(-5, 1), st.floats(-2, 2), st.sampled_from([-0.3, 0.0, 1e-9, 0.2, 0.9]))
def test_the_law_agrees_with_scipy_and_with_differences(logit, log_scale, shape):
    law, params, x = GeneralisedPareto(), np.array([logit, log_scale, shape]), np.exp(log_scale) * np.array([0, 0.3, 2])
    rate, peer = 1 / (1 + np.exp(-logit)), stats.genpareto(shape, 0, np.exp(log_scale))
    y = law.reduced(x, params)
    np.testing.assert_allclose(-np.expm1(-np.exp(-y)), rate * peer.sf(x))
    np.testing.assert_allclose(law.log_density(x, params), np.log(rate) + peer.logpdf(x), atol=1e-12)
    np.testing.assert_allclose(law.unreduced(y, params), x, atol=1e-12)
    np.testing.assert_allclose(law.unreduced_gradient(y, params), Law.unreduced_gradient(law, y, params), 1e-5, 1e-6)
    for name in ("derivatives", "reduced_derivatives"):
        for exact, rough in zip(getattr(law, name)(x, params), getattr(Law, name)(law, x, params), strict=True):
            np.testing.assert_allclose(exact, rough, rtol=1e-4, atol=1e-5)


def test_estimates_agree_with_scipy(margins):
    for site, x in RAIN.items():
        threshold = x.quantile(0.95)
        shape, _, scale = stats.genpareto.fit(x[x > threshold] - threshold, floc=0)
        found = margins.params.loc[site]
        np.testing.assert_allclose(found[:4], [threshold, (x > threshold).mean(), scale, shape], rtol=1e-4, atol=1e-4)
        assert found.extremal_index == pytest.approx(0.5, abs=0.1)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_estimates_agree_with_evd(tmp_path):
    np.savetxt(tmp_path / "x.txt", RAIN["s0"])
    script = 'x <- scan("x.txt"); cat(evd::fpot(x, 10, control=list(reltol=1e-14))$estimate, evd::exi(x, 10, r=0))'
    done = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    if "no package" in done.stderr:
        pytest.skip("R lacks evd")
    found = mx.fit_threshold_margins(RAIN["s0"].to_numpy(), threshold=10).params.iloc[0]
    np.testing.assert_allclose(found[["scale", "shape", "extremal_index"]], np.float64(done.stdout.split()), 1e-5, 1e-5)


def test_transforms_are_pareto_above_and_empirical_below(margins):
    u, x, fitted = margins.to_uniform(RAIN), RAIN["s0"], margins.params.loc["s0"]
    over = x > fitted.threshold
    tail = fitted.rate * stats.genpareto.sf(x[over], fitted["shape"], fitted.threshold, fitted.scale)
    np.testing.assert_allclose(1 - u["s0"][over], tail, rtol=1e-8)
    np.testing.assert_allclose(u["s0"][~over], x.rank(method="max", pct=True)[~over], atol=2e-3)
    np.testing.assert_array_equal(u <= pile_levels(u), RAIN <= margins.thresholds)  # noqa: SIM300
    back = margins.from_uniform(u)
    np.testing.assert_allclose(back, RAIN, atol=1e-8)
    np.testing.assert_array_equal(back == 0, RAIN == 0)
    np.testing.assert_allclose(
        margins.refit(back.to_numpy()).return_level(10).level, margins.return_level(10).level, 0.01
    )


def test_influence_predicts_the_effect_of_dropping_a_day():
    margins, row = mx.fit_threshold_margins(RAIN, threshold=10), np.flatnonzero(RAIN["s0"] > 14)[0]
    change = margins.coefficients - margins.refit(RAIN.drop(RAIN.index[row])).coefficients
    np.testing.assert_allclose(margins.influence(RAIN)[row], change, rtol=0.05, atol=1e-6)


def test_levels_in_years_allow_for_clusters_and_cover():
    levels = mx.fit_threshold_margins(clustered_days(20, sites=150, seed=1)).return_level(10)
    truth = stats.genextreme.ppf(0.9 ** (1 / (1 + 364.25 * 0.5)), -0.1, 10, 4)
    assert levels.level.median() == pytest.approx(truth, rel=0.06)
    assert 0.9 <= ((levels.lower < truth) & (truth < levels.upper)).mean() < 0.995


def test_a_year_counts_the_rows_of_its_season():
    winters = RAIN[RAIN.index.month.isin([11, 12, 1])]
    for rows in (winters, winters[winters.index.year % 3 == 0], pd.concat([winters, winters])):
        assert mx.fit_threshold_margins(rows, shape=0.1).blocks_per_year == 92
    assert (
        mx.fit_threshold_margins(
            pd.concat([winters, winters[::-1].set_axis(winters.index)], keys=["a", "b"], names=["member", "date"])
        ).blocks_per_year
        == 92
    )
    with pytest.warns(mx.MaxidWarning, match="no dates"):
        mx.fit_threshold_margins(RAIN.to_numpy()).return_level(10)


def test_seasons_are_not_clusters_and_a_year_has_all_of_them(tmp_path):
    season = np.cos(2 * np.pi * (DAYS.index.day_of_year.to_numpy() - 1) / 365.25)
    rate, scale = 1 / (1 + np.exp(3 - 1.5 * season)), np.exp(1 + 0.4 * season)
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.exponential(scale, (4, len(DAYS))).T + 5, DAYS.index).where(
        rng.uniform(size=(len(DAYS), 4)) < rate[:, None], 0.0
    )
    mx.fit_threshold_margins(x, threshold=5, scale=f"~ {SEASON}").save(tmp_path / "margins.json")
    margins = mx.load(tmp_path / "margins.json")
    assert (margins.extremal_index > 0.85).all()
    truth = 5 + optimize.brentq(lambda z: np.log1p(-rate * np.exp(-z / scale))[:365].sum() - np.log(0.9), 1, 99)
    levels = margins.return_level(10, times=[2010, 2050])
    assert ((levels.lower < truth) & (truth < levels.upper)).all()
    np.testing.assert_allclose(levels.level, truth, rtol=0.08)
    # The delta method, against differences of the whole calculation.
    axes = np.linalg.cholesky(margins.covariance).T * 1e-4
    moved = [margins.with_coefficients(margins.coefficients + axis, margins.covariance) for axis in axes]
    slopes = [(one.return_level(10, "0", times=2010).level[0] - levels.level[0]) / 1e-4 for one in moved]
    assert levels.stderr[0] == pytest.approx(np.linalg.norm(slopes), rel=0.03)


def test_formulas_by_site_give_the_fit_by_site(margins):
    by_formula = mx.fit_threshold_margins(RAIN, scale="~ site", shape="~ site")
    np.testing.assert_allclose(by_formula.params, margins.params, rtol=1e-5)
    np.testing.assert_allclose(by_formula.return_level(50).level, margins.return_level(50).level, rtol=1e-5)
    np.testing.assert_allclose(by_formula.refit(RAIN.iloc[:, ::-1]).params, margins.params, rtol=1e-5)


def test_minima_mirror_maxima_and_save(margins, tmp_path):
    mx.fit_threshold_margins(-RAIN, quantile=0.05, minima=True).save(tmp_path / "margins.json")
    low = mx.load(tmp_path / "margins.json")
    np.testing.assert_allclose(low.to_uniform(-RAIN), margins.to_uniform(RAIN))
    np.testing.assert_allclose(low.thresholds, -margins.thresholds)
    cold, hot = low.return_level(20), margins.return_level(20)
    np.testing.assert_allclose(cold[["level", "lower", "upper"]], -hot[["level", "upper", "lower"]])


def test_a_quantile_of_rounded_values_lies_between_steps():
    rounded, exact = mx.fit_threshold_margins(DAYS.round()), mx.fit_threshold_margins(DAYS)
    assert (rounded.thresholds % 1 == 0.5).all()
    np.testing.assert_allclose(rounded.return_level(10).level, exact.return_level(10).level, rtol=0.03)
    with pytest.warns(mx.MaxidWarning, match="halfway"):
        mx.fit_threshold_margins(DAYS.round(), threshold=24)


def test_a_level_below_the_threshold_is_empirical():
    margins = mx.fit_threshold_margins(RAIN, blocks_per_year=1, extremal_index=1)
    with pytest.warns(mx.MaxidWarning, match="below the threshold"):
        levels = margins.return_level([5, 100])
    np.testing.assert_allclose(levels.level[::2], RAIN.quantile(0.8), rtol=0.01)
    assert levels.upper.isna().tolist() == [True, False] * 3


def test_the_stability_table_holds_the_fit_at_each_threshold(margins):
    table, x = stability_table(RAIN["s0"], [0.9, 0.95]), RAIN["s0"]
    row, threshold = table.iloc[1], table.index[1]
    assert row.mean_excess == pytest.approx((x[x > threshold] - threshold).mean())
    assert [row["shape"], row.shape_se] == pytest.approx(
        [one["shape"]["s0"] for one in (margins.params, margins.stderr)]
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RAIN, {"quantile": 95}, "between 0 and 1"),
        (RAIN, {"quantile": 0.9, "threshold": 5}, "either"),
        (RAIN, {"threshold": 1e4}, "fewer than 5 values"),
        (RAIN, {"threshold": -1}, "all its values"),
        (RAIN, {"threshold": {"s0": 5}}, "each of the 3 sites"),
        (RAIN, {"extremal_index": 2}, "at most at 1"),
        (RAIN.sample(frac=1, random_state=0), {}, "time order"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_threshold_margins(data, **options)
