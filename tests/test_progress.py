import io
import sys
import time

import pytest

import maxid_jax as mx
from maxid_jax import progress
from maxid_jax.progress import part_of, reporting


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(monkeypatch, stream, shown):
    """100 steps, which wait for the display at the half."""
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.001)
    with reporting(True, "Work") as report, reporting(True, "Inner") as inner:
        for step in range(1, 101):
            report(step, 100), inner(step, 100)
            while step == 50 and shown not in stream.getvalue():
                time.sleep(0.001)
    return stream.getvalue()


def test_a_log_gets_a_few_plain_lines(monkeypatch):
    text = work(monkeypatch, io.StringIO(), "Work: 50%, about")
    assert "\r" not in text and "Inner" not in text
    assert 2 <= len(text.splitlines()) <= 5 and text.splitlines()[-1].startswith("Work: done in")


def test_a_terminal_gets_one_bar_with_the_time_left(monkeypatch):
    text = work(monkeypatch, Terminal(), "[##########..........] 50%")
    assert "left" in text and "\n" not in text and text.endswith(" \r")


@pytest.mark.parametrize(("given", "quiet"), [(True, 1e6), (None, 1e6), (False, 0.0)])
def test_short_or_hidden_work_prints_nothing(given, quiet, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    with reporting(given, "Work") as report:
        report(1, 1)
    assert capsys.readouterr() == ("", "")


def test_a_function_gets_every_step_and_other_values_are_refused():
    steps = []
    with reporting(lambda *step: steps.append(step), "Work") as report:
        part_of(report, 0.5, 1.0)(1, 2)
    assert steps == [(750, 1000)]
    with pytest.raises(mx.InputError, match="progress must be"), reporting("yes", "Work"):
        pass
