"""Max-infinitely divisible models for spatial extremes, on JAX.

Names load on first use, so that reading files or asking the command line for help does not import JAX.
`__init__.pyi` lists them.
"""

from time import time as _time

import lazy_loader

from maxid_jax.precision import enable_float64 as _enable_float64

_enable_float64()

__version__ = "0.3.0"
_IMPORTED_AT = _time()
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
# These two need an extra, without which `import *` and `help` must still work.
__all__ = [name for name in _names if name not in ("bayes", "tfp")]


def __dir__() -> list[str]:
    return list(__all__)
