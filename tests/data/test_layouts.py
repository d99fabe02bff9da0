"""Made-up files with flags, totals of several days and units, and layouts without a usual header."""

# The samples are clearest with their lines whole.
# ruff: noqa: E501

import io
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from maxid_jax import InputError, MaxidWarning, block_maxima, read_sites, read_table
from maxid_jax.data import options as limits
from maxid_jax.data.files import sources
from tests.data.samples import FAULTS, check, save

pytestmark = pytest.mark.filterwarnings("error::maxid_jax.MaxidWarning")

NAN = np.nan
GUST = "Spd of Max Gust"
STORED = {"variable": "PRCP", "units": "stored"}
GULL = "gull_haven-999-xxx-made"
FILES = [
    ("ghcn-multiday.csv", STORED, {"USC00999903": [25, NAN, 61, 0]}, "MDPR, such as 1420", "2001-06-01", "0.1 mm"),
    ("midas-daily-rain.csv", {"variable": "prcp_amt"}, {"999001": [4.2, 11.5, 96.4, 0.6]}, "total of 5 days", "2001-01-01", "mm"),
    ("midas-daily-rain.csv", {"flagged": "drop", "site_column": "src_id"}, {"99901": [4.2, 11.5, NAN, 0.6]}, "left out", "2001-01-01", "mm"),
    ("usgs-peaks.rdb", {}, {"09999901": [1250, 40, 2210, 5300, 980, NAN]}, "upper bounds (code 4), such as 40", "2001", "ft³/s"),
    ("usgs-peaks.rdb", {"flagged": "drop"}, {"09999901": [1250, 40, 2210, 5300, 980, NAN]}, "lower bounds (code 8), such as 5300", "2001", "ft³/s"),
    ("99901h2010.txt", {"variable": "WVHT"}, {"99901": [2.15, 4.6, NAN, 3.85]}, None, "2010-02-06 00:50", "m"),
    ("99901h2010.txt", {"variable": "PRES"}, {"99901": [1004.2, 999, NAN, 1001.6]}, None, "2010-02-06 00:50", "hPa"),
    ("09999902_streamflow_qc.txt", {}, {"09999902": [212, 1480, NAN, 635]}, None, "1990-03-01", "ft³/s"),
    ("h999.csv", {"missing": -32767}, {"h999": [1312, 1688, NAN, 2047]}, None, "1995-11-20", "mm"),
    ("h999.csv", {}, {"h999": [1312, 1688, NAN, 2047]}, None, "1995-11-20", "mm"),
    (GULL, {}, {GULL: [1.42, 2.31, NAN, NAN, 1.96]}, "such as 9.87", "2005-01-11", "m"),
    ("unnamed-date.csv", {}, {"Alder": [1.5, 27, 3.25]}, None, "2001-01-01", None),
    ("wave-buoy-variables.csv", {"variable": "Hs"}, {"Hs": [1.2, 1.4, 1.9]}, None, "2001-01-01", None),
    ("knmi-rain-legend.txt", {"variable": "RD"}, {"901": [0, 12.3, 45.6]}, None, "2001-01-01", "mm"),
    ("r-na.rds", {}, {"A": [12.5, 61.5, NAN, 9, 16], "B": [14, 22, 18.5, 11, 13]}, None, "2001-01-01", None),
]  # fmt: skip


@pytest.mark.parametrize(("name", "options", "expected", "note", "start", "unit"), FILES)
def test_files(name, options, expected, note, start, unit):
    table = check(FAULTS / name, expected, note, **options)
    assert (table.index[0], table.attrs.get("units")) == (pd.Timestamp(start), unit)


MIDAS = (
    "Conventions,G,BADC-CSV,1\n"
    + "comments,G,1,2\n" * 400
    + "data\nob_end_time,id,id_type,ob_hour_count,version_num,met_domain_name,src_id,prcp_amt\n"
)
BY_YEAR = "USC00999901,20010101,PRCP,0,P,,0,\nUSC00999901,20010102,PRCP,7,,,0,\nUSC00999901,20010105,MDPR,90,,,0,\n"
TEXTS = {
    "NDBC until 1998": ("YY MM DD hh WD WSPD GST BAR\n98 01 01 00 99 8.2 8.9 999.0\n98 01 01 01 999 99.0 99.0 9999.0\n", {"variable": "WDIR"}, [99, NAN], None, "1998-01-01"),
    "NDBC in 2000": ("YYYY MM DD hh WSPD GST TIDE\n2000 01 01 14 2.3 2.6\n2000 01 01 15 2.6 2.9 1.50\n", {"variable": "TIDE"}, [NAN, 1.5], None, "2000-01-01 14:00"),
    "NDBC, recent": ("#YY MM DD hh mm WSPD GST\n#yr mo dy hr mn m/s m/s\n2024 01 01 01 50 3.0 MM\n2024 01 01 00 50 4.0 5.0\n", {"variable": "GST"}, [5, NAN], None, "2024-01-01 00:50"),
    "NDBC, by an older name": ("#YY MM DD hh mm WSPD GST PRES\n2024 01 01 01 50 3.0 4.0 999.0\n", {"variable": "BAR"}, [999], None, "2024-01-01 01:50"),
    "CAMELS, weather": ("46.84\n353.00\n2260093113\nYear Mnth Day Hr dayl(s) prcp(mm/day)\n2014 09 30 12\t40000\t3.5\n2014 10 01 12\t40000\t1.2\n", {"variable": "prcp"}, [3.5, 1.2], None, "2014-09-30 12:00"),
    "minutes headed mm": ("YYYY,MM,DD,hh,mm,Elk\n2001,1,1,0,10,4\n2001,1,1,0,20,5\n", {}, [4, 5], None, "2001-01-01 00:10"),
    "millimetres headed mm": ("year,month,day,hour,Elk (mm)\n2001,1,1,0,10\n2001,1,1,1,20\n", {}, [10, 20], None, "2001-01-01"),
    "no header, daily": ("A title\n1995;11;30;13,5\n1995;12;1;16\n", {}, [13.5, 16], None, "1995-11-30"),
    "no header, hourly": ("1995,11,20,0,1312\n1995,11,20,1,-32767\n", {"missing": -32767}, [1312, NAN], None, "1995-11-20"),
    "no header, long": ("".join(f"{day.year} {day.month} {day.day} 1.5\n" for day in pd.date_range("2001", periods=500)), {}, [1.5] * 500, None, "2001-01-01"),
    "a Series from pandas": (",0\n2001-01-01,1.5\n2001-01-02,2\n", {}, [1.5, 2], None, "2001-01-01"),
    "the same with a row of units": (",Elk\n,-\n2001-01-01,1.5\n2001-01-02,2\n", {}, [1.5, 2], None, "2001-01-01"),
    "a stated code": ("# Missing values are marked with -99.9\ndate,Elk\n2001,-99.9\n2002,3\n", {}, [NAN, 3], None, "2001"),
    "a count of missing values": ("# Missing values: 99\ndate,Elk\n2001,99\n2002,80\n", {}, [99, 80], None, "2001"),
    "GHCN by year, presumed zero": (BY_YEAR, STORED, [NAN, 7], "presumed zero", "2001-01-01"),
    "GHCN by year, several days": (BY_YEAR, STORED, [NAN, 7], "MDPR, such as 90", "2001-01-01"),
    "GHCN by station, presumed zero": ('STATION,DATE,LATITUDE,PRCP,PRCP_ATTRIBUTES\nUSC00999901,2001-01-01,4,0,"P,,0"\nUSC00999901,2001-01-02,4,0,"T,,P"\n', STORED, [NAN, 0], "presumed zero", "2001-01-01"),
    "MIDAS, hourly": (MIDAS + "2001-01-01 08:00:00,5,RAIN,1,1,SREW,9,1.5\n2001-01-01 09:00:00,5,RAIN,1,0,SREW,9,80\n2001-01-01 09:00:00,5,RAIN,1,1,SREW,9,0.8\n2001-01-01 09:00:00,5,RAIN,12,1,NCM,9,7\nend data\n", {}, [1.5, 0.8], "more hours", "2001-01-01 08:00"),
    "USGS, a bound": ("agency_cd\tsite_no\tdatetime\t1_00060_00003\t1_00060_00003_cd\n5s\t15s\t20d\t14n\t10s\nUSGS\t01\t2001-01-01\t5\tA:>\n", {}, [5], "only bounds", "2001-01-01"),
}  # fmt: skip


@pytest.mark.parametrize("form", TEXTS)
def test_other_files_of_these_kinds(form, tmp_path):
    text, options, expected, note, start = TEXTS[form]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = read_table(save(tmp_path, text), **options)
    np.testing.assert_array_equal(table, np.transpose([expected]))
    assert table.index[0] == pd.Timestamp(start)
    assert any(note in str(one.message) for one in caught) if note else not caught


@pytest.mark.parametrize(
    "text",
    [
        "1995,11,20,3,1312\n1995,11,21,4,1688\n",
        "1995,11,20,0,13,70\n1995,11,20,1,16,80\n",
        "NaN,11,20,0,1312\n1995,11,20,1,1688\n",
    ],
)
def test_several_series_without_a_header_are_refused(text):
    with pytest.raises(InputError, match="no header"):
        read_table(io.StringIO(text))


def test_a_month_presumed_dry_is_missing_and_its_totals_are_told():
    text = (FAULTS / "ghcn-presumed-zero.dly").read_text()
    text += "USC00999904200108MDPR  950  0" + "-9999   " * 30 + "\n"
    with pytest.warns(MaxidWarning, match="presumed zero"), pytest.warns(MaxidWarning, match="MDPR, such as 950"):
        table = read_table(io.StringIO(text), **STORED)
    assert block_maxima(table, "monthly").to_numpy().tolist() == [[180]]


def test_calm_days_count_as_observed():
    with pytest.warns(MaxidWarning, match="calm days"):
        table = read_table(FAULTS / "eccc-calm-blank.csv", variable=GUST)
    maxima = block_maxima(table, "monthly")
    assert (maxima.to_numpy().tolist(), maxima.attrs["units"]) == ([[83], [57]], "km/h")
    assert table.index[table.iloc[:, 0].isna()].day.tolist() == [20, 20]
    assert read_table(FAULTS / "eccc-calm-blank.csv", variable=GUST, flagged="drop").count().item() == 20


def test_blanks_that_are_no_calm_days():
    days = pd.date_range("2018-01-01", periods=60)
    gusts = pd.Series("", days)
    gusts.iloc[[0, 2, 5, 8, 40, 42]] = ["40", "<31", "50", "45", "60", "35"]
    rows = pd.DataFrame({"Station Name": "ELK", "Climate ID": "9", "Date/Time": days, "Max Temp (°C)": 5.0})
    rows = rows.assign(**{"Max Temp Flag": "", f"{GUST} (km/h)": gusts.to_numpy(), f"{GUST} Flag": ""})
    rows.loc[43:, "Max Temp (°C)"] = NAN  # the rest of the current year
    without = rows.assign(**{"Station Name": "FOX", "Climate ID": "8", f"{GUST} (km/h)": ""})[:20]
    with pytest.warns(MaxidWarning):
        table = read_table(io.StringIO(pd.concat([rows, without]).to_csv(index=False)), variable=GUST)
    assert np.flatnonzero(table["ELK"] == 31).tolist() == [2, 3, 4, 6, 7, 41]
    assert table["FOX"].isna().all()


def test_a_station_without_the_variable_is_named_and_passed_over():
    with pytest.warns(MaxidWarning, match="Site '9914' has no values of FX"):
        assert list(read_table(FAULTS / "dwd-one-without-gusts.zip", variable="FX")) == ["9911", "9912", "9913"]


def test_the_variables_of_a_buoy_are_no_sites():
    with pytest.warns(MaxidWarning, match="look like variables.*--variable"):
        read_table(FAULTS / "wave-buoy-variables.csv")


def test_the_na_of_r_hides_no_value():
    assert np.nanmax(read_table(FAULTS / "r-na.rds")["A"].to_numpy()) == 61.5
    with pytest.raises(InputError, match="-9999 looks like a code"):
        read_table(FAULTS / "r-na-code.RData")
    values = np.array([1.0, 61.5, 0, 9])
    values.view(np.uint64)[2] = 0x7FF00000000007A2
    for table in (block_maxima(pd.DataFrame({"a": values, "b": 1.0}), "none"), read_table(pd.DataFrame({"a": values}))):
        assert table["a"].to_numpy().view(np.uint64)[2] >> 51 & 1


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("date,Elk (m/s),Fox (m/s)\n2001,1,2\n", "m/s"),
        ("date,Elk,Fox\n,m3/s,m3/s\n2001,1,2\n", "m3/s"),
        ("# Unit: °C\ndate,Elk,Fox\n2001,1,2\n", "°C"),
        ("site,date,Rain [mm]\nElk,2001,1\n", "mm"),
        ("site,date,value,unit\nElk,2001,1,kt\n", "kt"),
        ("date,Gary (IN),Elkhart (IN)\n2001,1,2\n", None),
        ("date,Elk (upper),Fox (upper)\n2001,1,2\n", None),
    ],
)
def test_a_stated_unit_is_kept(text, unit):
    table = read_table(io.StringIO(text))
    assert table.attrs.get("units") == read_table(table).attrs.get("units") == unit


@pytest.mark.parametrize(
    "texts",
    [
        ["date,Elk,Fox\n,m/s,kt\n2001,1,2\n"],
        ["site,date,value,unit\nElk,2001,1,kt\nFox,2001,1,m/s\n"],
        ["date,Elk\n,m/s\n2001,1\n", "date,Fox\n,km/h\n2001,1\n"],
    ],
)
def test_units_that_differ_are_told(texts):
    with pytest.warns(MaxidWarning, match="differ in their units"):
        assert "units" not in read_table(list(map(io.StringIO, texts))).attrs


def test_lists_of_stations(tmp_path):
    np.testing.assert_array_equal(read_sites(FAULTS / "ecad-stations.txt").covariates["HGHT"][:3], [120, NAN, 640])
    assert read_sites(FAULTS / "midas-daily-rain.csv").lonlat.tolist() == [[-2.5, 54.25]]
    twice = "station,Latitude (DMS),Longitude (DMS),Latitude,Longitude\nA,523000,51500,52.5,5.25\n"
    assert read_sites(io.StringIO(twice)).lonlat.tolist() == [[5.25, 52.5]]
    shutil.copy(FAULTS / GULL, tmp_path)
    sites = read_sites(tmp_path)
    assert (sites.names, sites.lonlat.tolist()) == ((GULL,), [[-6.5, 55.25]])


def test_the_canadian_inventory_names_its_stations_as_the_data_do():
    text, places = (
        (FAULTS / "eccc-station-inventory.csv").read_text(),
        [[-104.25, 51.5], [-86.5, 48.75], [-64.1, 44.25]],
    )
    for options, first in (({}, "LOON COULEE"), ({"site_column": "Climate ID"}, "9990003")):
        sites = read_sites(io.StringIO(text), **options)
        assert (sites.names[0], sites.lonlat.tolist()) == (first, places)
    awkward = text.replace("MARTEN BAY", "LOON COULEE").replace('"44.25","-64.1"', '"",""')
    assert read_sites(io.StringIO(awkward)).names == ("LOON COULEE (9990003)", "LOON COULEE (999A004)")


@pytest.mark.parametrize(
    "units",
    ["-,degrees_east,degrees_north,m", "name,°E,°N,m a.s.l.", "text,decimal degrees,decimal degrees,metres", "1,dd,dd,masl", "id,WGS84,WGS84,m"],
)  # fmt: skip
def test_a_list_of_sites_with_a_row_of_units(units):
    sites = read_sites(io.StringIO(f"station,lon,lat,alt\n{units}\n260,5,52,3\n344,6,53,4\n"))
    assert (sites.names, sites.lonlat.tolist()) == (("260", "344"), [[5, 52], [6, 53]])
    assert sites.covariates["alt"].tolist() == [3, 4]


def test_a_file_over_the_limit_is_not_read(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 50)
    monkeypatch.setattr(sources, "_read", lambda *_: pytest.fail("The file was read."))
    for name, options in (("h999.csv", {}), ("ghcn-by-year.csv", {"variable": "PRCP"})):
        with pytest.raises(InputError, match="limit of 50 bytes"):
            read_table(FAULTS / name, **options)
