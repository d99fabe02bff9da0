"""Conditional draws against the pair's own law, closed forms, and the ranks of true values."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st
from scipy import stats

import maxid_jax as mx
from maxid_jax.risk.conditional_maps import conditional_maps
from maxid_jax.simulation.conditional import background, draws, extremal
from maxid_jax.simulation.conditional.enumeration import partitions
from maxid_jax.simulation.conditional.population import Population
from tests.cases import scattered_sites

KEY = jax.random.key(0)
PAIR = mx.Sites.from_xy([0.0, 0.4], ["a", "b"])
SITES = scattered_sites(12)
GENERAL = mx.make_model("general", alpha=2.5, beta=1.3, range=2.0)
COPULA = mx.make_model("gaussian_copula", range=0.7)


def drawn(model, sites, n, given, seed=0, **options):
    return np.asarray(mx.simulate(jax.random.key(seed), model, sites, n, given=given, **options))


def assert_uniform(values):
    assert stats.kstest(np.ravel(values), "uniform").pvalue > 1e-3


def assert_alike(first, second):
    for one, other in zip(first.T, second.T, strict=True):
        assert stats.ks_2samp(one, other).pvalue > 1e-3 / first.shape[1]


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("general", {"alpha": 2.5, "beta": 1.3}),
        ("schlather", {}),
        ("brown_resnick", {}),
        slow("student_maxid", {"df": 4.0, "c": 6.0}),
        slow("gaussian_maxid", {"c": 0.7, "conditioned": True}),
        slow("student_copula", {"df": 3.0}),
    ],
)
def test_at_two_sites_the_draws_have_the_derivative_of_the_copula_as_their_law(name, options):
    model, levels, n = mx.make_model(name, **options), np.array([0.05, 0.2, 0.5, 0.8, 0.95, 0.99, 0.999, 0.9999]), 8000
    for u in (0.2, 0.999):
        step = 1e-4 * u * (1 - u)
        low, high = (np.exp(-np.asarray(model.pair_exponent(u + side, levels, 0.4))) for side in (-step, step))
        expected, values = np.clip((high - low) / (2 * step), 0, 1), drawn(model, PAIR, n, {"a": u})
        assert (values[:, 0] == u).all()
        errors = (values[:, 1:] <= levels).mean(axis=0) - expected
        assert (np.abs(errors) < 4 * np.sqrt(expected * (1 - expected) / n) + 1 / n).all()


def test_a_gaussian_copula_gives_kriging_jointly():
    u, covariance = np.linspace(0.1, 0.99, 8), np.exp(-SITES.distances() / 0.7)
    scores = stats.norm.ppf(drawn(COPULA, SITES, 20000, [*u, *[np.nan] * 4])[:, 8:])
    weights = np.linalg.solve(covariance[:8, :8], covariance[:8, 8:])
    assert scores.mean(axis=0) == pytest.approx(stats.norm.ppf(u) @ weights, abs=0.02)
    assert np.cov(scores.T) == pytest.approx(covariance[8:, 8:] - covariance[8:, :8] @ weights, abs=0.02)


@pytest.mark.parametrize("model", [GENERAL, slow(mx.make_model("brown_resnick", range=0.5))], ids=lambda m: m.name)
def test_sampled_partitions_give_the_law_of_enumerated_ones(model, monkeypatch):
    given, options = {"s0": 0.97, "s1": 0.4, "s2": 0.8, "s3": 0.9, "s4": 0.1}, {"censor": {"s4": 0.6}}
    listed = drawn(model, SITES, 3000, given, **options)
    monkeypatch.setattr(extremal, "MOST_SITES", 0)
    assert_alike(listed[:, 5:], drawn(model, SITES, 3000, given, seed=1, **options)[:, 5:])


@pytest.mark.parametrize("model", [GENERAL, COPULA], ids=lambda m: m.name)
def test_censored_values_give_the_draws_that_rejection_leaves(model):
    free = drawn(model, SITES, 12000, {"s0": 0.8})
    kept = free[(free[:, 1:7] <= 0.85).all(axis=1)]
    values = drawn(model, SITES, 2000, {"s0": 0.8, **{f"s{i}": 0.3 for i in range(1, 7)}}, censor=[0, *[0.85] * 11])
    assert (values[:, 1:7] == 0.3).all()
    assert_alike(kept[:, 7:], values[:, 7:])
    assert_alike(*(part[:, 7:].max(axis=1, keepdims=True) for part in (kept, values)))


@pytest.mark.slow
def test_true_values_rank_uniformly_among_draws_given_four_neighbours():
    truths, rng = np.asarray(mx.simulate(KEY, GENERAL, SITES, n=70)), np.random.default_rng(0)
    ranks = []
    for seed, truth in enumerate(truths):
        values = drawn(GENERAL, SITES, 30, np.where(np.arange(12) < 4, truth, np.nan), seed)
        below = (values[:, 4] < truth[4]).sum(), (values[:, 4:].min(axis=1) < truth[4:].min()).sum()
        ranks.append((np.array(below) + rng.random(2)) / 31)
    for column in np.transpose(ranks):
        assert_uniform(column)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws are not exact")
@pytest.mark.parametrize(
    "model", [GENERAL, mx.make_model("gaussian_maxid", c=0.7, conditioned=True), mx.make_model("brown_resnick")]
)
def test_the_sampler_for_many_sites_gives_the_law_of_the_exact_one(model, monkeypatch):
    given = {"s0": 0.3, "s1": 0.6, "s2": 0.2}
    exact = drawn(model, SITES, 1000, given)
    monkeypatch.setattr(background, "MOST_EXACT_TARGETS", 0)
    monkeypatch.setattr(draws, "_CHUNK_VALUES", 10_000)
    assert_alike(exact[:, 3:], drawn(model, SITES, 1000, given, seed=1)[:, 3:])


def test_chains_that_disagree_are_reported(monkeypatch):
    """A very smooth field that must pass through unrelated values, with few draws in a group and little time."""
    monkeypatch.setattr(extremal, "_SMALLEST_GROUP", 8)
    monkeypatch.setattr(extremal, "_MOST_SWEEPS", 4)
    sites, u = scattered_sites(16), [*np.random.default_rng(0).uniform(size=13), *[np.nan] * 3]
    with pytest.warns(mx.MaxidWarning, match="have not mixed"):
        maps = conditional_maps(KEY, GENERAL.replace(smoothness=1.95), sites, u, n=20)
    assert maps.attrs["r_hat"] > draws.LARGEST_R_HAT
    assert [note.kind for note in maps.attrs["notes"]] == ["poor_mixing"]


def test_stations_may_be_apart_from_the_sites_or_on_one():
    stations, given = SITES.select([3, 1]), pd.Series({"s1": 0.9, "s3": 0.99})
    among = drawn(GENERAL, SITES, 2000, given)
    apart = drawn(GENERAL, mx.Sites.from_xy(SITES.coords[3:]), 2000, given, seed=1, given_sites=stations)
    assert apart[:, 0] == pytest.approx(0.99, abs=1e-4)
    assert_alike(among[:, 4:], apart[:, 1:])
    assert np.array_equal(among, drawn(GENERAL, SITES, 2000, given.iloc[::-1].to_dict()))


def test_values_on_the_scale_of_the_data_and_dry_ones():
    u = pd.DataFrame(np.asarray(mx.simulate(KEY, COPULA, SITES, n=300)), columns=SITES.names)
    with pytest.warns(mx.MaxidWarning, match="pile"):
        margins = mx.fit_margins((1 - 8 * np.log(-np.log(u))).clip(lower=0))
    event = pd.DataFrame({"s0": [25.0], "s1": [0.0]})
    rain = mx.simulate(KEY, COPULA, SITES, 500, given=event, margins=margins)
    assert rain["s0"].to_numpy() == pytest.approx(25.0)
    assert (rain["s1"] == 0).all()
    levels = margins.to_uniform(event).iloc[0]
    by_hand = drawn(COPULA, SITES, 500, levels, censor={"s1": levels["s1"]})
    assert rain.iloc[:, 2:].to_numpy() == pytest.approx(margins.from_uniform(by_hand)[:, 2:], abs=1e-3)

    maps = conditional_maps(KEY, COPULA, SITES, event, n=500, margins=margins, level=25.0, quantiles=[0.025, 0.5])
    assert maps.loc["s0"].to_dict() == {"q2.5": 25.0, "q50": 25.0, "exceedance": 0.0, "mc_error": 0.0}
    assert maps["q50"].to_numpy() == pytest.approx(rain.median().to_numpy())
    assert maps["exceedance"].iloc[1:].to_numpy() == pytest.approx((rain > 25).mean().iloc[1:].to_numpy())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (COPULA, {"given": {"s99": 0.5}}, "s99.*given_sites="),
        (COPULA, {"given": {"s0": 31.0}}, "31 at site 's0'.*margins="),
        (COPULA, {"given": {"s0": "high"}}, "one number"),
        (COPULA, {"given": {}}, "it has 0"),
        (COPULA, {"given": [0.5, 0.6]}, "each of the 12 sites"),
        (COPULA, {"given": np.full((2, 12), 0.5)}, "one event"),
        (COPULA, {"given": {"s0": 0.5}, "censor": 0.9}, "Every given value is censored"),
        (COPULA, {"given": {"s0": 0.5}, "censor": 20}, "uniform scale"),
        (COPULA, {"censor": 0.9}, "given="),
        (COPULA, {"given": [0.5], "given_sites": mx.Sites.from_lonlat(5, 52)}, "same kind of coordinates"),
        (COPULA, {"given": [0.5, 0.6], "given_sites": mx.Sites.from_xy(np.zeros((2, 2)))}, "at the place of one"),
        (mx.make_model("gaussian_maxid", c=2.0), {"given": {"s0": 0.1, "s1": 0.5}}, "no storm anywhere"),
        (mx.make_model("smith"), {"given": np.append(np.full(11, 0.5), np.nan)}, "too smooth"),
        (mx.make_model("padoan"), {"given": {"s0": 0.5}}, "not available for 'padoan'"),
        (mx.make_model("magnitude_dependent"), {"given": {"s0": 0.5}}, "not available"),
    ],
)
def test_what_cannot_be_done_is_refused(model, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.simulate(KEY, model, SITES, **options)


def test_tracing_is_refused():
    with pytest.raises(mx.InputError, match="under jit"):
        jax.jit(lambda key: mx.simulate(key, COPULA, SITES, given={"s0": 0.5}))(KEY)


def test_the_partitions_number_as_bell_says():
    listed = [{frozenset(partition) for partition in partitions(tuple(range(size)))} for size in range(1, 6)]
    assert [len(one) for one in listed] == [1, 2, 5, 15, 52]


@for_all(st.lists(st.integers(0, 4), min_size=1, max_size=20), st.lists(st.integers(0, 3), min_size=1, max_size=9))
def test_taking_draws_takes_all_their_storms_and_no_spare_row(owners, chosen):
    rows = np.arange(len(owners))
    taken = Population(4, np.array(owners), rows, rows[:, None], rows).take(np.array(chosen))
    expected = [(place, row) for place, draw in enumerate(chosen) for row in rows if owners[row] == draw]
    assert list(zip(taken.draw, taken.node, strict=True)) == expected


def test_sites_without_names_go_by_position_and_jax_numbers_are_values():
    sites, u = mx.Sites.from_xy(SITES.coords), jax.numpy.array([0.25, 0.5])
    assert (drawn(COPULA, sites, 3, dict(enumerate(u)))[:, :2] == u).all()
    assert (drawn(COPULA, sites, 3, {7: 0.9, 2: None})[:, 7] == 0.9).all()


def test_margins_from_a_grid_give_maps_on_it_from_stations_off_it():
    xarray = pytest.importorskip("xarray")
    values = 20 + np.random.default_rng(0).gumbel(size=(60, 3, 4))
    coords = {"time": pd.date_range("1960", periods=60, freq="YS"), "lat": [50.0, 51, 52], "lon": [3.0, 4, 5, 6]}
    grid = xarray.DataArray(values, coords, name="gust", attrs={"units": "m/s"})
    cells, model = mx.read_sites(grid), COPULA.replace(range=300.0)
    options = {"margins": mx.fit_margins(grid, cells, loc="~ lat"), "n": 400}
    options["given_sites"] = mx.Sites.from_lonlat([3.01], [52.0], ["coast"])
    maps = conditional_maps(KEY, model, cells, {"coast": 26.0}, level=25.0, **options)
    assert maps["q50"].attrs["units"] == "m/s" != maps["exceedance"].attrs.get("units")
    assert float(maps["q50"].sel(lat=52, lon=3)) == pytest.approx(26.0, abs=0.1)
    assert float(maps["exceedance"].sel(lat=50, lon=6)) < 0.2
    assert np.allclose(
        mx.simulate(KEY, model, cells, given={"coast": 26.0}, **options).median("replicate"), maps["q50"]
    )
