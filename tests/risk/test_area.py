import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import maxid_jax as mx
from maxid_jax.risk import joint_law
from maxid_jax.risk.area import area_return_level, area_risk
from maxid_jax.risk.study_area import cell_weights
from maxid_jax.simulation.samplers import ExactSampler, sampler_for
from tests.cases import model_named, scattered_sites
from tests.risk.exchangeable import at_least, equal_model, in_line

pytestmark = pytest.mark.filterwarnings("ignore:The draws are not exact")
SITES, COPULA = in_line(12), equal_model("gaussian_copula", 0.5)


@pytest.mark.parametrize(
    ("name", "values", "u"),
    [
        ("general", {"alpha": 2.5, "beta": 1.3}, [0.5, 0.9999]),
        ("gaussian_maxid", {"c": 0.5, "conditioned": True}, [0.3, 0.99]),
        ("gaussian_copula", {}, [0.2, 0.9999]),
    ],
    ids=str,
)
def test_shares_of_equally_correlated_cells_against_their_construction(name, values, u):
    table = area_risk(equal_model(name, 0.6, **values), SITES, u, share=[0.01, 0.5], n=400)
    expected = [at_least(name, values, 0.6, 12, level, k) for level in u for k in (1, 6)]
    assert (abs(table["probability"] - expected) < 4 * table["numerical_error"]).all()
    assert (table["numerical_error"] < 0.1 * table["probability"]).all()
    assert table.index.names == ["u", "share"]
    assert table["lower"].isna().all()


def test_weights_decide_which_cells_count():
    weights = pd.Series(0.0, SITES.names[::-1])
    weights[["s3", "s7"]] = 1.0, 3.0
    table = area_risk(COPULA, SITES, 0.99, share=[0.7, 0.8], weights=weights)
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(stats.norm.ppf([0.01, 0.01]))
    assert (abs(table["probability"] - [0.01, both]) < 4 * table["numerical_error"]).all()


def test_cells_of_a_grid_in_degrees_count_by_their_area():
    grid = mx.Sites.from_lonlat([0, 1, 2, 0, 1, 2], [0, 0, 0, 60, 60, 60])
    np.testing.assert_allclose(cell_weights(None, grid), np.repeat([2 / 9, 1 / 9], 3))
    np.testing.assert_allclose(cell_weights(None, mx.Sites.from_lonlat([0, 1, 2], [0, 30, 60])), 1 / 3)


@pytest.mark.slow
def test_return_levels_of_a_normal_sum_and_their_interval():
    rhos, periods = np.linspace(0.3, 0.7, 41), np.array([5, 100, 10_000])

    def exact(rho):
        return np.sqrt(12 + 132 * rho) * stats.norm.isf(1 / periods)

    table = area_return_level(COPULA, SITES, periods, loss=lambda u: special.ndtri(u).sum(), draws={"rho": rhos})
    assert (abs(table["level"] - exact(0.5)) < 4 * table["numerical_error"]).all()
    assert (table["numerical_error"] < 0.06 * table["level"]).all()
    for end, rho in (("lower", 0.305), ("upper", 0.695)):
        np.testing.assert_allclose(table[end] - table["level"], exact(rho) - exact(0.5), rtol=0.35)


def test_an_interval_of_monte_carlo_noise_says_so():
    # One law from two families, whose random numbers have nothing in common.
    model, same = equal_model("gaussian_copula", 0.5), equal_model("gaussian_maxid", 0.5, c=1e-6, conditioned=True)
    with pytest.warns(mx.MaxidWarning) as found:
        area_risk(model, SITES, [0.5, 0.8, 0.9], share=[0.2, 0.5], n=16, draws=[same])
    assert "noisy_interval" in [warning.message.args[0].kind for warning in found]


@pytest.mark.parametrize("minima", [False, True])
def test_the_total_of_one_cell_has_its_return_levels(minima):
    data = pd.DataFrame(np.random.default_rng(0).gumbel(20, 3, (80, 12)), columns=SITES.names)
    margins = mx.fit_margins(-data if minima else data, minima=minima)
    table = area_return_level(COPULA, SITES, [10, 1000], weights=2 * np.eye(12)[4], margins=margins, blocks_per_year=3)
    expected = 2 * margins.return_level([10, 1000], "s4", blocks_per_year=3)["level"].to_numpy()
    assert (abs(table["level"] - expected) < 4 * table["numerical_error"]).all()
    assert (table["numerical_error"] < 0.01 * abs(expected)).all()


@pytest.mark.filterwarnings("ignore:The event is too rare")
@pytest.mark.parametrize("k", [1, 5])
def test_beyond_its_limits_the_exceedance_probability_is_simulated(monkeypatch, k):
    monkeypatch.setattr(joint_law, "MAX_SITES", 10)
    monkeypatch.setattr(joint_law, "MAX_SITES_FOR_SEVERAL", 10)
    values = {"alpha": 2.5, "beta": 1.3}
    value, error = mx.exceedance_probability(
        equal_model("general", 0.6, **values), SITES, 0.99, at_least=k, stderr=True
    )
    assert 1e-3 * value < error < 0.05 * value
    assert abs(value - at_least("general", values, 0.6, 12, 0.99, k)) < 4 * error


@pytest.mark.slow
def test_a_model_with_only_the_exact_sampler(monkeypatch):
    model, sites = model_named("padoan"), scattered_sites(2)
    assert isinstance(sampler_for(mx.make_model("magnitude_dependent"), sites, 1e-3), ExactSampler)
    # That model is slow to compile, so another stands in for it.
    monkeypatch.setattr("maxid_jax.risk.area.sampler_for", lambda *_: ExactSampler(model, sites))
    row = area_risk(model, sites, 0.9, n=64).iloc[0]
    assert abs(row["probability"] - mx.exceedance_probability(model, sites, 0.9)) < 4 * row["numerical_error"] < 0.03


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"share": 25}, "at most 1"),
        ({"share": 0.5, "at_least": 2}, "not both"),
        ({"weights": np.ones(12)}, "go with share"),
        ({"share": 0.5, "weights": np.ones(3)}, "each of the 12"),
        ({"share": 0.5, "weights": {"s0": 1.0}}, "site s1"),
        ({"sites": None}, "Give sites"),
        ({"n": 2}, "at least 16"),
        ({"source": model_named("padoan"), "tolerance": 0.5}, "tolerance must be"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(mx.InputError, match=message):
        area_risk(**{"source": COPULA, "sites": SITES, "u": 0.9, **changes})
