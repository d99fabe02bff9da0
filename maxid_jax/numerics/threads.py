"""Running compiled code on several threads of a CPU. It runs without Python's lock."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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

    def run(item: Item) -> Result:
        _worker.busy = True
        return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(with_these_settings(run), items))
