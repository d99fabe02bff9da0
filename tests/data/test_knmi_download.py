"""Every request here goes to a server of the test's own, on the loopback address."""

import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import pandas as pd
import pytest

from maxid_jax import InputError, MaxidWarning, read_sites, read_table
from maxid_jax.data import knmi_download
from maxid_jax.data.knmi_download import DownloadError, fetch_knmi
from tests.data.samples import service_text

GUSTS = "date,250,260\n" + "".join(
    f"2001-01-0{day},25.{day},{'' if day == 2 else f'26.{day}'}\n" for day in range(1, 7)
)
STATIONS = "station,name,lon,lat,alt\n250,Site 250,5.000,52.100,-1.90\n260,Site 260,5.200,52.100,-1.90\n"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self.server.forms.append(form)
        fault = self.server.faults.pop(0) if self.server.faults else None
        codes = [int(code) for code in form["stns"].split(":") if code != "999"]
        days = pd.date_range(form["start"], form["end"]) + pd.Timedelta(days=400 * (fault == "dates"))
        rows = [
            (code, f"{day:%Y%m%d}", "" if code + day.day == 262 else code + day.day) for code in codes for day in days
        ]
        body = service_text(codes, rows).encode()
        if fault == "silence":
            self.server.finished.wait()
            return
        if len(rows) > self.server.most_rows:
            body = b"<html><h1>Query Error</h1><p>The query gives too many results.</p></html>"
        if fault == "page" or isinstance(fault, int):
            body = b"<html><style>p {}</style><p>Under maintenance</p></html>"
        self.send_response(fault if isinstance(fault, int) else 200)
        self.send_header("Retry-After", self.server.retry_after)
        if fault != "cut unannounced":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: {"cut": -21, "cut unannounced": -2}.get(fault)])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.forms, server.faults, server.most_rows, server.retry_after = [], [], 1000, "0"
        server.finished = threading.Event()
        url = f"http://127.0.0.1:{server.server_port}/"
        server.fetch = partial(
            fetch_knmi, tmp_path, url=url, stations="260,250", start="2001-01-01", end="20010106", pause=0
        )
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_request_and_files(server):
    gusts, stations = server.fetch()
    assert server.forms == [{"stns": "250:260", "vars": "FXX", "start": "20010101", "end": "20010106"}]
    assert (gusts.read_text(), stations.read_text()) == (GUSTS, STATIONS)
    assert tuple(read_table(gusts)) == read_sites(stations).names


def test_long_periods_go_in_pieces(server, monkeypatch):
    monkeypatch.setattr(knmi_download, "ROWS_PER_REQUEST", 8)
    steps = []
    assert server.fetch(progress=lambda *step: steps.append(step))[0].read_text() == GUSTS
    assert steps == [(4, 6), (6, 6)]


def test_a_request_that_is_too_large_is_halved(server):
    server.most_rows = 3
    assert server.fetch()[0].read_text() == GUSTS
    server.most_rows = 1
    with pytest.raises(DownloadError, match="too many results"):
        server.fetch()


@pytest.mark.parametrize("fault", [503, 429, "page", "cut", "cut unannounced"])
def test_a_passing_fault_is_retried(server, fault):
    server.faults = [fault]
    assert server.fetch()[0].read_text() == GUSTS
    assert len(server.forms) == 2


def test_waits(server, monkeypatch):
    waits = []
    monkeypatch.setattr(knmi_download.time, "sleep", waits.append)
    server.faults, server.retry_after = [429] * 3, "3"
    server.fetch(pause=1)
    assert waits == [3, 4, 8]


@pytest.mark.parametrize(
    ("faults", "message"),
    [([500, 500], "HTTP 500"), (["page"] * 2, "'Under maintenance'"), ([403], "refused"), (["dates"], "other dates")],
)
def test_a_failure_leaves_the_old_files(server, tmp_path, monkeypatch, faults, message):
    monkeypatch.setattr(knmi_download, "ROWS_PER_REQUEST", 8)
    (tmp_path / "gusts.csv").write_text("old")
    server.faults = [None, *faults]
    with pytest.raises(DownloadError, match=message):
        server.fetch(retries=1)
    assert len(server.forms) == 1 + len(faults)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_timeout(server):
    server.faults = ["silence"]
    with pytest.raises(DownloadError, match="timed out"):
        server.fetch(timeout=0.05, retries=0)


def test_stations_without_gusts(server):
    with pytest.warns(MaxidWarning, match="999"):
        assert server.fetch(stations=[250, 260, 999])[0].read_text() == GUSTS
    with pytest.raises(DownloadError, match="no gusts"):
        server.fetch(stations=[999])


@pytest.mark.parametrize(
    "settings", [{"stations": "De Bilt"}, {"stations": []}, {"start": "1/2/2001"}, {"end": "2000-01-01"}]
)
def test_bad_arguments_send_nothing(server, settings):
    with pytest.raises(InputError):
        server.fetch(**settings)
    assert not server.forms
