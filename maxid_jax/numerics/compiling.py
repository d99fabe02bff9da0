"""`jax.jit` that compiles in about half the time on a CPU, where compiling can cost more than fitting."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# Neither slows the compiled code measurably. A release of JAX that does not know one goes without it.
_CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@cache
def _options() -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" and known(name)}


class QuickJit:
    """Called on concrete arguments it runs at once, even inside another jit. On traced ones it is a plain jit,
    since only the outermost may have compiler options."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        self._nested = jax.jit(function, static_argnames=static)
        self._outermost = cache(lambda: jax.jit(function, static_argnames=static, compiler_options=_options() or None))
        self.eval_shape = self._nested.eval_shape
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if is_traced((arguments, keywords)):
            return self._nested(*arguments, **keywords)
        with jax.core.eval_context():
            return self._outermost()(*arguments, **keywords)


def quick_jit(*static: str) -> Callable[[Callable[..., Any]], QuickJit]:
    """A decorator; `static` names the static arguments."""
    return lambda function: QuickJit(function, static)
