"""`jax.jit` that compiles in about half the time on a CPU, and only once for all of a user's processes."""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from maxid_jax.numerics import executables
from maxid_jax.numerics.executables import Executable

Effort = Literal["least", "usual", "most"]
_Arguments = tuple[tuple[Any, ...], dict[str, Any]]

# A release of JAX that does not know an option goes without it. Splitting a function for the compiler's threads adds
# a third to the work, and the wide vectors are used only where the processor has them.
_LEVEL, _NEW_EMITTERS = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
_ALWAYS = {"xla_cpu_parallel_codegen_split_count": 1, "xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "least": {_LEVEL: 0, _NEW_EMITTERS: False, **_ALWAYS},
    "usual": {_LEVEL: 1, _NEW_EMITTERS: False, **_ALWAYS},
    "most": {_LEVEL: 1, **_ALWAYS},
}
_UNUSUAL = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@cache
def _known(*options: str) -> set[str]:
    try:
        jax.jit(lambda x: x).lower(np.zeros(())).compile({name: _CPU_OPTIONS["usual"][name] for name in options})
    except jax.errors.JaxRuntimeError:
        return {name for name in options if len(options) > 1 and _known(name)}
    return set(options)


def _options(effort: Effort) -> dict[str, Any]:
    known = _known(*_CPU_OPTIONS["usual"]) if jax.default_backend() == "cpu" else ()
    return {name: value for name, value in _CPU_OPTIONS[effort].items() if name in known}


class _Call(NamedTuple):
    """All that tracing can see of the arguments."""

    static: tuple[tuple[object, object], ...]
    tree: PyTreeDef
    leaves: tuple[object, ...]


class QuickJit:
    """Called on concrete arguments it runs at once, even inside another jit, and keeps its code in the user's cache.

    On traced ones it is a plain jit, since only the outermost may have compiler options. Only the code of a function
    at a module's top level can be kept, and it must read no global that changes.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], effort: Effort) -> None:
        self._nested = jax.jit(function, static_argnames=static)
        self._outermost = cache(
            lambda: jax.jit(function, static_argnames=static, compiler_options=_options(effort) or None)
        )
        name = getattr(function, "__qualname__", "<")
        self._name = f"{function.__module__}.{name}" if "<" not in name and inspect.isfunction(function) else None
        places = [place for place, one in enumerate(inspect.signature(function).parameters) if one in static]
        self._static, self._effort = {*static, *places}, effort
        self._ready: dict[_Call, Executable] = {}
        self._locks: dict[_Call, threading.Lock] = {}
        update_wrapper(self, function, updated=())

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        call, dynamic, traced = self._split(arguments, keywords)
        if traced:
            return self._nested(*arguments, **keywords)
        with jax.core.eval_context():
            if call is None:
                return self._outermost()(*arguments, **keywords)
            if (ready := self._ready.get(call)) is None:
                with self._locks.setdefault(call, threading.Lock()):
                    if (ready := self._ready.get(call)) is None:
                        return self._first_run(call, (arguments, keywords), dynamic)
            return ready.run(*dynamic[0], **dynamic[1])

    def _first_run(self, call: _Call, given: _Arguments, dynamic: _Arguments) -> Any:
        key = executables.key_of(self._name, self._effort, tuple(call))
        if found := executables.load(key, call.tree):
            # Code that loads and then cannot run is compiled again.
            with suppress(jax.errors.JaxRuntimeError, TypeError, ValueError):
                result = jax.block_until_ready(found.run(*dynamic[0], **dynamic[1]))
                self._ready[call] = found
                return result
        lowered = self._nested.lower(*given[0], **given[1])
        self._ready[call] = executables.compile_and_keep(key, lowered, _options(self._effort))
        return self._ready[call].run(*dynamic[0], **dynamic[1])

    def eval_shape(self, *arguments: Any, **keywords: Any) -> Any:
        """The shapes of the result, without tracing if the code is at hand."""
        call = self._split(arguments, keywords)[0]
        if call in self._ready:
            return self._ready[call].shapes
        shapes = call and executables.load_shapes(executables.key_of(self._name, self._effort, tuple(call)))
        return self._nested.eval_shape(*arguments, **keywords) if shapes is None else shapes

    def _split(self, arguments: tuple[object, ...], keywords: dict[str, object]) -> tuple[_Call | None, Any, bool]:
        """The call, the arguments that are not static, and whether any is traced.

        There is no call where JAX itself must trace, place or check it.
        """
        given = [*enumerate(arguments), *keywords.items()]
        static = tuple((at, value) for at, value in given if at in self._static)
        values = tuple(value for place, value in enumerate(arguments) if place not in self._static)
        dynamic = values, {name: value for name, value in keywords.items() if name not in self._static}
        leaves, tree = jax.tree.flatten(dynamic)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return None, dynamic, True
        usual = (
            self._name and jax.config.read("jax_enable_x64") and not any(getattr(jax.config, one) for one in _UNUSUAL)
        )
        if not usual or not (_is_the_only_device() or all(map(_is_at_home, leaves))):
            return None, dynamic, False
        return _Call(static, tree, tuple(map(_kind, leaves))), dynamic, False


def _kind(leaf: Any) -> object:
    typed = getattr(leaf, "aval", leaf)
    if (dtype := getattr(typed, "dtype", None)) is None:
        return type(leaf)
    return typed.shape, dtype if isinstance(dtype, np.dtype) else dtype.name, getattr(typed, "weak_type", False)


@cache
def _is_the_only_device() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _is_at_home(leaf: object) -> bool:
    return not isinstance(leaf, jax.Array) or leaf.sharding.device_set == {jax.local_devices()[0]}


def quick_jit(*static: str, effort: Effort = "usual") -> Callable[[Callable[..., Any]], QuickJit]:
    """A decorator; `static` names the static arguments.

    The "most" `effort` compiles more slowly, for code that spends its time in long loops of exps and polynomials. The
    "least" compiles up to three times as fast and runs as much slower, for code that has little to do.
    """
    return lambda function: QuickJit(function, static, effort)
