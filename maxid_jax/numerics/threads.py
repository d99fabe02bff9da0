"""Running compiled code on several threads of a CPU. It runs without Python's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")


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
    """`map`, on the CPU's threads. On an accelerator the calls are only queued, and nothing waits for them."""
    threads = min(thread_count(), len(items))
    if threads < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(with_these_settings(lambda item: jax.block_until_ready(function(item))), items))
