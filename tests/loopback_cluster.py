"""A real Dask cluster on the loopback interface, started as users start one."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def loopback_cluster(folder, workers=2):
    """The scheduler's address, and the workers' processes."""
    distributed = pytest.importorskip("distributed")
    processes, found = [], folder / "scheduler.json"

    def start(*arguments):
        with (folder / f"dask{len(processes)}.log").open("w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *_LOOPBACK, "--scheduler-file", str(found)]
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder))

    try:
        start("scheduler", "--port", "0")
        for _ in range(workers):
            start("worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0", "--local-directory", str(folder))
        while not (found.exists() and found.read_text().rstrip().endswith("}")):
            assert processes[0].poll() is None, (folder / "dask0.log").read_text()
            time.sleep(0.1)
        address = json.loads(found.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
