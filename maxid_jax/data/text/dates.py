"""Dates as people write them."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxid_jax.data.blocks.seasons import MONTH_NAMES
from maxid_jax.data.options import Options, option, warn
from maxid_jax.errors import InputError, needs_extra, unknown_name
from maxid_jax.frames.headings import letters

REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MODEL_CALENDARS = ("360_day", "noleap", "365_day", "all_leap", "366_day", "julian")
_EPOCHS = {"excel": (datetime.datetime(1899, 12, 30), 86400), "unix": (datetime.datetime(1970, 1, 1), 1)}
_LANGUAGES = (
    MONTH_NAMES,
    "januari februari maart april mei juni juli augustus september oktober november december".split(),  # noqa: SIM905
    "januar februar marz april mai juni juli august september oktober november dezember".split(),  # noqa: SIM905
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre".split(),  # noqa: SIM905
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre".split(),  # noqa: SIM905
)
_MONTHS = {
    name[:length]: number for names in _LANGUAGES for number, name in enumerate(names, 1) for length in (3, 4, None)
} | {"mrt": 3, "mrz": 3, "jui": 0}
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|at|[年月日]")
_CLOCK = re.compile(
    r"(?:(?<=\d)T|,? |^)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]m$)) ?([ap]\.?m\.?)?"
    r" ?(?:Z|UTC|GMT|CES?T)? ?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{4})(?:(\d\d)(?:(\d\d)(?:[T ]?(\d\d)(\d\d)?(\d\d)?Z?)?)?)?(?:\.0+)?")
_SHAPE = re.compile(
    r"(?:(?P<year>\d{4})([-/.]?)(?P<month>\d\d)\2(?P<day>\d\d)|(?P<first>\d\d)([-/.])(?P<second_part>\d\d)\6(?P<last>\d{4}))"
    r"(?:[T ]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?(?:Z|[-+](?P<offset>\d\d:\d\d))?)?",
    re.ASCII,
)


class Written(NamedTuple):
    """A date's three numbers as written, the orders they could be in, and its time in seconds."""

    parts: tuple[int, int, int]
    orders: tuple[str, ...] = ("ymd",)
    seconds: float = 0
    utc_offset: int = 0
    short_year: bool = False

    def in_order(self, order: str) -> tuple[int, int, int]:
        order = order if order in self.orders else self.orders[0]
        year, month, day = (self.parts[order.index(part)] for part in "ymd")
        if self.short_year:
            this_year = datetime.date.today().year
            year = this_year - (this_year - year) % 100 if year < 100 else 0
        return year, month, day


@lru_cache(maxsize=2**16)  # files of several stations share their dates
def split_date(text: str) -> Written | None:
    """The parts of a date in any of the usual spellings; None if it is none of them."""
    seconds, utc_offset = 0.0, 0
    if clock := _CLOCK.search(text):
        hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4][0] in "pP")
        seconds = 3600 * hour + 60 * minute + second
        if seconds > 86400 or minute > 59 or second > 60:
            return None
        if clock[5]:
            utc_offset = int(f"{clock[5]}1") * (3600 * int(clock[6]) + 60 * int(clock[7] or 0))
        text = text[: clock.start()]
    if compact := _COMPACT.fullmatch(text):
        year, month, day = (int(part or 1) for part in compact.groups()[:3])
        seconds += sum(unit * int(part or 0) for unit, part in zip((3600, 60, 1), compact.groups()[3:], strict=True))
        return Written((year, month, day), seconds=seconds) if 1000 <= year < 3000 and seconds <= 86400 else None
    written = _split_words(text)
    return written and written._replace(seconds=seconds, utc_offset=utc_offset)


def _split_words(text: str) -> Written | None:
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", text.lower()) if not _FILLER.fullmatch(word)]
    if not 2 <= len(words) <= 3 or any(word.isdecimal() and len(word) > 4 for word in words):
        return None
    named = [index for index, word in enumerate(words) if not word.isdecimal()]
    numbers = [int(word) if word.isdecimal() else _MONTHS.get(letters(word), 0) for word in words]
    years = [index for index, word in enumerate(words) if word.isdecimal() and len(word) == 4]
    if len(named) > 1 or (named and not numbers[named[0]]):
        return None
    if len(words) == 2:
        if years == [0, 1]:  # a season, such as 1999/2000
            return Written((numbers[0], 1, 1)) if numbers[1] == numbers[0] + 1 else None
        if not years or re.fullmatch(r"\d+[.,]\d+", text):
            return None
        return Written((numbers[years[0]], numbers[1 - years[0]], 1))
    orders = tuple(
        order
        for order in ("ymd", "dmy", "mdy")
        if all(order[index] == "m" for index in named) and all(order[index] == "y" for index in years)
    )
    if named and "dmy" in orders:
        orders = ("dmy",)
    return Written((numbers[0], numbers[1], numbers[2]), orders, short_year=not years) if orders else None


def regular_dates(texts: Sequence[str], options: Options) -> pd.DatetimeIndex | None:
    """The dates of texts that all have their digits in the same places, at once. None where there is any doubt."""
    joined = ("\n".join(texts) + "\n").encode()
    size = joined.find(b"\n") + 1
    if options.date_format or options.calendar or len(joined) != size * len(texts):
        return None
    digits = np.frombuffer(joined, np.uint8).reshape(-1, size) - np.uint8(48)
    shape = _SHAPE.fullmatch(texts[0])
    places = digits[0] < 10
    if not shape or (digits[:, places] > 9).any() or (digits[:, ~places] != digits[0, ~places]).any():
        return None

    def number(part: str) -> np.ndarray:
        start, end = shape.span(part)
        return digits[:, start:end] @ 10 ** np.arange(end - start)[::-1]

    hour, minute, second = map(number, ("hour", "minute", "second"))
    seconds = 3600 * hour + 60 * minute + second
    if (seconds > 86400).any() or (np.maximum(minute, second) > 59).any() or np.ptp(number("offset")):
        return None
    orders = {"ymd": ("year", "month", "day")}
    if shape["last"]:
        orders = {"dmy": ("last", "second_part", "first"), "mdy": ("last", "first", "second_part")}
        orders = {order: parts for order, parts in orders.items() if options.date_order in (None, order)}
    found = []
    for parts in orders.values():
        year, month, day = map(number, parts)
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        if ((year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)).all():
            found.append(pd.DatetimeIndex(days + (1_000_000 * seconds).astype("m8[us]")))
    return found[0] if len(found) == 1 else None


def read_dates(texts: Sequence[str], options: Options, place: Callable[[int], str]) -> pd.Index:
    """The dates of distinct texts, by the clock as written. `place` locates a text by its position."""
    calendar = _model_calendar(options.calendar)
    dates = []
    for position, text in enumerate(texts):
        date = _by_format(text, options.date_format) if options.date_format else split_date(text)
        if date is None:
            raise InputError(
                f"{place(position)}: cannot read {text!r} as a date. Give its spelling with {option('date_format')}: "
                f"a pattern such as %d.%m.%Y, or excel or unix for their day and second counts."
            )
        dates.append(date)
    if all(re.fullmatch(r"\d{4}[-/]\d\d", text) and (int(text[:4]) + 1) % 100 == int(text[5:]) for text in texts):
        dates = [Written((int(text[:4]), 1, 1)) for text in texts]  # seasons, such as 1999/00
    days = _settle_order(dates, texts, options.date_order, calendar, place)
    for position in [position for position, date in enumerate(dates) if date.short_year][:1]:
        years = [day[0] for day in days]
        warn(f"{place(position)}: years are short, as in {texts[position]!r}; read as {min(years)} to {max(years)}.")

    if calendar:
        import cftime

        stamps = [
            cftime.datetime(*day, calendar=calendar) + datetime.timedelta(seconds=date.seconds)
            for day, date in zip(days, dates, strict=True)
        ]
        return pd.Index(stamps, dtype=object)
    year, month, day = np.array(days).T
    midnight = (12 * (year - 1970) + month - 1).astype("M8[M]").astype("M8[D]") + (day - 1)
    clock = midnight + np.array([round(date.seconds * 1e6) for date in dates], dtype="m8[us]")
    offsets = np.array([date.utc_offset for date in dates], dtype="m8[s]")
    # The hour that repeats when summer time ends is kept apart by putting all rows on winter time.
    return pd.DatetimeIndex(clock if pd.Index(clock).is_unique else clock - (offsets - offsets.min()))


def _model_calendar(name: str | None) -> str | None:
    if name is None or name in REAL_CALENDARS:
        return None
    if name not in _MODEL_CALENDARS:
        raise unknown_name("calendar", name, ("standard", *_MODEL_CALENDARS))
    try:
        import cftime  # noqa: F401
    except ImportError:
        raise needs_extra("model calendars") from None
    return name


def _by_format(text: str, pattern: str) -> Written | None:
    try:
        if pattern in _EPOCHS:
            epoch, unit = _EPOCHS[pattern]
            date = epoch + datetime.timedelta(seconds=round(float(text.replace(",", ".")) * unit))
        else:
            date = datetime.datetime.strptime(text, pattern)
    except (ValueError, OverflowError, re.error):
        return None
    offset = int((date.utcoffset() or datetime.timedelta()).total_seconds())
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    return Written((date.year, date.month, date.day), ("ymd",), seconds, offset)


def _exists(day: tuple[int, int, int], calendar: str | None) -> bool:
    try:
        if calendar:
            import cftime

            cftime.datetime(*day, calendar=calendar)
        else:
            datetime.date(*day)
    except ValueError:
        return False
    return True


def _settle_order(
    dates: list[Written], texts: Sequence[str], given: str | None, calendar: str | None, place: Callable[[int], str]
) -> list[tuple[int, int, int]]:
    """Year, month and day under the one order in which every date exists."""
    open_orders = [order for order in ("dmy", "mdy", "ymd") if any(order in d.orders for d in dates if d.orders[1:])]
    orders = [given] if given else open_orders or ["ymd"]
    readings = {order: [date.in_order(order) for date in dates] for order in orders}
    faults = {
        order: [at for at, day in enumerate(days) if not _exists(day, calendar)] for order, days in readings.items()
    }
    possible = [order for order in orders if not faults[order]]
    if not possible:
        order = min(orders, key=lambda order: len(faults[order]))
        at = faults[order][0]
        how = f" in the order {order}, which the other rows or {option('date_order')} set" if open_orders else ""
        hint = (
            f" For a climate model's dates set {option('calendar')} to 360_day." if readings[order][at][1] == 2 else ""
        )
        raise InputError(f"{place(at)}: the date {texts[at]!r} does not exist{how}.{hint}")
    for other in possible[1:]:
        for at, (one, another) in enumerate(zip(readings[possible[0]], readings[other], strict=True)):
            if one != another:
                first = "the day or the month" if "mdy" in possible else "the day or the year"
                raise InputError(
                    f"{place(at)}: the date {texts[at]!r} is ambiguous, as no row shows whether {first} comes first. "
                    f"Set {option('date_order')} to {' or '.join(possible)}."
                )
    return readings[possible[0]]
