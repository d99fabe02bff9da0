import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import maxid_jax as mx
from maxid_jax.margins.gev.law import GEV
from maxid_jax.margins.law import CensoredLaw
from maxid_jax.margins.rounding.result import Rounding
from maxid_jax.margins.threshold.pareto import GeneralisedPareto

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KNOT = 1852 / 3600
DAYS = pd.date_range("1981", "2020-12-31")
SITES = mx.Sites.from_xy(np.random.default_rng(0).uniform(size=(4, 2)), names=list("abcd"))
EXACT = pd.DataFrame(np.random.default_rng(1).gumbel(20, 3, (len(DAYS), 4)), DAYS, SITES.names)


def in_steps(values, step):
    return np.round(values / step) * step


def chances(margins, level, index=DAYS[-1461:]):
    """The mean chance over these rows that each site's recorded value exceeds the level."""
    return 1 - margins.uniform_levels(level, index)[0].mean(axis=0)


@pytest.mark.parametrize(
    ("record", "step"),
    [
        (lambda x: x, 0),
        (lambda x: x.round(3), 0),
        (lambda x: x.round(1), 0.1),
        (lambda x: x.round(1).astype("f4"), 0.1),
        (lambda x: x.round(), 1),
        (lambda x: in_steps(x, 0.5), 0.5),
        (lambda x: in_steps(x, 5), 5),
        (lambda x: in_steps(x, 10), 10),
        (lambda x: np.floor(x) + 0.5, 1),
        (lambda x: in_steps(x, KNOT), KNOT),
        (lambda x: in_steps(x, KNOT).round(1), KNOT),
        (lambda x: in_steps(x, KNOT).round(2), KNOT),
        (lambda x: (((x * 1.8 + 32).round() - 32) / 1.8).round(1), 5 / 9),
        (lambda x: x.round() + 273.15, 1),
        (lambda x: (x.round() - 17.3) / 2.9, 1 / 2.9),
        (lambda x: in_steps(np.maximum(x - 22, 0) * 3, 0.254).round(1), 0.254),
    ],
)
@pytest.mark.parametrize("rows", [60, 3000])
def test_the_step_is_found_and_gives_back_the_recorded_values(record, step, rows):
    values = record(np.random.default_rng(rows).gumbel(20, 3, (rows * (1 + 3 * (step == 0.254)), 6))).astype(float)
    rounding = Rounding.found_in(values)
    if not step:
        assert rounding is None
        return
    np.testing.assert_allclose(rounding.latest.step, step, rtol=1e-5)
    np.testing.assert_allclose(rounding.recorded(values + 0.3 * step), values, rtol=1e-6)


def test_each_site_and_period_has_its_own_step():
    values = EXACT[:2400].assign(a=lambda x: x.a.round(), b=lambda x: in_steps(x.b, 5))
    values["d"] = np.r_[in_steps(values.d[:1000], 5), values.d[1000:].round(1)]
    margins = mx.fit_margins(values)
    assert margins.resolution.tolist() == [1, 5, 0, 0.1]
    assert margins.rounding.steps(values.to_numpy())[[0, 999, 1000, -1], 3].tolist() == [5, 5, 0.1, 0.1]
    np.testing.assert_allclose(margins.params, mx.fit_margins(EXACT[:2400]).params, atol=0.08)


def test_exact_values_are_not_taken_for_rounded_ones():
    rng = np.random.default_rng(0)
    for rows in (5, 12, 50):
        assert Rounding.found_in(rng.gumbel(20, 3, (rows, 300))) is None
        steps = Rounding.found_in(rng.gumbel(20, 3, (rows, 300)).round()).latest.step
        assert (steps == 1).mean() > 0.98


def test_the_likelihood_is_that_of_the_intervals():
    values = in_steps(EXACT["a"][:500], 5).to_numpy()

    def cost(params):
        law = stats.genextreme(-params[2], *params[:2])
        return -np.log(law.cdf(values + 2.5) - law.cdf(values - 2.5)).sum()

    found = optimize.minimize(cost, [20, 3, 0.01], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    margins = mx.fit_margins(values)
    np.testing.assert_allclose(margins.params.iloc[0], found.x, atol=1e-5)
    assert margins.loglik == pytest.approx(-found.fun)
    assert mx.fit_margins(values, resolution=None).params["scale"].iloc[0] > 1.08 * found.x[1]


@pytest.mark.parametrize("minima", [False, True])
@pytest.mark.parametrize(("law", "params"), [(GEV(), [1.0, 0.5, -0.2]), (GeneralisedPareto(), [-2.0, 0.5, 0.2])])
def test_an_interval_has_the_derivatives_of_its_chance(law, params, minima):
    seen = CensoredLaw(law, 0.5, minima, np.array([1.0, 1.0, 0.0, 2.0, 4.0, 1.0]))
    x, params, nudges = seen.sign * np.array([0, 1, 2, 4, 8, np.nan]), params * seen.signs, 1e-6 * np.eye(3)
    first, second = seen.derivatives(x, params)
    for k, nudge in enumerate(nudges):
        sides = [params + nudge, params - nudge]
        np.testing.assert_allclose(np.subtract(*(seen.log_density(x, at) for at in sides)) / 2e-6, first[k], atol=1e-6)
        slopes = np.subtract(*(seen.derivatives(x, at)[0] for at in sides)) / 2e-6
        np.testing.assert_allclose(slopes, second[k], atol=1e-6)


FITS = {
    "gev": lambda data, **options: mx.fit_margins(data, **options),
    "formula": lambda data, **options: mx.fit_margins(data, SITES, loc="~ x", **options),
    "pooled": lambda data, **options: mx.fit_margins(data[:3000], SITES, smooth=True, **options),
    "multiscale": lambda data, **options: mx.fit_multiscale_margins(data, **options).for_block("daily"),
    "threshold": lambda data, **options: mx.fit_threshold_margins(data, quantile=0.9, **options),
    "seasonal": lambda data, **options: mx.fit_threshold_margins(data, quantile=0.9, season=1, **options),
    "tail formula": lambda data, **options: mx.fit_threshold_margins(data, SITES, quantile=0.9, scale="~ x", **options),
}


@pytest.mark.filterwarnings("ignore::maxid_jax.MaxidWarning")
@pytest.mark.parametrize(("step", "sign"), [(1, 1), (5, 1), (5, -1)])
@pytest.mark.parametrize("kind", FITS)
def test_above_a_level_means_a_greater_recorded_value(kind, step, sign):
    data = sign * in_steps(EXACT, step)
    margins = FITS[kind](data, minima=sign < 0)
    again = mx.Margins.from_dict(margins.to_dict())
    u = np.random.default_rng(0).uniform(size=(1461, 4))
    simulated = margins.from_uniform(pd.DataFrame(u, DAYS[-1461:], SITES.names))
    assert (simulated % step == 0).all(axis=None)
    for level in (20, 25, 25.9, 30):
        found, truth = chances(margins, sign * level), stats.gumbel_r(20, 3).sf((level // step + 0.5) * step)
        assert found.mean() == pytest.approx(truth, rel=0.06)
        np.testing.assert_array_equal(found, chances(again, sign * level))
        np.testing.assert_array_equal(
            sign * simulated > level, u > margins.uniform_levels(sign * level, DAYS[-1461:])[0]
        )
    if kind != "multiscale":
        fitted = data[:3000] if kind == "pooled" else data
        np.testing.assert_allclose(margins.refit(fitted).coefficients, margins.coefficients, atol=2e-3)
        assert np.abs(margins.influence(fitted).sum(axis=0)).max() < 1e-4
        np.testing.assert_array_equal(margins.from_uniform(margins.to_uniform(fitted)), fitted)


def test_converted_values_are_compared_as_they_are_written():
    data = in_steps(EXACT, KNOT).round(1)
    margins = mx.fit_threshold_margins(data)
    for level in (20.5, 20.6, 22.0, 22.1, 25.15, 25.2):
        np.testing.assert_allclose(chances(margins, level), (data > level).mean(), atol=0.002)


@pytest.mark.filterwarnings("ignore::maxid_jax.MaxidWarning")
@pytest.mark.parametrize("rows", [60, 2000])
@pytest.mark.parametrize("kind", ["gev", "formula", "pooled", "threshold", "tail formula"])
def test_a_step_that_spans_the_law_still_gives_the_counts(kind, rows):
    data = in_steps(EXACT[: rows * (1 + 3 * (kind[0] == "t"))], 10)
    margins = FITS[kind](data)
    assert chances(margins, 20).mean() == pytest.approx((data > 20).mean(axis=None), rel=0.1)
    assert margins.to_uniform(data).notna().all(axis=None)
    assert "pile" not in [note.kind for note in margins.notes]


@pytest.mark.parametrize("method", ["likelihood", "l-moments"])
def test_two_distinct_values_fix_no_law(method):
    with pytest.warns(mx.MaxidWarning, match="too few distinct values"):
        margins = mx.fit_margins(np.repeat([20.0, 25.0], 15), method=method)
    assert not margins.converged and margins.stderr.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::maxid_jax.MaxidWarning")
def test_rain_keeps_its_dry_days():
    rng, wetness = np.random.default_rng(0), 0.2 + 0.19 * np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)
    rain = pd.DataFrame(in_steps(rng.gamma(0.8, 8, len(DAYS)) * (rng.uniform(size=len(DAYS)) < wetness), 2.54), DAYS)
    for season in (False, True):
        margins = mx.fit_threshold_margins(rain, season=season)
        for level in (0, 1, 2.54, 10):
            assert chances(margins, level)[0] == pytest.approx((rain > level + 1e-9).mean(axis=None), rel=0.04)


def test_a_given_resolution_is_checked_and_kept():
    data = EXACT[:100].round()
    assert mx.fit_margins(data, resolution=1).rounding.coarse.all()
    assert not mx.fit_margins(data, resolution=None).refit(data).resolution.any()
    assert mx.fit_margins(data, resolution={"b": 1}).resolution.tolist() == [0, 1, 0, 0]
    assert (mx.fit_margins(in_steps(EXACT[:100], 0.37).round(1), resolution=0.37).resolution == 0.37).all()
    for bad, message in ((5, "not in steps"), (-1, "negative"), ("whole", "must be")):
        with pytest.raises(mx.InputError, match=message):
            mx.fit_margins(data, resolution=bad)


def test_joint_risk_agrees_with_simulated_values():
    margins, model = mx.fit_threshold_margins(EXACT.round()), mx.make_model("gaussian_copula", range=1.0)
    values = np.asarray(mx.simulate(jax.random.key(0), model, SITES, n=100_000, margins=margins))
    for level in (20, 30):
        found = float(mx.exceedance_probability(model, SITES, level=level, margins=margins, at_least=2))
        assert ((values > level).sum(axis=1) >= 2).mean() == pytest.approx(found, abs=4 * np.sqrt(found / 100_000))


def test_the_gusts_have_as_many_values_above_30_as_were_seen(knmi):
    gusts = mx.read_table(knmi / "gusts_1951_2026.csv")["1997":]
    margins = mx.fit_threshold_margins(gusts)
    for level in (15, 20, 25, 30):
        expected = chances(margins, level, DAYS[:1]) @ gusts.count()
        assert expected == pytest.approx((gusts > level).sum(axis=None), rel=0.08 if level == 30 else 0.02)
