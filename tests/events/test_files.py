import datetime
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import maxid_jax as mx
from maxid_jax.cli import main
from maxid_jax.notes import Note
from tests.events.sources import gumbel, yearly_events
from tests.temporal.truths import SITES, autoregression, dated

netCDF4, xr = pytest.importorskip("netCDF4"), pytest.importorskip("xarray")
SAMPLE = Path(__file__).parent / "samples" / "events_v1.nc"


@pytest.fixture(scope="module")
def events():
    return replace(yearly_events(300, blocks_per_year=2), unit="m/s", notes=(Note("failed_check", "It failed."),))


@pytest.mark.filterwarnings("ignore:It failed")
def test_a_saved_event_set_gives_the_same_losses(events, tmp_path):
    events.save(tmp_path / "a.nc")
    again = mx.load(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(again.table, events.table)
    pd.testing.assert_frame_equal(again.losses(np.sum), events.losses(np.sum))
    assert (again.unit, again.notes[0].kind, again.sites.names) == ("m/s", "failed_check", events.sites.names)
    saved = xr.load_dataset(tmp_path / "a.nc", decode_times=False)
    assert (saved["intensity"].attrs["units"], saved.attrs["notes"], saved.attrs["version"]) == ("m/s", "It failed.", 1)
    saved.assign_attrs(version=2).to_netcdf(tmp_path / "later.nc")
    saved.drop_vars("year").to_netcdf(tmp_path / "damaged.nc")
    for name, message in (("later.nc", "Upgrade"), ("damaged.nc", "damaged")):
        with pytest.raises(mx.InputError, match=message):
            mx.load(tmp_path / name)


def test_the_first_version_opens():
    events = mx.load(SAMPLE)
    assert (len(events), events.years, events.unit, events.blocks) == (76, 40, "m/s", True)
    assert [(date.month, date.day) for date in events.table.loc[2, ["start", "end"]]] == [(11, 1), (11, 30)]
    losses = events.losses(lambda gust: (gust > 34).sum(), 2, confidence=0.5)
    assert losses.average["lower"] < losses.average["loss"] == 2.525 < losses.average["upper"]
    assert losses.observed["annual"].sum() == 24


def test_climadas_file_has_the_footprints_dates_and_frequencies(events, tmp_path):
    events.to_climada(tmp_path / "hazard.h5")
    with netCDF4.Dataset(tmp_path / "hazard.h5") as file:
        rows = file["intensity"]
        matrix = sparse.csr_array((rows["data"][:], rows["indices"][:], rows["indptr"][:]), rows.getncattr("shape"))
        np.testing.assert_array_equal(matrix.toarray(), events.footprints)
        assert [datetime.date.fromordinal(day) for day in file["date"][:]] == events.table["start"].dt.date.tolist()
        assert file["frequency"][:].sum() == pytest.approx(2)
        assert (file["units"][0], file.notes, file["centroids"]["lat"][3]) == ("m/s", "It failed.", 53)


def test_oasis_bins_hold_the_footprints(events, tmp_path):
    rounded = replace(events, found=events.found._replace(values=np.round(events.found.values, 1)))
    for one, bins, error in ((events, 100, np.ptp(events.found.values) / 199), (rounded, 1000, 0)):
        one.to_oasis(tmp_path, bins)
        footprint, bins = pd.read_csv(tmp_path / "footprint.csv"), pd.read_csv(tmp_path / "intensity_bin_dict.csv")
        found = footprint.pivot(index="event_id", columns="areaperil_id", values="intensity_bin_id")
        np.testing.assert_allclose(bins["interpolation"].to_numpy()[found - 1], one.footprints, atol=error, rtol=1e-12)
    assert pd.read_csv(tmp_path / "occurrence_lt.csv")["period_no"].tolist() == events.table["year"].tolist()
    assert "It failed." in (tmp_path / "README.txt").read_text()
    with pytest.raises(mx.InputError, match="The bins run from"):
        events.to_oasis(tmp_path, [20, 30])


@pytest.mark.slow
def test_the_commands_from_an_analysis_to_records_events_and_losses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    record = dated(np.round(gumbel(autoregression(3653)), 1))
    mx.analyse(record, SITES, models="gaussian_copula", unit="m/s", progress=False).save("analysis.json")
    simulate = ["simulate", "analysis.json", "--years", "20", "--out"]
    assert main([*simulate, "record.nc"]) == main([*simulate, "record.csv"]) == 0
    days = mx.read_table("record.nc")
    assert (days.index[0], days.index[-1], len(days)) == (pd.Timestamp("2001"), pd.Timestamp("2020-12-31"), 7305)
    np.testing.assert_allclose(mx.read_table("record.csv"), days, rtol=1e-6)
    assert days.attrs["units"] == "m/s"
    assert days.quantile(0.99).mean() == pytest.approx(record.quantile(0.99).mean(), abs=1)
    assert main([*simulate, "events.nc", "--events", "--level", "25", "--max-duration", "48h"]) == 0
    assert mx.load("events.nc").footprints.max(axis=1).min() > 25
    assert main([*simulate, "other.nc", "--level", "25"]) == 2
    assert "needs --events" in capsys.readouterr().err

    Path("exposure.csv").write_text("site,value\na,100\nc,50\n")
    Path("damage.csv").write_text("gust (m/s),damage_ratio\n22,0\n42,1\n")
    losses = ["losses", "analysis.json", "--exposure", "exposure.csv", "--damage", "damage.csv"]
    assert main([*losses, "--years", "200", "--period", "10,20"]) == 0
    assert "Average annual loss" in capsys.readouterr().out
    footprints = mx.load("maxid-losses/events.nc").footprints
    by_event = np.clip((footprints[["a", "c"]] - 22) / 20, 0, 1) @ [100, 50]
    np.testing.assert_allclose(pd.read_csv("maxid-losses/by-event.csv")["loss"], by_event)
    assert pd.read_csv("maxid-losses/losses.csv")["period"].tolist() == [10, 20]
    Path("damage.csv").write_text("gust (km/h),damage_ratio\n80,0\n150,1\n")
    assert main(losses) == 2
    assert "in km/h, and the events are in m/s" in capsys.readouterr().err
