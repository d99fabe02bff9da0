import inspect
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxid_jax as mx
from maxid_jax import cli
from maxid_jax.workflows.candidates import candidates
from maxid_jax.workflows.commands.flags import FLAGS, config_from_flags
from maxid_jax.workflows.config import Config, DataSection, FitSection, SitesSection, read_toml, settings_text
from maxid_jax.workflows.validation import validate

ROOT = Path(__file__).parents[2]


def config(text):
    return validate(Config, {"data": {"file": "x.csv"}, **tomllib.loads(text)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fit]\ncutof = 1", "Unknown key 'cutof' in [fit]. Did you mean 'cutoff'?"),
        ("[margin]", "Did you mean 'margins'?"),
        ("cutoff = 100", "It belongs in [fit]"),
        ("[fit]\nmonths = '10-3'", "It belongs in [blocks]"),
        ("[fit]\nmodels = ['general', {name = 'general', lable = 'x'}]", "in [fit.models[2]]. Did you mean 'label'?"),
        ("[fit]\nmodels = [{label = 'x'}]", "fit.models[1].name is missing"),
        ("[fit]\ncutoff = '100'", "fit.cutoff should be a number; got '100'"),
        ("[fit]\ncutoff = -1", "fit.cutoff should be greater than 0"),
        ("[fit]\ncutoff = nan", "fit.cutoff should be"),
        ("[fit]\nneighbours = true", "fit.neighbours should be a whole number"),
        ("[fit]\nlags = 'automatic'", "'auto'"),
        ("[fit]\nlags = {daily = 3}", "Unknown block in fit.lags: 'daily'"),
        ("[fit]\nfixed = {beta = 'none'}", "fit.fixed.beta should be a number"),
        ("fit = 3", "fit should be a table"),
        ("[data]\nunit = 'mm'", "data.file is missing"),
        ("[blocks]\nsizes = ['weakly']", "Did you mean 'weekly'?"),
        ("[blocks]\nmonths = '13-2'", "Cannot read the months"),
        ("[margins]\nkind = 'rank'", "Did you mean 'ranks'?"),
        ("[margins]\nkind = 'ranks'\nloc = '~ lon'", "loc applies to margins of the kind 'gev'"),
        ("[margins]\nkind = 'uniform'\n[blocks]\nsizes = 'weekly'", "use the block 'none'"),
    ],
)
def test_a_fault_names_its_key(text, message):
    with pytest.raises(mx.InputError, match=re.escape(message)):
        config(text)


_values = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["name", "daily", "x"]), inner),
    max_leaves=4,
)


@given(value=_values)
def test_any_value_at_any_key_is_taken_or_refused_plainly(value):
    for place in FLAGS:
        table, key = place.split(".")
        settings = {"data": {"file": "x.csv"}}
        settings.setdefault(table, {})[key] = value
        try:
            assert isinstance(validate(Config, settings), Config)
        except mx.InputError as error:
            assert table in str(error)


def test_every_option_of_the_readers_has_a_key_and_every_key_a_flag():
    for reader, section in ((mx.read_table, DataSection), (mx.read_sites, SitesSection)):
        assert set(inspect.signature(reader).parameters) - {"source"} <= set(section.model_fields)
    flags = set(inspect.signature(cli.fit).parameters)
    assert flags - {"context", "out", "cache", "variant", "title", "seed"} == set(FLAGS.values())
    assert len(set(FLAGS.values())) == len(FLAGS)


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "guides" / "command-line.md").read_text(encoding="utf-8")
    assert [place for place in FLAGS if f"`{place.split('.')[1]}`" not in manual] == []


def test_flags_give_the_config_that_a_file_gives():
    flags = {
        "file": ["x.csv"],
        "block": "weekly, 10d",
        "models": "padoan",
        "variant": ["a: b:student_maxid,df=4,conditioned,correlation=matern+nugget"],
        "fixed": ["smoothness=1,range=2e3"],
        "correlation": "{anisotropy = true}",
        "lags": "4",
        "sites_encoding": "latin-1",
        "periods": "20,200",
        "one_step": False,
        "seed": 0,
    }
    assert config_from_flags(flags) == config(
        """
        sites.encoding = "latin-1"
        blocks.sizes = ["weekly", 10]
        report.periods = [20, 200]
        [fit]
        fixed = {smoothness = 1, range = 2000}
        correlation = {anisotropy = true}
        lags = 4
        models = ["padoan", {name = "student_maxid", label = "a: b", fixed = {df = 4}, conditioned = true, correlation = {name = "matern", nugget = true}}]
        """  # noqa: E501
    )


def test_serial_dependence_is_looked_for_unless_told():
    usual = config("blocks.sizes = ['daily', 3, 'weekly']")
    assert [usual.lags_for(block) for block in usual.block_sizes] == ["auto", "auto", "auto"]
    told = config("blocks.sizes = ['daily', 3, 'weekly']\nfit.lags = {day = 0, weekly = 2}")
    assert [told.lags_for(block) for block in told.block_sizes] == [0, "auto", 2]


def test_written_settings_read_back(tmp_path):
    original = validate(Config, read_toml(ROOT / "configs" / "dutch_gusts.toml"))
    again = validate(Config, tomllib.loads(settings_text(original, tmp_path / "data", tmp_path / "out")))
    assert (again.data.file, again.sites.file) == (["../data/gusts.csv"], "../data/stations.csv")
    assert [again.lags_for(block) for block in again.block_sizes] == ["auto", 0, 0, 0]
    assert len(candidates(again.fit)) == 9
    assert (again.margins, again.blocks) == (original.margins, original.blocks)


def test_shared_options_go_to_the_models_that_take_them():
    models = ["general", "extremal_t", "gaussian_maxid", {"name": "general", "label": "own", "fixed": {"beta": 2}}]
    found = candidates(validate(FitSection, {"models": models, "fixed": {"beta": 1}, "conditioned": True}))
    assert [one.arguments for one in found] == [
        {"model": "general", "fixed": {"beta": 1}},
        {"model": "extremal_t", "fixed": {}},
        {"model": "gaussian_maxid", "conditioned": True, "fixed": {}},
        {"model": "general", "fixed": {"beta": 2}},
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"models": "genral"}, "Did you mean 'general'"),
        ({"models": ["padoan", "padoan"]}, "listed twice"),
        ({"models": "general", "fixed": {"smothness": 1}}, "Did you mean 'smoothness'"),
        ({"models": "general", "fixed": {"beta": -1}}, "must lie in"),
        ({"models": "general", "conditioned": True}, "no point mass"),
        ({"models": "general", "correlation": "mattern"}, "Did you mean 'matern'"),
    ],
)
def test_models_are_checked_before_any_work(settings, message):
    with pytest.raises(mx.InputError, match=message):
        candidates(validate(FitSection, settings))
