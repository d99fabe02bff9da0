import math

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maxid_jax.analysis.answers import Answer
from maxid_jax.analysis.report.wording import Period
from maxid_jax.data.steps import UNDATED, YEAR


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        (Period(1349.0, 612.3, 4001.0, YEAR, False), "about once in 1,350 years (95% interval: 612 to 4,000)"),
        (Period(12.0, 6.0, 25.0, UNDATED, False), "about once in 12 blocks (95% interval: 6 to 25)"),
        (Period(0.25, 0.2, 0.5, YEAR, True), "about 4 times a year (95% interval: 2 to 5)"),
        (Period(1.0001, 1.0, 1.001, YEAR, False), "nearly every year"),
        (Period(math.inf, 800.0, math.inf, YEAR, True), "at most once in 800 years"),
    ],
)
def test_a_return_period_in_words(period, expected):
    assert expected in period.phrase()


@given(st.lists(st.floats(1, 1.2), min_size=3, max_size=3), st.booleans())
def test_no_interval_of_one_to_one(values, of_events):
    lower, value, upper = sorted(values)
    assert "(1 to 1)" not in Period(value, lower, upper, YEAR, of_events).cell()


def test_the_headline_is_the_users_own_event_or_else_a_rare_one():
    table = pd.DataFrame(
        {"at_least": [1, 5, 5, 5], "u": [0.999, 0.9, 0.99, 0.999], "return_period": [30, 1.1, 40, 900]}
    )
    assert Answer(None, table, ()).headline[["at_least", "u"]].tolist() == [5, 0.99]
    asked = pd.concat([table, pd.DataFrame({"at_least": [5], "level": [30], "return_period": [2]})])
    assert Answer(None, asked, ()).headline["level"] == 30
