import numpy as np
import pytest

from maxid_jax.cli import main
from maxid_jax.workflows.commands.device_check import Check, Outcome, comparison


def test_a_device_that_differs_or_gives_nan_fails():
    device = [Outcome([100.0, value], 1.0) for value in (2.0 + 1e-5, 2.01, np.nan)]
    table = comparison([Check("one", 1e-6, None)] * 3, device, [Outcome([100.0, 2.0], 4.0)] * 3)
    assert table["agrees"].tolist() == [True, False, False]
    assert table["speed-up"].tolist() == [4, 4, 4]


@pytest.mark.slow
def test_the_command_needs_no_data(capsys):
    assert main(["check-device", "--replicates", "200"]) == 0
    out = capsys.readouterr().out
    assert "Every result agrees" in out
    assert out.count(" yes ") == 6
