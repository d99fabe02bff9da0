import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, stats

import maxid_jax as mx
from maxid_jax.temporal.events import Event
from maxid_jax.temporal.memory import Memory
from maxid_jax.temporal.process import Process, generator
from maxid_jax.temporal.rates import EventInYear, Proposal
from maxid_jax.temporal.result import SpaceTime
from tests.temporal.test_paths import MODELS, RICH
from tests.temporal.truths import GAUSSIAN, SITES

SMALL = st.integers(1, 3)


@given(arrays(bool, (30, 3)), st.builds(Event, SMALL, SMALL, SMALL, SMALL))
def test_events_are_counted_as_they_are_defined(exceeds, event):
    holds = [exceeds[max(t - event.window + 1, 0) : t + 1].any(axis=0).sum() >= event.at_least for t in range(30)]
    running = [t for t in range(31 - event.duration) if all(holds[t : t + event.duration])]
    starts = [t for t in running if not any(t - event.separation <= s < t for s in running)]
    assert np.flatnonzero(event.starts_in(exceeds, np.arange(30))).tolist() == starts


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("event", [Event(1, 1, 1, 3), Event(4, 3, 1, 3), Event(5, 2, 3, 1)])
def test_importance_sampling_agrees_with_counting(name, event):
    process = Process(mx.make_model(name, range=1.5, **MODELS[name]), RICH, SITES, SITES)
    season = np.append(0.1 * np.sin(np.linspace(0.2, 3, 20)), np.zeros(5))
    year, rng = EventInYear(process, event, 1 - np.outer(season, np.linspace(0.5, 1.5, 6))), generator(0)
    counted = year.events_in_years(rng, 12_000)
    proposal = year.sample(rng, 4000, Proposal()).improved(Proposal())
    sample = year.sample(rng, 8000, proposal)
    assert abs(sample.rate - counted.mean()) < 4 * np.hypot(stats.sem(sample.weights), stats.sem(counted))
    firsts = year.share_of_firsts(rng, 8000, proposal, 2000, 2000)
    assert firsts == pytest.approx((counted > 0).sum() / counted.sum(), abs=0.06)
    assert counted.sum() > 200 and np.count_nonzero(sample.weights) > 200


def test_a_very_rare_event_has_its_closed_form():
    """With one correlation between all sites, the chance is an integral over their common factor."""
    sites = mx.Sites.from_xy(np.eye(3))
    truth = SpaceTime.known(GAUSSIAN.replace(range=np.sqrt(2) / np.log(2)), sites, Memory(0.05, 0.05))
    level = stats.norm.ppf(0.9999)
    day = integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf(np.sqrt(2) * level - z) ** 3, 0, 12, epsabs=0)[0]
    found = mx.return_period(truth, u=0.9999, at_least="all", progress=False).iloc[0]
    assert found["return_period"] == pytest.approx(1 / (365 * day), rel=0.07)
    assert found["annual_probability"] == pytest.approx(found["rate"], rel=0.01)


def test_independent_days_give_the_closed_forms():
    one = mx.Sites.from_xy([0.0])
    truth = SpaceTime.known(GAUSSIAN, one, Memory(0.05, 0.05))
    found = mx.return_period(truth, u=[0.95, 0.998], progress=False)
    np.testing.assert_allclose(found["rate"], [365 * 0.05 * 0.95**3, 365 * 0.002 * 0.998**3], rtol=0.07)
    np.testing.assert_allclose(found["annual_probability"], [1, 1 - 0.998**365], rtol=0.07)
    spells = mx.return_period(truth, u=0.9, duration="72h", separation=1, progress=False)
    assert spells["rate"].item() == pytest.approx(365 * 0.9 * 0.1**3, rel=0.07)
