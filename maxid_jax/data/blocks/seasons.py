"""The months that make up a season."""

import re
from collections.abc import Iterable
from numbers import Integral

from maxid_jax.errors import InputError

MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip

Months = str | int | Iterable[int] | None


def parse_months(months: Months) -> list[int]:
    """The months of a season, in its order, from a list or from text such as "10-3", "6,7,8", "Oct-Mar" or "DJF".

    The season opens with the unbroken run of months that holds the first one given, so [1, 2, 12] is December to
    February. None is the calendar year, and "7-6" a year from July.
    """
    if months is None:
        return list(range(1, 13))
    given = (
        _from_text(months) if isinstance(months, str) else list(months) if isinstance(months, Iterable) else [months]
    )
    if not given or any(not isinstance(month, Integral) or not 1 <= int(month) <= 12 for month in given):
        raise _bad_months(months)
    chosen = {int(month) for month in given}
    first = int(given[0])
    while len(chosen) < 12 and _later(first, -1) in chosen:
        first = _later(first, -1)
    return [month for step in range(12) if (month := _later(first, step)) in chosen]


def _later(month: int, steps: int) -> int:
    return (month - 1 + steps) % 12 + 1


def _from_text(text: str) -> list[int]:
    spec = text.strip(" []()").lower()
    initials = "".join(name[0] for name in MONTH_NAMES) * 2
    if 3 <= len(spec) <= 12 and spec in initials:
        return [_later(initials.index(spec) + 1, step) for step in range(len(spec))]
    months = []
    for part in re.split(r"[,;\s]+", re.sub(r"\s*(?:[-–:]|\.\.|\bto\b)\s*", "-", spec)):
        ends = [_month_number(word) for word in part.split("-")]
        if len(ends) > 2 or not all(1 <= end <= 12 for end in ends):
            raise _bad_months(text)
        months += [_later(ends[0], step) for step in range((ends[-1] - ends[0]) % 12 + 1)]
    return months


def _month_number(word: str) -> int:
    if word.isdecimal():
        return int(word)
    return next((number for number, name in enumerate(MONTH_NAMES, 1) if len(word) >= 3 and name.startswith(word)), 0)


def _bad_months(months: object) -> InputError:
    return InputError(f"Cannot read the months {months!r}. Give numbers from 1 to 12, as in 6,7,8 or the range 10-3.")
