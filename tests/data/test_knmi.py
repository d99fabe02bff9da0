import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from maxid_jax import InputError, MaxidWarning, block_maxima, read_sites, read_table
from tests.data.samples import save, service_text

pytestmark = pytest.mark.filterwarnings("error")

STATION_FILE = """A made-up sample; it has a title, commas, and a legend

FXX       = Gust (in 0.1 m/s)
RH        = Rain (in 0.1 mm) (-1 for <0.05 mm)
UG        = Humidity (in percents)

# STN,YYYYMMDD,  FXX,   RH,   UG

  {0},20010101,  123,   -1,   88
  {0},20010102,     ,   25,   90
"""


@pytest.mark.parametrize(("variable", "expected"), [(None, [12.3, np.nan]), ("rh", [0, 2.5]), ("UG", [88, 90])])
def test_units(tmp_path, variable, expected):
    table = read_table(save(tmp_path, STATION_FILE.format(260)), variable=variable)
    np.testing.assert_array_equal(table["260"], expected)


def test_files_zipped_joined_or_saved_again(tmp_path):
    texts = [STATION_FILE.format(code) for code in (260, 344)]
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"etmgeg_{number}.txt", text)
    expected = pd.DataFrame({"260": [12.3, np.nan], "344": [12.3, np.nan]}, pd.to_datetime(["20010101", "20010102"]))
    joined = "".join(texts)
    bare = joined[joined.index("STN,") :].replace(",", ";")
    for path in (tmp_path / "both.zip", save(tmp_path, joined), save(tmp_path, bare, "bare.csv")):
        assert_frame_equal(read_table(path), expected.rename_axis("date"), check_index_type=False, check_freq=False)


def test_columns_in_another_order(tmp_path):
    text = "TN,FXX,YYYYMMDD,STN\n-3,123,20010101,260\nNA,90,20010102,260\n"
    assert read_table(save(tmp_path, text))["260"].tolist() == [12.3, 9]


def test_hour_24_belongs_to_its_day(tmp_path):
    rows = "".join(f"260,2001010{day},{hour},{100 * day + hour}\n" for day in (1, 2) for hour in range(1, 25))
    table = read_table(save(tmp_path, "# STN,YYYYMMDD,HH,FX\n" + rows))
    assert block_maxima(table, "daily")["260"].tolist() == [12.4, 22.4]


def test_converted_values_are_not_converted_again(tmp_path):
    with pytest.warns(MaxidWarning, match="converted"):
        assert read_table(save(tmp_path, "STN,YYYYMMDD,FXX\n260,20010101,12.3\n")).iloc[0, 0] == 12.3


def test_stations(tmp_path):
    sites = read_sites(save(tmp_path, service_text([250], [(250, 20010101, 90)])))
    assert (sites.names, sites.lonlat.tolist(), sites.covariates["alt"][0]) == (("250",), [[5, 52.1]], -1.9)
    with pytest.raises(InputError, match="no coordinates"):
        read_sites(save(tmp_path, STATION_FILE.format(260)))


def test_real_file_agrees_with_the_gusts(knmi):
    table = read_table(knmi / "etmgeg_excerpt.txt")
    assert table.shape[1] == 3
    assert_frame_equal(table, read_table(knmi / "gusts.csv").loc[table.index, table.columns], check_exact=True)
