import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.risk import catalogue
from maxid_jax.risk.catalogue import simulate_catalogue
from maxid_jax.risk.catalogue_file import CatalogueFile
from tests.cases import model_named, scattered_sites
from tests.loopback_cluster import loopback_cluster
from tests.simulation.sources import apart_or_together

xr = pytest.importorskip("xarray")
KEY, MODEL, SITES = jax.random.key(0), model_named("gaussian_copula"), scattered_sites(10)
SAMPLE = Path(__file__).parent / "samples" / "catalogue_v1.nc"


@pytest.fixture(scope="module")
def margins():
    values = np.random.default_rng(0).gumbel(10 * np.arange(10), 1, (60, 10))
    return mx.fit_margins(pd.DataFrame(values, columns=SITES.names).iloc[:, ::-1])


def write(path, margins, n=2500, **options):
    return xr.load_dataset(simulate_catalogue(KEY, MODEL, path, n, sites=SITES, margins=margins, **options))


def test_a_catalogue_has_the_model_on_the_datas_scale(tmp_path, margins):
    u = margins.to_uniform(write(tmp_path / "a.nc", margins)["value"].to_pandas())
    assert list(u.columns) == list(SITES.names)
    assert not u.duplicated().any()
    assert stats.kstest(u["s7"], "uniform").pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(stats.norm.ppf(u).T), np.exp(-SITES.distances()), atol=0.07)


def test_an_interrupted_catalogue_goes_on_to_the_same_values(tmp_path, margins):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a.nc", margins, progress=stop)
    assert [path.name for path in tmp_path.iterdir()] == ["a.partial.nc"]
    seen = []
    resumed = write(tmp_path / "a.nc", margins, progress=lambda done, total: seen.append(done))
    assert seen == [2048, 2500]
    assert resumed.identical(write(tmp_path / "b.nc", margins))
    assert resumed.identical(write(tmp_path / "a.nc", margins, progress=stop))


def test_other_files_are_kept_unless_overwritten(tmp_path, margins):
    (tmp_path / "data.nc").write_text("precious")
    first = write(tmp_path / "a.nc", margins, 300)
    for name in ("data.nc", "a.nc"):
        with pytest.raises(mx.InputError, match="overwrite=True"):
            write(tmp_path / name, margins, 301)
    assert (tmp_path / "data.nc").read_text() == "precious"
    assert first.identical(xr.load_dataset(tmp_path / "a.nc"))
    assert write(tmp_path / "a.nc", margins, 301, overwrite=True).sizes["replicate"] == 301


def test_each_draw_of_the_parameters_has_its_replicates(tmp_path):
    with pytest.warns(mx.MaxidWarning, match="uniform scale"):
        found = write(tmp_path / "a.nc", None, 600, draws={"range": [1e-3, 1e3]})
    spread = found["u"].std("site").groupby("draw").mean().to_numpy()
    assert spread[0] > 0.2 > 0.02 > spread[1]


def test_a_trend_is_taken_at_each_replicates_time(tmp_path):
    years, rng = np.arange(1960, 2020), np.random.default_rng(0)
    maxima = pd.DataFrame(rng.gumbel(years[:, None] - 1960.0, 1, (60, 10)), years, SITES.names)
    margins, times = mx.fit_margins(maxima, SITES, loc="~ time"), np.repeat([1970, 2010], 600)
    means = write(tmp_path / "a.nc", margins, 1200, times=times)["value"].mean("site").groupby("time").mean()
    np.testing.assert_allclose(means, [10.58, 50.58], atol=0.4)
    with pytest.raises(mx.InputError, match="Say when"):
        write(tmp_path / "b.nc", margins)


def test_margins_of_a_masked_grid_give_that_grid(tmp_path):
    values = np.random.default_rng(0).gumbel(10 * np.arange(6).reshape(2, 3), 1, (60, 2, 3))
    values[:, 0, 1] = np.nan
    coords = {"time": pd.date_range("1960", periods=60, freq="YS"), "lat": [51.0, 50.0], "lon": [4.0, 5.0, 6.0]}
    rain = xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})
    margins = mx.fit_margins(rain)
    sites = mx.read_sites(rain).select(list(margins.labels))
    found = xr.load_dataset(simulate_catalogue(KEY, MODEL, tmp_path / "a.nc", 300, sites=sites, margins=margins))[
        "rain"
    ]
    assert (found.dims, found.attrs["units"]) == (("replicate", "lat", "lon"), "mm")
    xr.testing.assert_allclose(found.mean("replicate").astype(float), rain.mean("time"), atol=0.6)


def test_the_first_version_opens(tmp_path):
    saved = xr.load_dataset(SAMPLE)
    assert saved[saved.attrs["variable"]].shape == (4, 10)
    assert CatalogueFile(Path(shutil.copy(SAMPLE, tmp_path)), saved.attrs["identity"], False).complete
    saved.assign_attrs(version=2).to_netcdf(tmp_path / "later.nc")
    with pytest.raises(mx.InputError, match="Upgrade"):
        CatalogueFile(tmp_path / "later.nc", saved.attrs["identity"], False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are no margins")
def test_workers_and_a_cluster_give_the_same_values(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue, "_VALUES_IN_A_CHUNK", 3000)

    def values(name, **where):
        model = model_named("student_maxid", c=5.0)
        return xr.load_dataset(simulate_catalogue(KEY, model, tmp_path / name, 40, sites=scattered_sites(300), **where))

    here = values("here.nc")
    assert here.identical(values("workers.nc", workers=2))
    with loopback_cluster(tmp_path, workers=1) as (address, _):
        assert here.identical(values("cluster.nc", scheduler=address))


def test_a_catalogue_that_the_first_release_began_is_finished(tmp_path, margins):
    whole = write(tmp_path / "whole.nc", margins)
    begun = whole.copy(deep=True).assign_attrs(identity="a digest that cannot be computed again")
    del begun.attrs["Conventions"]
    begun["value"][1024:], begun["written"][1024:] = np.nan, 0
    begun.to_netcdf(tmp_path / "a.partial.nc")
    other = margins.with_coefficients(margins.coefficients + 0.01, np.eye(30))
    with pytest.raises(mx.InputError, match="overwrite=True"):
        write(tmp_path / "a.nc", other)
    seen = []
    assert write(tmp_path / "a.nc", margins, progress=lambda done, total: seen.append(done)).equals(whole)
    assert seen == [2048, 2500]


def test_members_take_turns_and_a_failed_check_is_in_the_file(tmp_path):
    with pytest.warns(mx.MaxidWarning, match="failed"):
        path = simulate_catalogue(KEY, apart_or_together(SITES), tmp_path / "a.nc", 2000, progress=False)
    found = xr.load_dataset(path)
    together = found["u"].std("site").to_numpy() < 0.02
    assert together.sum() == 500
    assert together[:400].mean() == pytest.approx(0.25, abs=0.07)
    assert (together == found["draw"]).all()
    assert "The check failed." in found.attrs["notes"]
    assert (found.attrs["Conventions"], found["u"].attrs["units"]) == ("CF-1.11", "1")


@pytest.mark.filterwarnings("ignore:There are no margins")
def test_a_changing_range_is_taken_at_each_replicates_time(tmp_path):
    model = mx.make_model("gaussian_copula", correlation={"range_covariates": {"time": 2000}}, range_time=1.0)
    path = simulate_catalogue(KEY, model, tmp_path / "a.nc", 600, sites=SITES, times=np.tile([1990, 2010], 300))
    spread = xr.load_dataset(path)["u"].std("site").groupby("time").mean().to_numpy()
    assert spread[0] > 0.2 > 0.02 > spread[1]
    with pytest.raises(mx.InputError, match="needs a time"):
        simulate_catalogue(KEY, model, tmp_path / "b.nc", 600, sites=SITES)


def test_a_catalogue_of_rounded_data_agrees_with_the_joint_risk(tmp_path):
    maxima = pd.DataFrame(5 * np.round(np.random.default_rng(0).gumbel(20, 3, (300, 10)) / 5), columns=SITES.names)
    margins = mx.fit_margins(maxima)
    values = write(tmp_path / "a.nc", margins, 20_000)["value"].to_numpy()
    assert not (values % 5).any()
    risk = mx.joint_risk(MODEL, SITES, margins=margins, level=[20, 22, 25], at_least=3)["probability"]
    np.testing.assert_allclose([((values > level).sum(axis=1) >= 3).mean() for level in (20, 22, 25)], risk, atol=0.01)
