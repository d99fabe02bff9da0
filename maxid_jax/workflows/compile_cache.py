"""JAX's persistent cache of compiled code, as the command line keeps it."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

MOST_BYTES = 2**30
_FAULT = "Error (reading|writing) persistent compilation cache"


def set_up_cache(enabled: bool) -> None:
    """Call before compiling. JAX's own variables take precedence, and worker processes inherit the choice."""
    # JAX compiles afresh where an entry cannot be read or written, so there is nothing to warn of.
    warnings.filterwarnings("ignore", _FAULT)
    if not enabled:
        _configure("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with suppress(OSError, RuntimeError):
            folder = user_cache_path("maxid_jax", appauthor=False) / "jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _configure("jax_compilation_cache_dir", str(folder))
            if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
                _configure("jax_persistent_cache_min_compile_time_secs", 0.05)
            trim(folder, MOST_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Remove the oldest entries beyond the limit, and any that an interrupted process left empty."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > most_bytes or status.st_size == 0:
            path.unlink(missing_ok=True)


def _configure(option: str, value: object) -> None:
    os.environ[option.upper()] = str(value)
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
