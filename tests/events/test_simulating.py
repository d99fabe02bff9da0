import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import maxid_jax as mx
from maxid_jax.events.trigger import Trigger
from maxid_jax.temporal.clock import Clock
from tests.events.sources import KEY, daily_margins, events_by_hand, gumbel, persistent, yearly_events
from tests.loopback_cluster import loopback_cluster
from tests.simulation.sources import apart_or_together
from tests.temporal.truths import SITES, autoregression, dated

pytestmark = pytest.mark.filterwarnings("ignore:There are no margins", "ignore:The weakest tenth")


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), max_size=40), st.integers(1, 4), st.none() | st.integers(1, 5))
def test_events_are_runs_cut_by_the_hours_clause(active, separation, longest):
    active = np.array(active, dtype=bool)
    spans = Trigger(1, separation, longest).spans(active, np.arange(len(active)))
    assert np.transpose(spans).tolist() == events_by_hand(active[:, None], 0.5, 1, separation, longest or np.inf)


def test_events_are_those_of_an_independent_autoregression():
    events = mx.simulate_events(KEY, persistent(), 200, u=0.97, at_least=2, max_duration="72h")
    u = autoregression(73_050)
    spans = events_by_hand(u, 0.97, at_least=2, longest=3)
    assert len(events) == pytest.approx(len(spans), rel=0.07)
    days = (events.table["end"] - events.table["start"]).dt.days
    np.testing.assert_allclose(
        np.bincount(days) / len(days), np.bincount(np.diff(spans).ravel()) / len(spans), atol=0.04
    )
    peaks = np.array([u[first : last + 1].max(axis=0) for first, last in spans])
    for summary in (np.min, np.mean, np.max):
        assert stats.ks_2samp(summary(peaks, axis=1), summary(events.footprints.to_numpy(), axis=1)).pvalue > 0.002
    assert (events.table["start"].dt.year == events.table["year"]).all()
    assert (events.table["start"].to_numpy()[1:] > events.table["end"].to_numpy()[:-1]).all()
    assert not events.blocks


def test_a_level_in_the_datas_unit_starts_events_as_often_as_the_margins_say():
    margins = daily_margins()
    events = mx.simulate_events(KEY, persistent(), 100, level=22, max_duration=1, margins=margins)
    assert (events.footprints.max(axis=1) > 22).all()
    expected = 36_524 * (1 - margins.to_uniform(pd.DataFrame(22.0, [0], SITES.names)).iloc[0])
    np.testing.assert_allclose((events.footprints > 22).sum(), expected, rtol=0.2)


def test_a_season_and_a_climate_models_calendar_are_kept(tmp_path):
    pytest.importorskip("cftime")
    winter = Clock(calendar="360_day", season=(*range(62), *range(341, 372)))
    events = mx.simulate_events(KEY, persistent(clock=winter), 30, u=0.9)
    events.save(tmp_path / "a.nc")
    table = mx.load(tmp_path / "a.nc").table
    assert {date.month for date in table["start"]} == {12, 1, 2}
    assert [date.year - (date.month < 12) for date in table["start"]] == table["year"].tolist()
    assert events.start_days()[2][events.start_days()[1] == 2].max() <= 29


def test_sites_beyond_the_limit_follow_the_nearest_with_their_own_margins():
    with pytest.warns(mx.MaxidWarning, match="drawn at 3 of the 6 sites"):
        events = mx.simulate_events(
            KEY, persistent(), 100, level=22, max_duration=1, margins=daily_margins(), max_sites=3
        )
    expected = 36_524 * (1 - daily_margins().to_uniform(pd.DataFrame(22.0, [0], SITES.names)).iloc[0])
    np.testing.assert_allclose((events.footprints > 22).sum(), expected, rtol=0.2)


def test_an_event_of_block_maxima_is_a_block_and_says_so():
    events = yearly_events(100, blocks_per_year=6)
    assert events.blocks
    assert "an event is a block" in repr(events)
    assert events.table.groupby("year").size().eq(6).all()
    assert (events.table["start"].to_numpy()[1:] > events.table["end"].to_numpy()[:-1]).all()
    assert not events.footprints.duplicated().any()
    some = yearly_events(100, blocks_per_year=6, level=33, at_least="half")
    np.testing.assert_array_equal(some.footprints, events.footprints[(events.footprints > 33).sum(axis=1) >= 2])
    with pytest.warns(mx.MaxidWarning, match="each block counts as a year"):
        yearly_events(10, blocks_per_year=None)


def test_members_share_the_years_by_weight_and_a_failed_check_is_kept():
    with pytest.warns(mx.MaxidWarning, match="check failed"):
        events = mx.simulate_events(KEY, apart_or_together(SITES), 1000, blocks_per_year=1)
    assert (events.footprints.std(axis=1) < 0.02).sum() == 250
    with pytest.warns(mx.MaxidWarning, match="check failed"):
        losses = events.losses(np.min, 2)
    # The least of six uniform values has the mean 1/7 if they are independent, and 1/2 if they are equal.
    np.testing.assert_allclose(losses.average[["lower", "upper"]], [1 / 7, 1 / 2], rtol=0.12)


def test_an_interrupted_event_set_goes_on_to_the_same_values(tmp_path):
    pytest.importorskip("netCDF4")

    def run(name, **options):
        return mx.simulate_events(KEY, apart_or_together(SITES), 100, blocks_per_year=2, path=name, **options)

    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "a.nc", progress=stop)
    assert not (tmp_path / "a.nc").exists()
    seen = []
    with pytest.warns(mx.MaxidWarning, match="check failed"):
        resumed = run(tmp_path / "a.nc", progress=lambda done, total: seen.append(done))
        for other in (run(None), run(tmp_path / "a.nc", progress=stop)):
            pd.testing.assert_frame_equal(resumed.footprints, other.footprints)
    assert seen == [100]
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    with pytest.raises(mx.InputError, match="overwrite=True"):
        run(tmp_path / "a.nc", u=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": 0}, "years must be"),
        ({"max_duration": "72h"}, "independent blocks"),
        ({"level": [30, 35]}, "one definition"),
        ({"level": 30, "u": 0.9}, "Give either"),
        ({"at_least": 5}, "from 1 to 4"),
        ({"blocks_per_year": -1}, "positive number"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        yearly_events(**options)


@pytest.mark.slow
def test_a_rounded_record_with_gaps_from_analysis_to_losses(tmp_path):
    record = dated(np.round(gumbel(autoregression(7305))))
    record.iloc[100:700, 2] = np.nan
    analysis = mx.analyse(record, SITES, models="gaussian_copula", unit="m/s", progress=False)
    events = mx.simulate_events(KEY, analysis, 300, level=24, at_least=2, progress=False)
    assert (events.unit, (events.footprints % 1).max().max()) == ("m/s", 0)
    assert ((events.footprints > 24).sum(axis=1) >= 2).all()
    rate = mx.return_period(analysis, level=24, at_least=2, draws=0, progress=False)["rate"].item()
    assert len(events) / 300 == pytest.approx(rate, rel=0.12)

    spans = events_by_hand(record.to_numpy(), 24, at_least=2)
    seen = pd.Series([record["a"].iloc[a : b + 1].max() for a, b in spans], record.index.year[[a for a, _ in spans]])
    observed = events.losses(lambda gust: gust["a"], 10, progress=False).observed
    assert observed["annual"].tolist() == seen.groupby(level=0).sum().reindex(range(1961, 1981), fill_value=0).tolist()

    def footprints(**where):
        return mx.simulate_events(jax.random.key(1), analysis, 6, draws=4, progress=False, **where).footprints

    with loopback_cluster(tmp_path, workers=1) as (address, _):
        pd.testing.assert_frame_equal(footprints(), footprints(scheduler=address))
