"""Long files take a faster path, which must give what the careful one gives."""

import io
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from maxid_jax import InputError, read_table
from maxid_jax.data import options
from maxid_jax.data.text import bulk, stamps

TABLE = pd.DataFrame(
    np.random.default_rng(0).gumbel(20, 5, (60, 3)),
    pd.date_range("2001-12-01", periods=60, name="date", unit="us"),
    ["007", "B", "C"],
).mask(lambda table: table < 14)
LONG = TABLE.round(1).reset_index().melt("date", var_name="station").assign(name="Elk, NE")
FORMS = [
    TABLE.to_csv(),
    "Title\n\n" + TABLE.round(2).to_csv(sep=";", decimal=",", na_rep="-", date_format="%d.%m.%Y") + "Source: masts\n",
    TABLE.round().to_csv(sep=";", float_format="%g", date_format="%Y%m%d"),
    TABLE.round(1).to_csv(sep=" ", na_rep="NA", lineterminator="\r\n"),
    TABLE.to_csv(sep="\t", index=False, na_rep="NA"),
    LONG.to_csv(quoting=1),
    LONG.drop(columns="date").assign(year=LONG.date.dt.year, month=LONG.date.dt.month, day=LONG.date.dt.day).to_csv(),
]
CELLS = [
    "",
    "NA",
    "n/a",
    "M",
    "1.234",
    "1,234",
    '"1,5"',
    "inf",
    "-9999",
    " 7 ",
    "True",
    "1e3",
    '"',
    "#",
    "2001-02-30",
    "é",
]


def outcome(text):
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_table(io.StringIO(text, newline=""))
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("text", FORMS)
def test_regular_files_take_the_fast_path(text, monkeypatch):
    found = []
    monkeypatch.setattr(bulk, "_regular", lambda *given, real=bulk._regular: found.append(real(*given)) or found[0])
    np.testing.assert_allclose(outcome(text), TABLE, atol=0.5 * (text != FORMS[0]), rtol=0)
    assert found[0] is not None


@settings(max_examples=150)
@given(st.sampled_from(FORMS), st.integers(20, 45), st.integers(0, 3), st.sampled_from([*CELLS, *range(5)]))
def test_both_paths_agree_on_a_damaged_row(text, row, column, damage):
    lines, mark = text.split("\n"), next(mark for mark in ";\t, " if mark in text.split("\n")[5])
    cells = lines[row].split(mark)
    if isinstance(damage, str):
        cells[column % len(cells)] = damage
    else:
        cells = [cells[1:], [*cells, "1"], [""], ["#" + cells[0], *cells[1:]], lines[0].split(mark)][damage]
    text = "\n".join([*lines[:row], mark.join(cells), *lines[row + 1 :]])
    fast = outcome(text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "_regular", lambda *_: None)
        patch.setattr(stamps, "regular_dates", lambda *_: None)
        careful = outcome(text)
    if isinstance(careful, str):
        assert isinstance(fast, str)
        assert fast.partition(":")[0] == careful.partition(":")[0]
    else:
        assert_frame_equal(fast, careful, check_exact=True)


def test_a_table_of_many_sites():
    table = pd.concat([TABLE.add_suffix(f"_{copy}") for copy in range(20)], axis=1)
    for pattern in ("%Y%m%d", "%d/%m/%Y"):
        assert_frame_equal(
            outcome(table.to_csv(na_rep="NA", date_format=pattern)), table, check_freq=False, check_exact=True
        )


def test_too_many_cells_are_refused_before_any_is_parsed(monkeypatch):
    monkeypatch.setattr(options, "MAX_CELLS", 10_000_000)
    file, start = io.BytesIO((b"1," * 999 + b"1\n") * 10_001), time.process_time()
    with pytest.raises(InputError, match="10,001,000 cells"):
        read_table(file)
    assert time.process_time() - start < 1
