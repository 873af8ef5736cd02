"""Make threads, locks and connections safe across ``fork``.

A fork copies every lock, but only the thread that called it. So keep a lock, a thread pool or a
client with open sockets in a ``PerProcess``, and put work that a fork must not interrupt inside
``with block_fork``.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

#: The longest that a fork waits for other threads. It outlasts their own wait for a database.
FORK_WAIT_SECONDS = 40.0

_T = TypeVar("_T")
_generation = 0


def process() -> tuple[int, int]:
    """Identifies this process. A pid alone could be one that an ancestor once had."""
    return os.getpid(), _generation


class PerProcess(Generic[_T]):
    """A value, such as a lock, that a forked child makes anew. Call it to get the value."""

    def __init__(self, make: Callable[[], _T]) -> None:
        self._make = make
        # A parent's value is kept, so that no destructor of its runs in the child.
        self._values: dict[tuple[int, int], _T] = {}

    def __call__(self) -> _T:
        current = process()
        if current not in self._values:
            self._values.setdefault(current, self._make())
        return self._values[current]


class cached_property(Generic[_T]):
    """As in ``functools``, whose Python 3.11 version has a lock that a child could inherit."""

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> _T: ...
    def __get__(self, instance: object, owner: type | None = None) -> Self | _T:
        if instance is None:
            return self
        value: _T = vars(instance).setdefault(self._name, self._compute(instance))
        return value


class _ForkState:
    """Which threads of one process are blocking forks, and which are waiting to fork."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.blocking: set[int] = set()
        self.forking: set[int] = set()


class _ThreadState(threading.local):
    depth = 0
    deferred: Callable[[], None] | None = None


_state, _thread = PerProcess(_ForkState), _ThreadState()


class _ForkBlocker:
    def __enter__(self) -> None:
        _thread.depth += 1  # First, in case a signal handler or a finalizer nests in what follows.
        if _thread.depth > 1:
            return
        state, thread_id = _state(), threading.get_ident()
        try:
            with state.changed:
                while state.forking and thread_id not in state.forking:
                    state.changed.wait()
                state.blocking.add(thread_id)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *exception: object) -> None:
        _thread.depth -= 1
        if not _thread.depth:
            state = _state()
            with state.changed:
                state.blocking.discard(threading.get_ident())
                if state.forking:
                    state.changed.notify_all()
            if action := _thread.deferred:
                _thread.deferred = None
                action()


#: ``with block_fork:`` marks work that a fork in another thread must wait for. It can be nested.
block_fork = _ForkBlocker()


def when_fork_is_unblocked(action: Callable[[], None]) -> None:
    """Run ``action`` now or, if this thread is blocking forks, as soon as it stops."""
    if _thread.depth:
        _thread.deferred = action
    else:
        action()


def in_every_child(action: Callable[[], None]) -> None:
    """Run ``action`` straight after each fork, in the child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def _before_fork() -> None:
    state, thread_id = _state(), threading.get_ident()
    with state.changed:
        state.forking.add(thread_id)
        state.changed.wait_for(lambda: state.blocking <= state.forking, FORK_WAIT_SECONDS)


def _in_parent() -> None:
    state = _state()
    with state.changed:
        state.forking.discard(threading.get_ident())
        state.changed.notify_all()


def _in_child() -> None:
    global _generation
    _generation += 1
    _thread.deferred = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
