"""Rain, minima, grids, ensembles and agencies' folders, from their files to the report."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import maxid_jax as mx
from maxid_jax.analysis.output.notes import Notes
from maxid_jax.analysis.report.context import Context
from maxid_jax.cli import main
from maxid_jax.workflows import blocks
from maxid_jax.workflows.config import Config
from maxid_jax.workflows.inputs import read_inputs
from maxid_jax.workflows.validation import validate
from tests.workflows import records

ONE_MODEL = ["--models", "gaussian_copula"]


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(Context, "figure", lambda *_: {})


def run(arguments, capsys):
    assert main([*arguments, *ONE_MODEL]) == 0
    out, err = capsys.readouterr()
    assert "is left out. " not in err
    return " ".join(out.split()), err


@pytest.mark.slow
def test_minima_mirror_maxima(tmp_path, capsys):
    table, results = records.daily(), {}
    for name, sign, flags in (("maxima", 1, []), ("minima", -1, ["--minima"])):
        (tmp_path / name).mkdir()
        command = [*records.write(tmp_path / name, sign * table), *flags, *records.ONE_CANDIDATE]
        out, _ = run([*command, f"--values={sign * 36}", "--at-least", "3", "--levels", "0.9"], capsys)
        tables = tmp_path / name / "out" / "tables"
        results[name] = [pd.read_csv(tables / f"monthly-{one}.csv") for one in ("risk", "return-levels")]
    assert "Monthly minima" in out and "lowest 10%" in out and "maxima" not in out.partition("Table:")[0]
    (risk, levels), (low_risk, low_levels) = results.values()
    np.testing.assert_allclose(low_risk["probability"], risk["probability"], rtol=1e-5)
    np.testing.assert_allclose(low_levels[["level", "lower"]], -levels[["level", "upper"]], rtol=1e-4)
    expected = mx.fit_margins(maxima := mx.block_maxima(table, "monthly"))
    expected = expected.profile_return_level(maxima, [10, 50, 100], blocks_per_year=12)
    np.testing.assert_allclose(levels["upper"], expected["upper"])


def test_summer_rain_over_a_threshold_and_its_catalogue(tmp_path, capsys):
    days = pd.date_range("1991-01-01", "2010-12-31", name="date")
    u = np.exp(-np.exp(-(records.gusts(days[days.month.isin([6, 7, 8])]) - 20 - np.arange(6)) / 3))
    rain = (-6 * np.log((1 - u) / 0.3)).clip(lower=0).round(2)
    run([*records.write(tmp_path, rain), "--margins", "threshold", *records.ONE_CANDIDATE, "--levels", "0.99"], capsys)
    out = tmp_path / "out"
    levels = pd.read_csv(out / "tables" / "daily-return-levels.csv").query("period == 10")
    assert levels["level"].mean() == pytest.approx(6 * np.log(0.3 * 92 * 10), rel=0.1)
    assert mx.load(out / "fits" / "daily-gaussian_copula.json").data.levels == pytest.approx(0.95, abs=0.002)
    risk = pd.read_csv(out / "tables" / "daily-risk.csv").iloc[-1]
    assert risk["return_period"] == pytest.approx(1 / (1 - (1 - risk["probability"]) ** 92), rel=0.02)

    command = ["simulate", str(out / "selection" / "daily.json"), "--out", str(tmp_path / "events.nc")]
    assert main([*command, "--years", "50"]) == 0
    events = max(xr.load_dataset(tmp_path / "events.nc").values(), key=np.ndim)
    assert events.shape == (50 * 92, 6)
    assert float((events == 0).mean()) == pytest.approx(0.7, abs=0.03)
    assert main(command) == 2
    assert "--years" in capsys.readouterr().err


def test_a_year_has_only_the_months_of_the_records(tmp_path, capsys):
    table = records.daily()
    table = table[table.index.month.isin([6, 7, 8])]
    run([*records.write(tmp_path, table), "--no-select", "--shape", "0.0", "--periods", "10"], capsys)
    margins = mx.load(tmp_path / "out" / "margins" / "monthly.json").params
    wanted = stats.gumbel_r.ppf(0.9 ** (1 / 3), margins["loc"], margins["scale"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "tables" / "monthly-return-levels.csv")["level"], wanted)


def test_an_ensemble_with_a_trend_gives_the_change_in_risk(tmp_path, capsys):
    years = pd.date_range("1951", "2020", freq="YS")
    heat = np.array([records.gusts(years, seed=seed) for seed in range(4)]) + 0.05 * np.arange(70)[:, None]
    stations = records.stations()
    places = {"station": records.NAMES, **{axis: ("station", stations[axis]) for axis in ("lon", "lat")}}
    xr.DataArray(heat, {"time": years, **places}, ("member", "time", "station"), "heat").to_netcdf(tmp_path / "heat.nc")
    flags = ["--block", "none", "--loc", "~ site + time", "--compare-times", "1960,2020", "--no-select"]
    run(["fit", str(tmp_path / "heat.nc"), *flags, "--out", str(tmp_path / "out")], capsys)
    assert pd.read_csv(tmp_path / "out" / "fits.csv")["replicates"].tolist() == [280]
    # Gumbel laws of scale 3, shifted by 3, multiply -log(1 - p) by e.
    ratios = pd.read_csv(tmp_path / "out" / "tables" / "none-ratios.csv")
    assert ratios["first"].tolist() == pytest.approx([0.1] * 6)
    assert ((ratios["lower"] < (1 - 0.9**np.e) / 0.1) & ((1 - 0.9**np.e) / 0.1 < ratios["upper"])).all()
    assert pd.read_csv(tmp_path / "out" / "tables" / "none-joint-ratios.csv")["lower"].item() > 1


def test_a_grid_loses_its_dry_cell_and_gets_near_and_far_pairs(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_FULLY_PAIRED", 20)
    x, y = np.arange(6.0), np.arange(5.0)
    places = mx.Sites.from_xy(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    fields = np.random.default_rng(0).multivariate_normal(np.zeros(30), np.exp(-places.distances() / 4), 60)
    rain = stats.gumbel_r.ppf(stats.norm.cdf(fields), 40, 8).reshape(60, 5, 6)
    rain[:, 2, 3] = 0
    times = pd.date_range("1961", periods=60, freq="YS")
    xr.DataArray(rain, {"time": times, "y": y, "x": x}, name="rain").to_netcdf(tmp_path / "grid.nc")
    flags = ["--block", "none", "--smooth", "--no-select", "--out", str(tmp_path / "out")]
    _, err = run(["fit", str(tmp_path / "grid.nc"), *flags], capsys)
    assert "is always 0, and is left out" in err and "near and far" in err
    fit = mx.load(tmp_path / "out" / "fits" / "none-gaussian_copula.json")
    assert len(fit.sites) == 29 and abs(fit.params["range"] - 4) < 3 * fit.stderr["range"]


def test_a_folder_of_stations_gives_the_table_and_every_site(tmp_path):
    files = sorted(Path(__file__).parents[1].glob("data/**/ghcn-attributes*.csv"))
    (tmp_path / "stations").mkdir()
    for file in files:
        shutil.copy(file, tmp_path / "stations")
    for given in ("stations", "stations/*.csv", [f"stations/{file.name}" for file in files]):
        notes = Notes(print)
        with notes.collecting():
            inputs = read_inputs(validate(Config, {"data": {"file": given}}), tmp_path, notes)
        assert inputs.table.shape[1] == len(inputs.sites) == 2


def test_advice_is_worded_for_the_command_line(tmp_path, capsys):
    repeated = records.yearly().iloc[np.arange(80) // 4].set_axis(records.yearly().index)
    out, _ = run([*records.write(tmp_path, repeated), "--block", "none", "--lags", "0", "--no-select"], capsys)
    assert "Use --lags auto" in out


@pytest.mark.slow
def test_a_comparison_of_times_is_for_the_event_that_was_asked(tmp_path, capsys):
    xy = np.stack(np.divmod(np.arange(49.0), 7), axis=1)
    names, years = [f"s{site}" for site in range(49)], pd.Index(range(1941, 2021), name="year")
    fields = np.random.default_rng(0).multivariate_normal(
        np.zeros(49), np.exp(-mx.Sites.from_xy(xy).distances() / 6), 80
    )
    heat = stats.gumbel_r.ppf(stats.norm.cdf(fields), 30) + 0.02 * np.arange(80)[:, None]
    pd.DataFrame(heat, years, names).to_csv(tmp_path / "heat.csv")
    pd.DataFrame(xy, pd.Index(names, name="site"), ["x", "y"]).to_csv(tmp_path / "sites.csv")
    flags = ["--block", "none", "--loc", "~ time", "--compare-times", "1950,2020", "--at-least", "25", "--no-select"]
    files = [str(tmp_path / "heat.csv"), "--sites", str(tmp_path / "sites.csv"), "--out", str(tmp_path / "out")]
    out, _ = run(["fit", *files, *flags, "--levels", "0.9"], capsys)
    found = pd.read_csv(tmp_path / "out" / "tables" / "none-joint-ratios.csv").iloc[0]
    assert "at least 25 of the 49 sites" in out and f"is {found['ratio']:.3g} times as high in 2020" in out
    # Plain simulation of the fitted copula. Of only 40 sites, 25 would exceed about half as often.
    fit = mx.load(tmp_path / "out" / "fits" / "none-gaussian_copula.json")
    correlation = np.exp(-((fit.sites.distances() / fit.params["range"]) ** fit.params["smoothness"]))
    drawn = np.random.default_rng(1).multivariate_normal(np.zeros(49), correlation, 100_000)
    counted = ((drawn > stats.norm.ppf(0.9)).sum(axis=1) >= 25).mean()
    compared = pd.read_csv(tmp_path / "out" / "tables" / "none-exceedance.csv")["gaussian_copula"].item()
    assert [found["first"], compared] == pytest.approx([counted, counted], rel=0.07)


def test_a_station_that_does_not_measure_the_variable_is_left_out(tmp_path, capsys):
    archive = next(Path(__file__).parents[1].glob("*/**/dwd-one-without-gusts.zip"))
    _, err = run(
        ["fit", str(archive), "--variable", "FX", "--block", "weekly", "--no-select", "--out", str(tmp_path)], capsys
    )
    assert "9914" in err
    assert len(mx.load(tmp_path / "fits" / "weekly-gaussian_copula.json").sites) == 3
