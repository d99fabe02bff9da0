"""JAX's persistent cache, which the command line keeps beside the package's own, for the code outside it."""

import os
import sys
import warnings
from contextlib import suppress

from maxid_jax.caching import MOST_BYTES, cache_folder, trim

_FAULT = "Error (reading|writing) persistent compilation cache"


def set_up_cache(enabled: bool) -> None:
    """Call before compiling. JAX's own variables take precedence, and worker processes inherit the choice."""
    # JAX compiles afresh where an entry cannot be read or written, so there is nothing to warn of.
    warnings.filterwarnings("ignore", _FAULT)
    os.environ["MAXID_CACHE"] = str(int(enabled))
    if not enabled:
        _configure("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := cache_folder("jax")):
        _configure("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            _configure("jax_persistent_cache_min_compile_time_secs", 0.05)
        with suppress(OSError):
            trim(folder, MOST_BYTES)


def _configure(option: str, value: object) -> None:
    os.environ[option.upper()] = str(value)
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
