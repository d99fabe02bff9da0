import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from maxid_jax.selection.scoring import Score
from maxid_jax.selection.weights import FAILS, NEGLIGIBLE, Evidence, by_likelihood, weigh

STILL = np.zeros(24)


def evidence(clic=0.0, held_out=0.0, p=0.5, level=0.0, parts=STILL):
    return Evidence(level, Score(clic / 2, parts), Score(held_out, STILL), p)


def test_without_sampling_noise_they_are_akaikes_weights():
    found = by_likelihood({"a": evidence(0), "b": evidence(2), "c": evidence(4, held_out=-9)})
    np.testing.assert_allclose(found, np.exp([0, -1, -2]) / np.exp([0, -1, -2]).sum())


def test_a_noisy_difference_counts_for_less():
    parts = np.tile([-1.0, 1.0], 12)
    nodes, masses = np.polynomial.hermite_e.hermegauss(150)
    expected = masses @ expit(-3 + np.sqrt(24) * nodes) / masses.sum()
    assert by_likelihood({"a": evidence(0), "b": evidence(6, parts=parts)})["b"] == pytest.approx(expected, abs=0.01)


def test_where_the_likelihoods_favourite_fails_the_next_level_decides_and_then_the_held_out_tail():
    low = {"a": evidence(0, p=0.001), "b": evidence(50), "c": evidence(90, held_out=-20)}
    high = {"a high": evidence(0, level=0.9), "b high": evidence(50, level=0.9)}
    assert weigh(low | high)["weight"]["a high"] == 1
    table = weigh(low | high | {"a high": evidence(0, level=0.9, p=0.01)})
    assert table["weight"]["c"] == 1 and table["by_likelihood"].sum() < 1e-6
    assert list(table.index[table["plausible"]]) == ["c"]


def candidates(seed, count):
    rng = np.random.default_rng(seed)

    def score():
        return Score(3 * rng.normal(), rng.normal(size=24) / 3)

    return {f"{k}": Evidence(rng.choice([0, 0.9]), score(), score(), rng.random() ** 4) for k in range(count)}


@given(st.integers(0, 10_000), st.integers(1, 10))
def test_few_members_share_all_the_weight_and_none_fails_while_another_passes(seed, count):
    found = candidates(seed, count)
    table, passed = weigh(found), np.array([one.p_value > FAILS for one in found.values()])
    members = table[table["weight"] > 0]
    assert table["weight"].sum() == pytest.approx(1) and members["plausible"].all()
    assert members["weight"].min() >= NEGLIGIBLE / 2 and len(members) <= 6
    assert not passed.any() or not table["plausible"][~passed].any()


@given(st.integers(0, 10_000))
def test_a_small_change_in_a_p_value_moves_the_weights_little(seed):
    found = candidates(seed, 5) | {"safe": evidence(5, 5)}
    before, after = (weigh(found | {"0": found["0"]._replace(p_value=p)})["weight"] for p in (0.075, 0.076))
    assert (before - after).abs().max() < 0.05
