"""`jax.jit` that compiles in about half the time on a CPU, where compiling can cost more than fitting."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# A release of JAX that does not know an option goes without it.
_OLD_EMITTERS = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1, _OLD_EMITTERS: False}


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@cache
def _options(vectorised: bool) -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.zeros(())).compile({name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = [name for name in _CPU_OPTIONS if not (vectorised and name == _OLD_EMITTERS)]
    return {name: _CPU_OPTIONS[name] for name in wanted if jax.default_backend() == "cpu" and known(name)}


class QuickJit:
    """Called on concrete arguments it runs at once, even inside another jit. On traced ones it is a plain jit,
    since only the outermost may have compiler options."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], vectorised: bool) -> None:
        self._nested = jax.jit(function, static_argnames=static)
        self._outermost = cache(
            lambda: jax.jit(function, static_argnames=static, compiler_options=_options(vectorised) or None)
        )
        self.eval_shape = self._nested.eval_shape
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if is_traced((arguments, keywords)):
            return self._nested(*arguments, **keywords)
        with jax.core.eval_context():
            return self._outermost()(*arguments, **keywords)


def quick_jit(*static: str, vectorised: bool = False) -> Callable[[Callable[..., Any]], QuickJit]:
    """A decorator; `static` names the static arguments.

    `vectorised` compiles more slowly, for code that spends its time in long loops of exps and polynomials.
    """
    return lambda function: QuickJit(function, static, vectorised)
