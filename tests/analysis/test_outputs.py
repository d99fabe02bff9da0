import csv
import io
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax import InputError
from maxid_jax.analysis.output.csv_tables import csv_text
from maxid_jax.analysis.output.folder import OutputFolder, file_stem, fingerprint
from maxid_jax.caching import trim


class Result(str):
    def save(self, path):
        path.parent.mkdir(exist_ok=True)
        path.write_text(self)


@given(st.text(' =+-@\t\r\n,"a1', min_size=1, max_size=6))
def test_no_name_becomes_a_formula(name):
    text = csv_text(pd.DataFrame({name: [-1.5], "site": [name]}))
    (heading, _), (number, cell) = csv.reader(io.StringIO(text, newline=""))
    assert number == "-1.5"
    assert heading == cell
    assert cell.removeprefix("'") == name.replace("\r", "\n")
    assert not cell.lstrip().startswith(("=", "+", "-", "@")) or re.fullmatch(r"[+-]1+", cell)


@given(st.lists(st.text("aA./\\ é-_", min_size=1, max_size=4), unique=True, min_size=2, max_size=20))
def test_labels_give_distinct_plain_file_names(labels):
    stems = [file_stem(label) for label in labels]
    assert len(set(stems)) == len(labels)
    assert all(re.fullmatch("[a-z0-9_]+", stem) for stem in stems)


def test_a_fingerprint_sees_every_value():
    values = np.zeros((2000, 3))
    changed = values.copy()
    changed[1000, 1] = 1e-300
    prints = [fingerprint(part, {"a": 1}) for part in (values, values.copy(), changed, values.T)]
    assert prints[0] == prints[1]
    assert len({*prints, fingerprint(values, {"a": 2})}) == 4


def test_only_its_own_stale_files_are_removed(tmp_path):
    first = OutputFolder(tmp_path)
    for name in ("kept", "changed", "unwanted", "edited"):
        first.save(f"fits/{name}", Result(name), "sources")
    (tmp_path / "fits" / "edited").write_text("by its user")
    (tmp_path / "fits" / "foreign").write_text("by its user")
    second = OutputFolder(tmp_path)
    second.keep_only({"fits/kept": "sources", "fits/changed": "others", "fits/edited": "sources"})
    assert sorted(path.name for path in (tmp_path / "fits").iterdir()) == ["edited", "foreign", "kept"]
    assert [second.holds(f"fits/{name}", "sources") for name in ("kept", "edited")] == [True, False]


def test_a_manifest_cannot_remove_files_outside_its_folder(tmp_path):
    OutputFolder(tmp_path).write("precious", "text")
    manifest = json.loads((tmp_path / "outputs.json").read_text())
    entry = manifest["files"].pop("precious")
    manifest["files"] = {"../precious": entry, str(tmp_path / "precious"): entry}
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "outputs.json").write_text(json.dumps(manifest))
    OutputFolder(tmp_path / "out").keep_only({})
    assert (tmp_path / "precious").exists()


def test_the_first_version_of_the_manifest_is_read(tmp_path):
    shutil.copy(Path(__file__).parent / "samples" / "outputs_v1.json", tmp_path / "outputs.json")
    Result("abc").save(tmp_path / "fits" / "monthly-general.json")
    assert OutputFolder(tmp_path).holds("fits/monthly-general.json", "1234")


@pytest.mark.parametrize(
    "text", ["", "[]", '{"files": 3}', '{"format": "maxid_jax.outputs", "version": 99, "files": {}}']
)
def test_a_damaged_manifest_holds_nothing(tmp_path, text):
    OutputFolder(tmp_path).save("fit", Result("abc"), "sources")
    (tmp_path / "outputs.json").write_text(text)
    assert not OutputFolder(tmp_path).holds("fit", "sources")


def test_inputs_are_never_replaced(tmp_path):
    with pytest.raises(InputError, match="which is an input"):
        OutputFolder(tmp_path, [tmp_path / "tables" / "weekly-maxima.csv"])
    (tmp_path / "settings.toml").write_text("mine")
    OutputFolder(tmp_path, [tmp_path / "settings.toml"]).write("settings.toml", "theirs")
    assert (tmp_path / "settings.toml").read_text() == "mine"


def test_the_cache_loses_its_oldest_entries(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    trim(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["middle-cache", "new-cache", "other"]
