"""Typed access to numba, and the array types that kernels share."""

import functools
import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile on first use, and cache on disk for as long as the sources behind it stay the same."""
    compiled = numba.njit(nogil=True)(function)
    for cache in (_cache_type(is_writable=True), _cache_type(is_writable=False)):
        with suppress(RuntimeError, AttributeError):  # numba found no such folder, or is not compiling
            compiled._cache = cache(function)
            break
    return cast(_Function, compiled)


@functools.cache
def _cache_type(*, is_writable: bool) -> Any:
    """numba keys its cache by the date of one file, and so misses a change to a kernel that is called.

    The cache that is not writable reads what an image build left. Without it, each start would compile.
    """
    changes: dict[str, Any] = {"get_source_stamp": lambda locator: _digest_of_sources(Path(locator._py_file))}
    if not is_writable:
        changes["ensure_cache_path"] = lambda locator: os.listdir(locator.get_cache_path())
    usual = caching.CompileResultCacheImpl
    locators = [type("Locator", (it,), changes) for it in usual._locator_classes]
    members: dict[str, Any] = {
        "_impl_class": type("Implementation", (usual,), {"_locator_classes": locators})
    }
    if not is_writable:
        members["save_overload"] = lambda *_: None
    return type("Cache", (caching.FunctionCache,), members)


@functools.cache
def _digest_of_sources(module: Path) -> bytes:
    """Of a module and all of ours that it imports, at any remove."""
    sources, unread = {}, [module]
    while unread:
        if (path := unread.pop()) not in sources and path.is_file():
            sources[path] = path.read_bytes()
            for dots, name in _IMPORT.findall(sources[path]):
                imported = path.parents[len(dots) - 1].joinpath(*name.decode().split("."))
                unread += [imported.with_suffix(".py"), imported / "__init__.py"]
    return hashlib.sha256(b"".join(sources.values())).digest()
