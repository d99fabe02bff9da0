"""Downloading daily gusts from KNMI's selection service.

The request follows https://www.knmi.nl/kennis-en-datacentrum/achtergrond/data-ophalen-vanuit-een-script.
"""

import datetime
import html
import http.client
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from maxid_jax.data.agencies.description import read_series
from maxid_jax.data.agencies.knmi import AGENCY
from maxid_jax.data.options import Options, warn
from maxid_jax.data.text.bulk import split_text
from maxid_jax.data.text.encodings import as_utf8
from maxid_jax.errors import InputError, list_some
from maxid_jax.files import PathLike, atomic_path

KNMI_URL = "https://www.daggegevens.knmi.nl/klimatologie/daggegevens"
GUST_STATIONS = (
    242, 248, 249, 251, 260, 267, 269, 273, 277, 278, 279, 283, 285, 286, 312,
    313, 315, 316, 319, 323, 324, 331, 340, 343, 344, 348, 350, 356, 377, 391,
)  # fmt: skip
ROWS_PER_REQUEST = 40_000

_MAX_REPLY_BYTES = 50_000_000
_LONGEST_WAIT = 120
_FIRST_RECORD = datetime.date(1901, 1, 1)
_HEADER = re.compile(rb"^[# ]*STN\s*,\s*YYYYMMDD\s*,.*FXX.*$", re.MULTILINE)
_TOO_MUCH = re.compile(r"too (many|much|large)(?! requests)|te (veel|groot)", re.IGNORECASE)


class DownloadError(InputError):
    """The service could not be reached, or did not send the data."""


class _TooMuchError(DownloadError):
    """The service wants a smaller request."""


class _PassingError(DownloadError):
    """A failure that may be over after `wait` seconds."""

    def __init__(self, message: str, wait: float = 0) -> None:
        super().__init__(message)
        self.wait = wait


def fetch_knmi(
    out: PathLike,
    *,
    stations: str | Iterable[int | str] = GUST_STATIONS,
    start: str | datetime.date = "1999-11-11",
    end: str | datetime.date = "2008-11-13",
    url: str = KNMI_URL,
    timeout: float = 120,
    retries: int = 3,
    pause: float = 1,
    progress: Callable[[int, int], object] | None = None,
) -> tuple[Path, Path]:
    """Write `gusts.csv` (daily maximum gusts in m/s) and `stations.csv` into a folder.

    Nothing is written unless everything has arrived. The defaults are the stations and dates of the Dutch application.

    Args:
        out: The folder.
        stations: KNMI's numbers, as a list or as text such as "260,344".
        start: The first day.
        end: The last day.
        url: The address of the selection service.
        timeout: The seconds that a request may take.
        retries: How many more times a request is tried.
        pause: The seconds between requests, doubled after each failure.
        progress: Called with the days done and the days in all.

    Returns:
        The paths of the two files.

    Examples:
        >>> fetch_knmi("data", stations=[260, 344], start="1990-01-01")  # doctest: +SKIP
    """
    codes, first, last = _station_codes(stations), _day(start, "start"), _day(end, "end")
    if first > last:
        raise InputError(f"The start, {first}, is after the end, {last}.")
    if urllib.parse.urlsplit(url).scheme not in ("http", "https"):
        raise InputError(f"The address must begin with https:// or http://; got {url!r}.")
    if not (timeout > 0 and retries >= 0 and pause >= 0):
        raise InputError("timeout must be above 0, and retries and pause at least 0.")
    folder = Path(out).expanduser()
    if not next(path for path in (folder, *folder.absolute().parents) if path.exists()).is_dir():
        raise InputError(f"Cannot write into {folder}: a file is in the way.")

    first, last = max(first, _FIRST_RECORD), min(last, datetime.date.today())
    service = _Service(url, codes, timeout, retries, pause)
    tables, lists = [], []
    for done, reply in service.replies(first, last):
        if reply is not None:
            tables.append(reply[0])
            lists.append(reply[1])
        if progress is not None:
            progress((done - first).days + 1, (last - first).days + 1)

    gusts = pd.concat(tables).dropna(axis=1, how="all") if tables else pd.DataFrame()
    found = [code for code in codes if code in gusts]
    if not found:
        raise DownloadError(f"KNMI has no gusts from {start} to {end} at the stations {list_some(codes)}.")
    listed = pd.concat(lists).drop_duplicates("station").set_index("station")
    if unlisted := [code for code in found if code not in listed.index]:
        raise DownloadError(f"{url} sent no coordinates for the stations {list_some(unlisted)}. Nothing was written.")
    if absent := [code for code in codes if code not in found]:
        warn(f"KNMI has no gusts from {start} to {end} at the stations {list_some(absent, 50)}; they are left out.")

    paths = folder / "gusts.csv", folder / "stations.csv"
    try:
        with atomic_path(paths[0]) as gusts_file, atomic_path(paths[1]) as stations_file:
            gusts[found].to_csv(gusts_file, float_format="%g", lineterminator="\n")
            listed.loc[found].to_csv(stations_file, lineterminator="\n")
    except OSError as error:
        raise InputError(f"Cannot write into {folder}: {error.strerror}.") from None
    return paths


def _station_codes(stations: str | Iterable[int | str]) -> list[str]:
    given = re.split(r"[,:;\s]+", stations.strip()) if isinstance(stations, str) else stations
    texts = [str(station).strip() for station in (given if isinstance(given, Iterable) else [given])]
    if not texts or not all(re.fullmatch(r"0?\d{3}", text) for text in texts):
        raise InputError(f"KNMI's stations are numbers of three digits, such as 260,344; got {stations!r}.")
    return [str(code) for code in sorted(set(map(int, texts)))]


def _day(date: str | datetime.date, what: str) -> datetime.date:
    try:
        return datetime.datetime.fromisoformat(str(date).strip()).date()
    except ValueError:
        raise InputError(f"The {what} must be a date such as 1999-11-11; got {date!r}.") from None


Reply = tuple[pd.DataFrame, pd.DataFrame] | None


@dataclass(frozen=True)
class _Service:
    url: str
    codes: list[str]
    timeout: float
    retries: int
    pause: float

    def replies(self, first: datetime.date, last: datetime.date) -> Iterator[tuple[datetime.date, Reply]]:
        """The period in pieces, each with its last day. Pieces are halved when the service finds them too large."""
        days = max(1, ROWS_PER_REQUEST // len(self.codes))
        while first <= last:
            days = min(days, (last - first).days + 1)
            until = first + datetime.timedelta(days - 1)
            try:
                yield until, self._ask(first, until)
                first = until + datetime.timedelta(1)
            except _TooMuchError:
                if days == 1:
                    raise
                days //= 2
            if first <= last:
                time.sleep(self.pause)

    def _ask(self, first: datetime.date, last: datetime.date) -> Reply:
        form = {"stns": ":".join(self.codes), "vars": "FXX", "start": f"{first:%Y%m%d}", "end": f"{last:%Y%m%d}"}
        attempt = 0
        while True:
            try:
                return self._parse(self._post(form), first, last)
            except _PassingError as error:
                attempt += 1
                if attempt > self.retries or error.wait > _LONGEST_WAIT:
                    raise DownloadError(
                        f"{self.url} failed for {first} to {last} on attempt {attempt}: {error}. Nothing was written; "
                        "try again later."
                    ) from None
                time.sleep(max(error.wait, min(self.pause * 2**attempt, _LONGEST_WAIT)))

    def _post(self, form: dict[str, str]) -> bytes:
        request = urllib.request.Request(self.url, urllib.parse.urlencode(form).encode(), {"User-Agent": "maxid-jax"})
        deadline, body = time.monotonic() + self.timeout, bytearray()
        try:
            with urllib.request.urlopen(request, timeout=self.timeout) as response:
                while part := response.read1(2**16):
                    body += part
                    if time.monotonic() > deadline:
                        raise TimeoutError("timed out")
                    if len(body) > _MAX_REPLY_BYTES:
                        raise DownloadError(
                            f"{self.url} sent over {_MAX_REPLY_BYTES:,} bytes, far more than was asked."
                        )
                if response.length:
                    raise _PassingError("the reply was cut off")
        except urllib.error.HTTPError as error:
            raise self._refusal(error) from None
        except (OSError, http.client.HTTPException) as error:
            raise _PassingError(str(getattr(error, "reason", error))) from None
        return bytes(body)

    def _refusal(self, error: urllib.error.HTTPError) -> DownloadError:
        with error:
            try:
                page = _words(error.read(100_000))
            except (OSError, http.client.HTTPException):
                page = ""
        message = f"HTTP {error.code} {error.reason}" + (f" ({page[:200]})" if page else "")
        if error.code == 413 or (error.code != 429 and _TOO_MUCH.search(page)):
            return _TooMuchError(f"{self.url} refuses even one day: {message}.")
        if error.code in (408, 429) or error.code >= 500:
            wait = error.headers.get("Retry-After", "")
            return _PassingError(message, int(wait) if wait.isdecimal() else 0)
        return DownloadError(f"{self.url} refused the request: {message}. Nothing was written.")

    def _parse(self, body: bytes, first: datetime.date, last: datetime.date) -> Reply:
        header = _HEADER.search(body)
        if header is None:
            # An error page may come with the status 200.
            page = _words(body)
            if _TOO_MUCH.search(page):
                raise _TooMuchError(f"{self.url} refuses even one day: {page[:200]}")
            raise _PassingError(f"the reply holds no data but {page[:200]!r}")
        rows = body[header.end() :]
        if not rows.strip(b"# \r\n"):
            return None
        # KNMI pads each value to five places, which tells a last line that is whole from one that is cut.
        if not re.search(rb"(\n|,[ \d-]{5})$", rows[-8:]) or b"<" in rows:
            raise _PassingError("the reply was cut off")
        try:
            table = split_text(as_utf8(body, "the reply", None), "the reply", Options(delimiter=","))
            gusts = read_series(AGENCY, table, Options(variable="FXX")).frame
        except InputError as error:
            raise _PassingError(str(error).rstrip(".")) from None
        if gusts.index[0].date() < first or gusts.index[-1].date() > last:
            raise DownloadError(f"{self.url} sent other dates than {first} to {last}. Nothing was written.")
        if (listed := AGENCY.stations(table)) is None:
            return gusts, pd.DataFrame(columns=["station"])
        return gusts, pd.DataFrame({heading: listed.text(column) for column, heading in enumerate(listed.headings)})


def _words(page: bytes) -> str:
    """The readable text of an error page."""
    markup = re.sub(r"(?is)<(script|style)\b.*?</\1>|<[^<>]*>", " ", page[:100_000].decode(errors="replace"))
    return "".join(filter(str.isprintable, " ".join(html.unescape(markup).split())))
