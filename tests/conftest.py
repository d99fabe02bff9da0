import os
from pathlib import Path

import pytest
from hypothesis import settings

import maxid_jax  # noqa: F401  (turns float64 on before any test imports JAX)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    import jax

    # Workers and reruns share what either has compiled.
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session")
def knmi():
    """The folder of real gusts."""
    folder = os.environ.get("MAXID_DATA")
    if not folder:
        pytest.skip("MAXID_DATA is not set to a folder of KNMI gusts")
    return Path(folder)
