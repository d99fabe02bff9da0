"""Running independent tasks here, in local processes, or on a Dask cluster."""

import os
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, wait
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import maxid_jax
from maxid_jax.errors import InputError, MaxidWarning, positive_integer

Task = TypeVar("Task")
Result = TypeVar("Result")

# Enough that no worker waits, and few enough that a long run holds little in memory.
_QUEUED_FOR_EACH_WORKER = 3
# Idle processes leave, so that none outlives a parent that was killed.
_IDLE_SECONDS = 20
_CONNECT_SECONDS = 10


def check_placement(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        positive_integer("workers", workers)
    if scheduler is None:
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be the address that `dask scheduler` prints; got {scheduler!r}.")
    if workers is not None:
        raise InputError("Give workers (local processes) or scheduler (a Dask cluster, with its own), not both.")


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[Result, None, None]:
    """`function(task)` for each task, once, in the order of finishing. Closing the generator stops the work.

    `function` must be pure: Dask runs a task again if its worker dies.
    """
    check_placement(workers, scheduler)
    if scheduler is not None:
        return _on_cluster(function, tasks, scheduler)
    if workers is not None and workers > 1:
        return _in_processes(function, tasks, workers)
    return (function(task) for task in tasks)


def _in_processes(function: Callable[[Any], Any], tasks: Iterable[Any], workers: int) -> Generator[Any, None, None]:
    # Unlike the standard library's pool, this one runs from an unguarded script or a notebook.
    from loky import BrokenProcessPool, ProcessPoolExecutor

    # Each would otherwise claim every core, and three quarters of a GPU's memory.
    threads = os.environ.get("PJRT_NPROC", str(max(1, (os.cpu_count() or 1) // workers)))
    shares = {"PJRT_NPROC": threads, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    pool, waiting = ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=shares), iter(tasks)
    running: set[Any] = set()
    try:
        while True:
            room = _QUEUED_FOR_EACH_WORKER * workers - len(running)
            running |= {pool.submit(function, task) for task in islice(waiting, room)}
            if not running:
                return
            finished, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)
    except BrokenProcessPool as error:
        raise RuntimeError("A worker process died, perhaps for lack of memory. Try fewer workers.") from error
    finally:
        pool.shutdown(kill_workers=True)


def _on_cluster(function: Callable[[Any], Any], tasks: Iterable[Any], address: str) -> Generator[Any, None, None]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("A scheduler address needs Dask: pip install 'maxid-jax[cluster]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with client:
        if not client.nthreads():
            message = f"The scheduler has no workers yet, so this waits. Start some with `dask worker {address}`."
            warnings.warn(message, MaxidWarning, stacklevel=2)
        checked, waiting = partial(_in_same_release, maxid_jax.__version__, function), iter(tasks)
        running = as_completed(loop=client.loop)
        while True:
            # Asked each time, since workers may join.
            room = _QUEUED_FOR_EACH_WORKER * max(sum(client.nthreads().values()), 1) - running.count()
            running.update([client.submit(checked, task, pure=False) for task in islice(waiting, max(room, 0))])
            if running.is_empty():
                return
            yield from (future.result() for future in running.next_batch())


def _in_same_release(version: str, function: Callable[[Task], Result], task: Task) -> Result:
    if maxid_jax.__version__ != version:
        raise InputError(f"A worker has maxid_jax {maxid_jax.__version__} and the client {version}. Install the same.")
    return function(task)
