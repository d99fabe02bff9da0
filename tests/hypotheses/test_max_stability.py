import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax.hypotheses.max_stability import Verdict, is_max_stable, stability_verdict
from maxid_jax.hypotheses.score import null_among, ranked_like
from maxid_jax.inference.search.search import Search
from tests.workflows import records


@pytest.mark.parametrize(
    ("name", "fixed", "expected"),
    [
        ("schlather", {}, True),
        ("parsimonious", {"beta": 0.0}, True),
        ("parsimonious", {"beta": 0.5}, False),
        ("parsimonious", {}, False),
        ("gaussian_copula", {}, False),
        ("brown_resnick", {}, True),
    ],
)
def test_which_fits_are_max_stable(name, fixed, expected):
    fit = mx.fit(name, mx.rank_transform(records.yearly()), records.sites(), fixed=fixed)
    theta = fit.model.pair_exponent(np.array([0.5, 0.99]), np.array([0.5, 0.99]), 50.0) / -np.log([0.5, 0.99])
    assert is_max_stable(fit) == expected == np.isclose(*theta, rtol=1e-6)


@given(st.integers(0, 1000))
def test_a_sample_takes_the_ties_and_gaps_of_the_data(seed):
    rng = np.random.default_rng(seed)
    data, sample = np.where(rng.random((12, 3)) < 0.2, np.nan, rng.integers(0, 5, (12, 3))), rng.random((12, 3))
    ranked = ranked_like(sample, data)
    for values, drawn, original in zip(ranked.T, sample.T, data.T, strict=True):
        seen = ~np.isnan(original)
        assert (np.isnan(values) == ~seen).all()
        assert values[seen][np.argsort(drawn[seen])].tolist() == sorted(original[seen])


def fitted(data, name="extremal_t", **options):
    return mx.fit(name, data, records.sites(), fixed={"smoothness": 1.0}, margins="ranks", **options)


def test_the_score_test_tells_max_stable_data_from_gaussian():
    model = mx.make_model("extremal_t", alpha=3, range=800, smoothness=1)
    samples = [mx.simulate(jax.random.key(seed), model, records.sites(), n=80) for seed in range(1, 9)]
    stable = [mx.max_stability_test(fitted(np.asarray(sample)), resamples=19).p_value for sample in samples]
    # The mean of 8 uniform values has a standard deviation of 0.1.
    assert 0.25 < np.mean(stable) < 0.8
    test = mx.max_stability_test(fitted(records.gusts(range(400))), resamples=19)
    assert (test.method, test.p_value, test.n) == ("score", 0.05, 400)


def test_the_verdict_rests_on_saved_fits_and_makes_no_other(tmp_path, monkeypatch):
    data = records.gusts(range(400))
    fitted(data, "parsimonious").save(tmp_path / "fit.json")
    copula, loaded = fitted(data, "gaussian_copula"), mx.load(tmp_path / "fit.json")
    assert null_among([copula, loaded]).model.beta == 0 < loaded.params["beta"]
    monkeypatch.delattr(Search, "best")
    verdict = stability_verdict([copula, loaded])
    assert (verdict.headline, [one.test for one in verdict.evidence]) == ("Max-stability is rejected.", ["score"])
    assert Verdict.from_dict(verdict.to_dict()) == verdict
    assert [one.test for one in stability_verdict([copula]).evidence] == ["Kolmogorov-Smirnov"]
    assert stability_verdict([]).headline == "Max-stability was not tested."
    with pytest.raises(mx.InputError, match="model with beta"):
        mx.max_stability_test(copula, method="score")


def test_serially_dependent_rows_are_thinned():
    fit = fitted(records.gusts(range(400)), "gaussian_copula", lags=3)
    assert mx.max_stability_test(fit, resamples=9).n == 100
