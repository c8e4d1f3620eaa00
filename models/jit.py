"""Typed access to numba, and the array types that kernels share."""

import functools
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk while the code and constants behind it stay the same."""
    compiled = numba.njit(nogil=True)(function)
    with suppress(RuntimeError, AttributeError):  # there is no cache to read either, or no compiler
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # numba found no folder that it can write to
            compiled._cache = _read_only_cache()(function)
    return cast(_Function, compiled)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """numba goes by one file's date, so it forgets at a checkout and misses a change to a callee."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Not before the first call, when the module has defined all that the kernel refers to.
        self._cache_file._source_stamp = _digest(self._py_func)
        return super().load_overload(signature, context)


@functools.cache
def _read_only_cache() -> Any:
    """For reading what an image build left there. Without it, each start compiles."""

    def must_exist(locator: Any) -> None:
        os.listdir(locator.get_cache_path())

    reader = caching.CompileResultCacheImpl
    locators = [type("Locator", (it,), {"ensure_cache_path": must_exist}) for it in reader._locator_classes]
    implementation = type("Reader", (reader,), {"_locator_classes": locators})
    return type("Cache", (_Cache,), {"_impl_class": implementation, "save_overload": lambda *_: None})


def _digest(function: Any) -> bytes:
    """Of a kernel's code, and of the kernels, constants and named tuples that it uses at any remove."""
    digest, seen, unread = hashlib.sha256(), {}, [function]
    while unread:
        if not isinstance(it := unread.pop(), int | float | str) and id(it) not in seen:
            seen[id(it)] = it
            description, parts = _described(it)
            digest.update(repr(description).encode())
            unread += parts
    return digest.digest()


def _described(it: Any) -> tuple[object, list[Any]]:
    """What the compiler sees of a thing, and the other things that it leads to."""
    if isinstance(it := getattr(it, "py_func", it), FunctionType):
        names, own = _names_in(it.__code__), it.__globals__
        modules = [vars(own[name]) for name in names if isinstance(own.get(name), ModuleType)]
        scopes = [own, *(scope for scope in modules if scope["__name__"].startswith("ebbtide."))]
        used = {name: scope[name] for scope in scopes for name in names if name in scope}
        values = {name: value for name, value in used.items() if isinstance(value, int | float | str)}
        return (values, it.__defaults__), [it.__code__, *used.values(), *it.__annotations__.values()]
    if isinstance(it, CodeType):
        inner = [const for const in it.co_consts if isinstance(const, CodeType)]
        return (it.co_code, it.co_names, [const for const in it.co_consts if const not in inner]), inner
    if isinstance(it, type) and hasattr(it, "_fields"):
        return it._fields, list(it.__annotations__.values())
    if isinstance(it, np.ndarray):
        return (it.dtype, it.shape, it.tobytes()), []
    return (it if isinstance(it, tuple | np.dtype) else None), []


def _names_in(code: CodeType) -> list[str]:
    inner = (const for const in code.co_consts if isinstance(const, CodeType))
    return [*code.co_names, *(name for const in inner for name in _names_in(const))]
