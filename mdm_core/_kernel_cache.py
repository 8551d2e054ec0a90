"""Where compiled kernels are kept, and what the user is told when one has to be compiled.

numba's own cache refuses to work without a folder that it can write. This one also reads a folder
that it cannot write, such as one built into an image, and does without any if it must.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from numba.core import caching

COMPILING = "Compiling the estimator for this machine. That takes up to a minute, and only once."
NOT_KEPT = (
    "Compiling the estimator for this machine takes up to a minute, and every process will do it "
    "again: there is nowhere to keep the result. Set NUMBA_CACHE_DIR to a writable folder."
)

_said: set[str] = set()


def _say_once(message: str) -> None:
    """As a warning, since Python shows nothing less to those who have not set logging up."""
    if message not in _said:
        _said.add(message)
        logging.getLogger("mdm_core").warning(message, extra={"cached": message == COMPILING})


def _cache_to_read(locator: Any) -> Any:
    unchecked = type("Unchecked", (locator,), {"ensure_cache_path": lambda _: None})
    store = type("Store", (caching.CompileResultCacheImpl,), {"_locator_classes": [unchecked]})
    return type("ReadOnly", (caching.FunctionCache,), {"_impl_class": store})


_GIVEN_FOLDER = _cache_to_read(caching.UserProvidedCacheLocator)  # NUMBA_CACHE_DIR
_BESIDE_THE_SOURCE = _cache_to_read(caching.InTreeCacheLocator)


class KernelCache(caching.NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _open(self, kind: Any) -> Any:
        with suppress(RuntimeError):  # numba's word for "no such folder"
            return kind(self._function)
        return None

    @cached_property
    def _writable(self) -> Any:
        return self._open(caching.FunctionCache)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # A folder that was asked for by name stands in for the one beside the source.
        readable = self._open(_GIVEN_FOLDER) or self._open(_BESIDE_THE_SOURCE)
        for place in filter(None, (self._writable, readable)):
            with suppress(OSError):
                if loaded := place.load_overload(signature, context):
                    return loaded
        _say_once(COMPILING if self._writable else NOT_KEPT)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if self._writable:
                self._writable.save_overload(signature, result)
        except OSError:  # a full disk, say
            _say_once(NOT_KEPT)
