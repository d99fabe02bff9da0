"""Sample files of the newest formats open with the numbers that they gave when they were written."""

import json
from pathlib import Path

import pytest

import maxid_jax as mx
from maxid_jax import saving

TESTS = Path(__file__).parents[1]
SAMPLES = TESTS / "release" / "samples"
FIGURES = json.loads((SAMPLES / "figures.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")


def test_every_version_of_every_json_format_has_a_sample():
    saved = [json.loads(path.read_text(encoding="utf-8")) for path in TESTS.glob("**/samples/*.json")]
    found = {(one.get("format"), one.get("version")) for one in saved}
    readable = {name: known for name, known in saving.FORMATS.items() if known.reader}
    assert {(name, 1 + step) for name, known in readable.items() for step in range(known.version)} <= found


@pytest.mark.parametrize("name", ["fit_v3", "margins_v3", "selection_v2", "analysis_v1"])
def test_a_sample_can_be_saved_again_whole(name, tmp_path):
    result = mx.load(SAMPLES / f"{name}.json")
    result.save(tmp_path / "again.json")
    assert mx.load(tmp_path / "again.json").to_dict() == result.to_dict()


def test_a_fit_keeps_its_changing_range():
    fit = mx.load(SAMPLES / "fit_v3.json")
    assert fit.stderr == pytest.approx(FIGURES["fit"]["stderr"], rel=1e-6)
    assert float(fit.model.at(2000).params["range"]) == pytest.approx(FIGURES["fit"]["range in 2000"], rel=1e-9)


def test_margins_keep_their_season_and_their_rounding():
    margins = mx.load(SAMPLES / "margins_v3.json")
    assert margins.seasonal and margins.resolution.tolist() == [1, 1, 1]
    assert margins.return_level(10)["level"].tolist() == pytest.approx(FIGURES["margins"]["levels"], rel=1e-6)


def test_a_selection_keeps_its_weights():
    assert mx.load(SAMPLES / "selection_v2.json").weights.to_dict() == pytest.approx(FIGURES["selection"])


def test_an_analysis_keeps_its_record_and_its_dependence_in_time():
    analysis = mx.load(SAMPLES / "analysis_v1.json")
    found = mx.return_period(analysis, level=38, at_least=2, draws=0, progress=False).iloc[0]
    assert (analysis.record.unit, found["observed"]) == ("m/s", FIGURES["analysis"]["observed"])
    # The rate is sampled, with a numerical error of about 2%.
    assert found["rate"] == pytest.approx(FIGURES["analysis"]["rate"], rel=0.1)
