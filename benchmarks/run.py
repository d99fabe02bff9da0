"""The benchmark: `python -m benchmarks.run FOLDER [GROUP ...]`, on an otherwise idle machine.

Each group of cases runs in a process of its own, so that peak memory is its own. Y is measured again around every
case, so that a ratio holds even if the machine's speed drifts.
"""

import argparse
import importlib
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

GROUPS = sorted(path.stem for path in (Path(__file__).parent / "speed").glob("[a-z]*.py"))


def peak_gigabytes() -> float:
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def run_group(folder: Path, group: str) -> None:
    import jax

    from benchmarks.harness import CUTOFF, Gusts
    from benchmarks.yardstick import extremal_t_loglik
    from maxid_jax.spatial.pairs import select_pairs

    def seconds(function: Callable[[], object]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    gusts = Gusts(folder)
    u, pairs = gusts.uniform("daily").to_numpy(), select_pairs(gusts.sites, cutoff=CUTOFF)

    def yardsticks(count: int) -> list[float]:
        return [seconds(lambda: extremal_t_loglik(u, pairs.first, pairs.second, pairs.distance)) for _ in range(count)]

    for case in importlib.import_module(f"benchmarks.speed.{group}").cases(gusts):
        seconds(case.warm_up or case.run)
        times, units = [], yardsticks(3)
        for _ in range(case.repeats):
            times.append(seconds(case.run))
            units += yardsticks(-(-3 // case.repeats))
        ratio = median(times) / median(units)
        target = "" if case.target is None else f"{case.target:g}" + " (missed)" * (ratio > case.target)
        cells = (
            case.name,
            f"{median(times):.3g}",
            f"{median(units):.3f}",
            f"{ratio:.3g}",
            target,
            f"{peak_gigabytes():.1f}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default=os.environ.get("MAXID_DATA"), help="the gusts; default $MAXID_DATA"
    )
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(GROUPS)}; default all")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.folder:
        print("Skipped: give the folder of the KNMI gusts, or set MAXID_DATA.")
        return 0
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {', '.join(unknown)}")
    if options.here:
        run_group(Path(options.folder).resolve(), options.groups[0])
        return 0
    # In a process of its own, so that this one holds no GPU memory.
    describe = "import jax; print('JAX', jax.__version__, 'on', jax.devices()[0].device_kind)"
    device = subprocess.run([sys.executable, "-c", describe], capture_output=True, text=True).stdout.strip()
    print(f"Python {platform.python_version()}, {device}, {os.cpu_count()} cores\n")
    print("| case | median, s | Y, s | in Y | target, Y | peak so far, GB |\n|---|--:|--:|--:|--:|--:|", flush=True)
    command = [sys.executable, "-m", "benchmarks.run", "--here", options.folder]
    return max(abs(subprocess.run([*command, group]).returncode) for group in options.groups or GROUPS)


if __name__ == "__main__":
    sys.exit(main())
