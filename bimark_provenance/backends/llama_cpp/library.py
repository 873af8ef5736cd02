"""Import llama.cpp's bindings, and capture its log."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from bimark_provenance.errors import BackendError

_ADVICE = "Install this package with its 'llama-cpp' extra, which needs a C++ compiler."
_ERROR_LEVEL = 4

_log = logging.getLogger(__name__)


class _LastError(threading.local):
    error = ""


_last = _LastError()


@contextmanager
def importing_extra() -> Iterator[None]:
    """Turn a failed import into an error that says which extra to install."""
    try:
        yield
    except ImportError as error:
        raise BackendError(
            f"The llama.cpp engine needs more packages ({error}). {_ADVICE}"
        ) from error


def bindings() -> Any:
    """The ``llama_cpp`` module, whose low-level functions are those of ``llama.h``."""
    with importing_extra():
        try:
            import llama_cpp
        except (OSError, RuntimeError, AttributeError) as error:
            raise BackendError(
                f"llama-cpp-python cannot load llama.cpp's library: {error}. If you set "
                f"LLAMA_CPP_LIB_PATH, check that it names a build that matches. {_ADVICE}"
            ) from error
    _initialize(llama_cpp)
    return llama_cpp


def logged_error() -> str:
    """The first error that llama.cpp logged in this thread since :func:`clear_logged_error`.

    Its functions return only a null pointer or a number when they fail.
    """
    return (_last.error or "it gave no reason").rstrip(".")


def clear_logged_error() -> None:
    """Call it before a function whose failure :func:`logged_error` is to explain."""
    _last.error = ""


@cache
def _initialize(llama_cpp: Any) -> Any:
    """Returns the callback, so that the cache keeps it alive."""
    callback = llama_cpp.llama_log_callback(_on_log)
    llama_cpp.llama_log_set(callback, None)
    llama_cpp.llama_backend_init()
    return callback


def _on_log(level: int, text: bytes, _: object) -> None:
    line = text.decode(errors="replace").strip()
    _log.debug("%s", line)
    if level == _ERROR_LEVEL and not _last.error:
        _last.error = line
