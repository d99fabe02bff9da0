"""The generalised extreme-value law.

`logpdf`, `logcdf`, `cdf` and `quantile` are in `jax.numpy`. They load on first use, since fitting margins needs no JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
