import subprocess
import sys

import pytest

from maxid_jax import InputError
from maxid_jax.analysis.output.lock import locked
from maxid_jax.cli import main

HOLD = """
import pathlib, sys
from maxid_jax.analysis.output.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(tmp_path, capsys):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], text=True, **pipes) as first:
        assert first.stdout.readline() == "held\n"
        # The data are not even looked for.
        assert main(["fit", "absent.csv", "--out", str(tmp_path)]) == 2
        assert "Another run is writing" in capsys.readouterr().err
        first.kill()
    assert main(["fit", "absent.csv", "--out", str(tmp_path)]) == 2
    assert "absent.csv" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_refused_run_leaves_the_lock_with_its_holder(tmp_path):
    with locked(tmp_path / "a" / "b"):
        for _ in range(2):
            with pytest.raises(InputError, match="Another run"), locked(tmp_path / "a" / "b"):
                pass
    assert list(tmp_path.iterdir()) == []
