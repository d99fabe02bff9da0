"""What `analyse` says of daily values. These days are independent, so the rate of events has a closed form."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maxid_jax as mx
from maxid_jax.notes import Note
from tests.workflows import records

pytestmark = pytest.mark.filterwarnings("ignore::maxid_jax.errors.MaxidWarning")
QUICK = {"models": "gaussian_copula", "unit": "m/s", "progress": False}
EVENT = {"level": 40, "at_least": 1, "progress": False}


@pytest.fixture(scope="module")
def daily():
    return mx.analyse(records.daily(), records.sites(), **QUICK)


def one_line(text):
    return " ".join(text.split())


def test_the_report_leads_with_the_return_period_of_events(daily, tmp_path):
    page = daily.report(tmp_path, **EVENT).read_text(encoding="utf-8")
    risk = pd.read_csv(tmp_path / "tables" / "risk.csv").iloc[0]
    below = stats.norm.ppf(stats.gumbel_r.cdf(40, 20 + np.arange(6), 3))
    calm = stats.multivariate_normal.cdf(below, cov=np.exp(-records.sites().distances() / records.RANGE))
    # An event starts on a day that has it, after three that do not.
    assert risk["period_lower"] < 1 / (365.25 * (1 - calm) * calm**3) < risk["period_upper"]
    assert risk["return_period"] == pytest.approx(mx.return_period(daily, **EVENT)["return_period"].item(), rel=1e-9)
    days = np.flatnonzero((records.daily() > 40).any(axis=1))
    assert f"The record has {1 + (np.diff(days) > 3).sum()} in 6 years" in page.partition("</p>")[0]
    assert "How long events last" in page and (tmp_path / "figures" / "durations.svg").exists()


def test_a_saved_analysis_keeps_its_dependence_in_time(daily, tmp_path):
    daily.save(tmp_path / "analysis.json")
    text = mx.load(tmp_path / "analysis.json").summary(duration=2, **EVENT)
    assert text == daily.summary(duration=2, **EVENT)
    assert "exceed 40 m/s on 2 days running" in one_line(text)


def test_a_failed_check_in_time_is_the_analysis_own(daily):
    failed = dataclasses.replace(daily.space_time, notes=(Note("failed_check", "There are too few spells."),))
    text = dataclasses.replace(daily, space_time=failed).summary(**EVENT)
    assert "FAILED its check" in text and "too few spells" in one_line(text.replace("!!", ""))


def test_irregular_dates_still_give_the_risk_of_single_days():
    table = records.daily().sample(500, random_state=0).sort_index()
    with pytest.warns(mx.MaxidWarning, match="No dependence in time was fitted. The dates are irregular"):
        analysis = mx.analyse(table, records.sites(), **QUICK)
    assert analysis.space_time is None
    assert "chance in one observation" in analysis.summary(**EVENT)
    with pytest.raises(mx.InputError, match="need dependence in time"):
        analysis.summary(duration=3, **EVENT)


@pytest.mark.slow
def test_a_seasonal_risk_with_a_trend_is_that_of_the_whole_last_year(tmp_path):
    table = records.daily()
    table = table.add(10 - 10 * np.cos(2 * np.pi * table.index.day_of_year / 365.25), axis=0)
    analysis = mx.analyse(table, records.sites(), compare_times=(2001, 2006), in_time=False, **QUICK)
    analysis.report(tmp_path, level=50, at_least=1, compare_times=(), progress=False)
    chance = pd.read_csv(tmp_path / "tables" / "risk.csv").at[0, "probability"]
    assert chance == pytest.approx((table > 50).any(axis=1).mean(), rel=0.35)
