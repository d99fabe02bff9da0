"""Made-up files in the layouts that agencies publish."""

# The samples are clearest with their lines whole.
# ruff: noqa: E501

import gzip
import io
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

from maxid_jax import InputError, read_sites, read_table
from maxid_jax.data import options as limits
from tests.data.samples import FAULTS, check, save

pytestmark = pytest.mark.filterwarnings("error::maxid_jax.MaxidWarning")

NAN = np.nan
RAIN, GUST = "Rainfall amount (millimetres)", "Spd of Max Gust (km/h)"
BY_YEAR = {"XX000000001": [120, 8], "XX000000002": [0, 310]}
BOM = {"099901": [0, 12.4, NAN, NAN, 88]}


def files(names):
    return [FAULTS / name for name in names.split()]


@pytest.mark.parametrize(
    ("names", "options", "expected", "note"),
    [
        ("knmi-rain-legend.txt", {"variable": "RD"}, {"901": [0, 12.3, 45.6]}, None),
        ("knmi-rain-legend.txt", {"variable": "RD", "units": "stored"}, {"901": [0, 123, 456]}, None),
        ("one-station-variables.csv", {"variable": "wpgt"}, {"one-station-variables": [41, 68.5, 55.4]}, None),
        (
            "bom-rain.csv bom-rain-2.csv",
            {"variable": RAIN},
            BOM | {"099902": [0, 30.2, NAN, NAN, 5]},
            "total of 3 days",
        ),
        ("bom-download.zip", {}, BOM, "such as 88"),
        ("bom-rain.csv", {"flagged": "drop"}, {"099901": [0, 12.4, NAN, NAN, NAN]}, "left out"),
        ("grdc-a.txt grdc-b.txt", {}, {"9000001": [1.5, 20, 3], "9000002": [9, 2, 4.5]}, None),
        (
            "grdc-a.txt grdc-b-later.txt",
            {},
            {"9000001": [1.5, 20, 3] + [NAN] * 3, "9000002": [NAN] * 3 + [9, 2, 4.5]},
            None,
        ),
        ("ghcn-by-year.csv", {"variable": "PRCP"}, BY_YEAR, "tenths of mm"),
        ("ghcn-by-year-header.csv", {"variable": "prcp", "units": "stored"}, BY_YEAR, None),
        ("ghcn-by-year-one-element.csv", {}, BY_YEAR, "tenths of mm"),
        ("ghcn-attributes.csv", {"units": "whole"}, {"USC00999901": [2.5, NAN, 0]}, "such as 7620"),
        ("ghcn-attributes.csv", {"flagged": "keep", "units": "stored"}, {"USC00999901": [25, 7620, 0]}, None),
        ("ecad-suspect.txt", {}, {"9001": [251, NAN, NAN, 263]}, "such as 587"),
        ("eccc-gust-below.csv", {"variable": GUST}, {"ELK FLAT": [31, 74, 31]}, "<31"),
        ("smhi-hourly.csv", {"variable": "Byvind"}, {"99001": [11, 14.5, 21.3, 8.2, 9.9, 7]}, None),
        ("usgs-daily.rdb", {}, {"09990001": [120, 845, 310]}, None),
        ("open-meteo.csv", {}, {"50.125N_7.25E": [41, 77.4, 52.2]}, None),
        ("maxima.rds", {}, {"A": [21.5, 30, 25.2], "B": [19, 27.4, 33.1]}, None),
    ],
)
def test_values(names, options, expected, note):
    assert check(files(names), expected, note, **options).index[0].year == 2001


def test_months_across():
    table = read_table(FAULTS / "ghcn-station.dly", variable="PRCP", units="stored")
    assert table.index.equals(pd.date_range("2001-01-01", periods=59, unit="us"))
    np.testing.assert_array_equal(table["XX000000001"], np.where(table.index.day == 3, NAN, table.index.day))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            "ghcnd-stations.txt",
            {"XX000000001": [-100.25, 40.5], "XX000000002": [-99.5, 41.125], "XX000000003": [-101, 39.75]},
        ),
        ("ghcn-attributes.csv ghcn-attributes-2.csv", {"USC00999901": [-100.25, 40.5], "USC00999902": [-100.25, 41]}),
        ("dwd-stations.txt", {"09901": [8.25, 47.5], "09902": [13.5, 52.125]}),
        ("open-meteo.csv", {"50.125N_7.25E": [7.25, 50.125]}),
        ("grdc-a.txt grdc-b.txt", {"9000001": [9.25, 48.5], "9000002": [9.25, 48.5]}),
        ("smhi-hourly.csv", {"99001": [17.2, 59.1]}),
        ("eccc-gust-below.csv", {"ELK FLAT": [-100.5, 50.25]}),
    ],
)
def test_sites(names, expected):
    sites = read_sites(files(names))
    assert dict(zip(sites.names, sites.lonlat.tolist(), strict=True)) == expected


def test_a_station_without_altitude():
    np.testing.assert_array_equal(read_sites(FAULTS / "ghcnd-stations.txt").covariates["alt"], [800, 655.3, NAN])


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("one-station-variables.csv", {"variable": "gust"}, "no column 'gust'"),
        ("eccc-empty-year.csv", {}, "no values"),
        ("ghcn-by-year.csv", {}, "TMAX, PRCP.*--variable"),
        ("ghcn-station.dly", {"variable": "SNOW"}, "TMAX, PRCP"),
        ("ghcn-by-year-one-element.csv usgs-daily.rdb", {}, "differ in what they hold"),
        ("usgs-daily.rdb", {"sheet": "one"}, "no use for the option sheet"),
        ("valid-range.nc", {"delimiter": ";"}, "no use for the option delimiter"),
        ("maxima.rds", {"units": "whole"}, "--units"),
    ],
)
def test_refusals(names, options, message):
    with pytest.raises(InputError, match=message):
        read_table(files(names), **options)


def test_a_folder_or_a_pattern_gives_table_and_sites(tmp_path):
    for path in files("ghcn-attributes.csv ghcn-attributes-2.csv"):
        shutil.copy(path, tmp_path)
    save(tmp_path, "Read me", "readme.txt")
    for source in (tmp_path, f"{tmp_path}/*.csv"):
        table = read_table(source, flagged="keep", units="whole")
        assert tuple(table) == read_sites(source).names
        assert table.max().to_dict() == {"USC00999901": 762, "USC00999902": 13}


USGS = "#\nagency_cd\tsite_no\tdatetime\t{0}_00060_00003\t{0}_00060_00003_cd\t{0}_00010_00001\t{0}_00010_00001_cd\n5s\t15s\t20d\t14n\t10s\t14n\t10s\n"
OPEN_METEO = (
    "location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n0,50.0,7.0,80.0,0,GMT,GMT\n"
    "1,51.0,-7.5,NaN,0,GMT,GMT\n\nlocation_id,time,rain (mm)\n0,2001-01-01T00:00,1\n1,2001-01-01T00:00,2\n\n"
    "location_id,time,rain_sum (mm)\n0,2001-01-01,3\n1,2001-01-01,4\n"
)
VARIANTS = {
    "KNMI, in Dutch alone": ("RD = neerslag in tiende millimeters\nSTN,YYYYMMDD,RD\n901,20010101,123\n", {}, {"901": [12.3]}, None),
    "ECA&D without STAID": (
        "17-21 RR : rain in 0.1 mm\nThis is the series of A, B (STAID: 000247)\n\n SOUID, DATE, RR, Q_RR\n5,20010101,12,0\n6,20010102,999,0\n",
        {"units": "whole"}, {"247": [1.2, 99.9]}, None,
    ),
    "DWD": ("STATIONS_ID;MESS_DATUM;QN_3;  FX;  FM;eor\n  44;20010101;10;-999;3.1;eor\n  44;20010102;10;21.5;4;eor\n\x1a", {"variable": "FX"}, {"44": [NAN, 21.5]}, None),
    "GHCN as ordered": ('"STATION","NAME","DATE","TMAX"\n"USC00999901","A, NE US","2001-01-01","55"\n', {}, {"USC00999901": [55]}, "units chosen"),
    "USGS, two sites": (
        USGS.format(1) + "USGS\t01\t2001-01-01\tIce\tP\t3\tA\n" + USGS.format(77) + "USGS\t02\t2001-01-01\t5\tA\t4\tA\n",
        {"variable": "00060"}, {"01": [NAN], "02": [5]}, None,
    ),
    "USGS peaks": (
        "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\tgage_ht\n5s\t15s\t10d\t8s\t33s\t8s\nUSGS\t01\t1936-00-00\t900\t7\t2\n"
        "USGS\t01\t2000-03-01\t50\nUSGS\t01\t2000-11-01\t70\t\t1\n",
        {}, {"01": [NAN, 50, 70]}, "water year",
    ),
    "GRDC, corrected": (
        "# GRDC-No.: 9\nYYYY-MM-DD;hh:mm; Original; Calculated; Flag\n2001-01-01;--:--;1.000;2.000; -999\n2001-01-02;--:--;3.500;3.500; 99\n"
        "2001-01-03;--:--;-999.000;-999.000; -999\n",
        {"variable": "Calculated"}, {"9": [2, NAN, NAN]}, "such as 3.5",
    ),
    "Open-Meteo, two places": (OPEN_METEO, {"variable": "rain_sum"}, {"50N_7E": [3], "51N_7.5W": [4]}, None),
    "Environment Canada, older": (
        '"Station Name","ELK"\n"Latitude","44.88"\n"Longitude","-63.51"\n"Climate Identifier","9"\n\n"Legend"\n"A","Accumulated"\n\n'
        '"Date/Time","Year","Month","Day","Total Rain (mm)","Total Rain Flag"\n"2001-01-01","2001","01","01","0.0","C"\n"2001-01-02","2001","01","02","4.5",""\n',
        {}, {"ELK": [NAN, 4.5]}, "unusable",
    ),
    "SMHI, daily": (
        "Stationsnamn;Klimatnummer\nÅ;62\n\nFrån Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn;Nederbördsmängd;Kvalitet;;Tidsutsnitt:\n"
        "2001-01-01 06:00:01;2001-01-02 06:00:00;2001-01-01;;G;;note\n2001-01-02 06:00:01;2001-01-03 06:00:00;2001-01-02;2.5;G\n",
        {}, {"62": [NAN, 2.5]}, None,
    ),
    "a column of elements": ("site,date,parameter,value\na,2001,rain,1\na,2002,wind,9\na,2003,rain,2\n", {"variable": "rain"}, {"a": [1, 2]}, None),
    "the same, under any heading": ("site,date,what,v\na,2001,rain,1\na,2001,wind,9\n", {"variable": "wind"}, {"a": [9]}, None),
    "coordinates alone": ("time,lat,lon,t\n2001-01-01,5,6,1\n2001-01-01,5,7,2\n", {}, {"5N_6E": [1], "5N_7E": [2]}, None),
    "unknown flags": ("date,flow,quality\n2001,5,1\n2002,6,255\n", {}, {"flow": [5, 6]}, "not interpreted"),
    "sites named like flags": ("date,ENS,QC\n2001,5,1.5\n2002,5,2\n", {}, {"ENS": [5, 5], "QC": [1.5, 2]}, None),
    "values headed like elements": ("site,date,quantity\na,2001,5\na,2002,6\n", {}, {"a": [5, 6]}, None),
    "ECA&D, saved from pandas": ("STAID,SOUID,DATE,RR,Q_RR\n1,2,20010101,5.0,1.0\n1,2,20010102,7.0,0.0\n", {}, {"1": [NAN, 7]}, "suspect"),
    "Météo-France's flags": ("NUM_POSTE;ALTI;AAAAMMJJ;RR;QRR\n01;534;20010101;3.2;1\n01;534;20010102;300.2;2\n", {}, {"01": [3.2, 300.2]}, "'QRR'"),
    "numbers of stations": ("Pegel;date;H\n4711;2001;1\n4711;2002;2\n4712;2003;7\n4712;2004;8\n", {"variable": "H"}, {"H": [1, 2, 7, 8]}, "'Pegel'"),
    "melted sites": ("date,variable,value\n2001,a,1\n2001,b,2\n", {}, {"a": [1], "b": [2]}, None),
    "variables as sites": ("date,tmax,prcp\n2001,5,1\n", {}, {"tmax": [5], "prcp": [1]}, "--variable"),
}  # fmt: skip


@pytest.mark.parametrize("form", VARIANTS)
def test_variants(form):
    text, options, expected, note = VARIANTS[form]
    check(io.StringIO(text), expected, note, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OPEN_METEO, "rain .mm.*--variable"),
        ("site,date,parameter,value\na,2001,rain,1\na,2002,wind,9\n", "rain, wind.*--variable"),
        ("site,date,what,v\na,2001,rain,1\na,2001,wind,9\n", "'what' differs.*--variable"),
        ("date,a\n2001,<0.1\n2002,3\n", "bound itself"),
        ("year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2001" + ",1.5" * 12, "each month"),
        ("Title\nabc,20010101,PRCP,120\nabc,20010102,PRCP,8\n", "no header"),
        ("date,element,value\n2001,rain,1\n2002,wind,9\n", "rain, wind.*--variable"),
        ("GRIB\x00\x00\x00\x02", "GRIB file.*cfgrib"),
    ],
)
def test_what_would_be_misread(text, message):
    with pytest.raises(InputError, match=message):
        read_table(io.StringIO(text))


def test_files_are_one_site_only_on_evidence(tmp_path):
    paths = [
        save(tmp_path, f"date,Value\n{year},{year % 10}\n", f"{name}.csv") for name, year in (("a", 2001), ("b", 2002))
    ]
    check(paths, {"a": [1, NAN], "b": [NAN, 2]}, "site of its own")
    for path in paths:
        path.write_text("# Station: Elk\n" + path.read_text())
    check(paths, {"Elk": [1, 2]})
    gusts = (FAULTS / "eccc-gust-below.csv").read_text()
    with pytest.raises(InputError, match=r"Climate ID 9990001.*9990002.*--site-column"):
        read_table([io.StringIO(gusts), io.StringIO(gusts.replace("9990001", "9990002").replace("2001", "2002"))])


def test_archives_with_their_lists_of_stations(tmp_path):
    archives = {
        "9001": {
            "TX_STAID009001.txt": (FAULTS / "ecad-suspect.txt").read_text(),
            "stations.txt": "Stations, invented\n\nSTAID,STANAME   ,CN,      LAT,       LON,HGHT\n\n 9001,ELK  ,NL,+52:30:00,-004:15:00,  2\n",
            "elements.txt": "Prose",
        },
        "44": {
            "produkt_klima_tag.txt": "STATIONS_ID;MESS_DATUM;QN_3;FX;eor\n44;20010101;10;21.5;eor\n",
            "Metadaten_Geraete_00044.txt": "Prose",
            "Metadaten_Geographie_00044.txt": "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname\n"
            "44;45.00;52.8900;8.2300;19450801;19481231;Elk\n44;42.00;52.5000;-4.2500;19490101; ;Elk\n",
        },
        "099901": {
            "IDCJAC0009_099901_1800_Data.csv": (FAULTS / "bom-rain.csv").read_text(),
            "IDCJAC0009_099901_1800_Note.txt": "Bureau of Meteorology station number: 99901\nStation name: ELK\n"
            "Latitude (decimal degrees, south negative): 52.5\nLongitude (decimal degrees, east positive): -4.25\n",
        },
    }  # fmt: skip
    for site, members in archives.items():
        with zipfile.ZipFile(path := tmp_path / f"{site}.zip", "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text)
        assert list(read_table(path, flagged="keep", units="whole")) == [site]
        sites = read_sites(path)
        assert (sites.names, sites.lonlat.tolist()) == ((site.lstrip("0"),), [[-4.25, 52.5]])


def test_dly_files_with_their_list_of_stations(tmp_path):
    for path in files("ghcn-station.dly ghcnd-stations.txt"):
        shutil.copy(path, tmp_path)
    assert list(read_table(tmp_path, variable="TMAX", units="whole")) == [read_sites(tmp_path).names[0]]
    with pytest.raises(InputError, match="TMAX, PRCP"):
        read_table(tmp_path)


@pytest.mark.parametrize("name", ["ghcn-by-year.csv", "ghcn-by-year-header.csv"])
def test_one_element_of_a_year_that_is_too_large(name, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 200)
    for source in (FAULTS / name, io.BytesIO(gzip.compress((FAULTS / name).read_bytes().strip()))):
        check(source, BY_YEAR, variable="PRCP", units="stored")
