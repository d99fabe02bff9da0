"""Running compiled code on several threads of a CPU. It runs without Python's lock."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


@cache
def thread_count() -> int:
    """The cores of this process, unless the variable by which XLA's own threads are limited says fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("PJRT_NPROC", "")
    return max(1, min(cores, int(limit) if limit.isdigit() else 8)) if jax.default_backend() == "cpu" else 1


def with_these_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, for another thread: `jax.enable_x64` and `jax.default_device` hold only in their own."""
    float64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.enable_x64(float64), jax.default_device(device):
            return function(*arguments, **keywords)

    return run


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, on the CPU's threads, unless it is called from one of them. On an accelerator it only queues the calls."""
    threads = min(thread_count(), len(items))
    if threads < 2 or getattr(_worker, "busy", False):
        return [function(item) for item in items]
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        _worker.busy = True
        try:
            while (task := _next_of(waiting)) is not None:
                results[task[0]] = jax.block_until_ready(function(task[1]))
        finally:
            # After an error or an interrupt, the other threads stop too.
            _worker.busy = False
            waiting.clear()

    helpers = [_pool(os.getpid()).submit(with_these_settings(work)) for _ in range(threads - 1)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [results[place] for place in range(len(items))]


def _next_of(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, since starting threads takes as long as a block of a likelihood. A forked process gets its own."""
    return ThreadPoolExecutor(thread_name_prefix="maxid")
