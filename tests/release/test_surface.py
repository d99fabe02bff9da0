"""All that a release let a program name is still there. Each release has a file of it, which is never edited."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASED = [
    json.loads(line) for path in Path(__file__).parent.glob("surface_*.jsonl") for line in path.read_text().splitlines()
]
# Defaults that the release gave as a value, and that now say "not given", with the same result for the same call.
NOW_UNSET = {"maxid_jax.joint_risk:blocks_per_year", "maxid_jax.empirical_chi:u"}


def broken_calls(name, old, new):
    by_position = [[one for one, kind, _ in given if kind.startswith("POSITIONAL")] for given in (old, new)]
    if by_position[1][: len(by_position[0])] != by_position[0]:
        yield f"{name}: the positional arguments were {by_position[0]}"
    before, now = ({one: default for one, kind, default in given if "VAR_" not in kind} for given in (old, new))
    for one, default in before.items():
        if one not in now:
            yield f"{name} lost {one}"
        elif default not in ("required", now[one]) and f"{name}:{one}" not in NOW_UNSET:
            yield f"{name}: the default of {one} was {default}"
    yield from (f"{name} now needs {one}" for one in now.keys() - before.keys() if now[one] == "required")
    yield from (f"{name} lost {kind}" for _, kind, _ in old if "VAR_" in kind and kind not in (k for _, k, _ in new))


def test_every_name_takes_the_calls_that_it_took():
    today = surface.names()
    released = {name: given for kind, name, given in RELEASED if kind == "name"}
    assert len(released) > 200
    assert sorted(released.keys() - today.keys()) == []
    assert [fault for name, old in released.items() if old for fault in broken_calls(name, old, today[name])] == []


@pytest.mark.parametrize("kind", surface.LISTS)
def test_nothing_is_gone(kind):
    released = {name for listed, name, _ in RELEASED if listed == kind}
    assert released
    assert sorted(released - set(surface.LISTS[kind]())) == []
