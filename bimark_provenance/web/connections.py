"""Run uvicorn so that a client who keeps it waiting costs other clients nothing.

This subclasses uvicorn's HTTP protocol and its server, because as of uvicorn 0.58 no option does
the same:

- ``timeout_keep_alive`` starts only after a response, and the next byte cancels it. Nothing times
  a client that stalls in its headers or its body, or that never reads the response.
  ``limit_connection_max_age`` closes a connection only at the end of a response.
- ``limit_concurrency`` answers 503 only once a request's headers are whole, so uvicorn still
  accepts until descriptors run out. It also counts stalled connections, so they would shut
  everyone else out.
- ``timeout_graceful_shutdown`` cancels requests, and the app hears of the shutdown only after
  that. The gateway must hear first, to end each stream with an error and finish its record.
- ``backlog`` sets both the kernel's queue, which should be long, and how many sockets asyncio
  accepts before any is counted, which must be few.

Middleware cannot do it either: it runs only once the headers are whole, and cannot close a socket.
``Connection`` reads uvicorn's ``cycle`` and ``connections``, so run ``test_connections.py`` after
upgrading uvicorn.
"""

from __future__ import annotations

import asyncio
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware
from uvicorn.protocols.http.h11_impl import H11Protocol

from bimark_provenance.errors import InputError
from bimark_provenance.web.visitors import PEER

MAX_CONNECTIONS = 1000
SLOWEST_BYTES_PER_SECOND = 4096

# For the database, the file readers, and sockets that are accepted but not yet counted.
_SPARE_DESCRIPTORS = 192
_FEWEST_CONNECTIONS = 32
_ACCEPTED_AT_ONCE = 8
_BACKLOG = 2048
_SEND_BUFFER = 2**16
_BUSY_RESPONSE = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n"

_WaitingFor = Literal["headers", "body", "reading"]


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A listening socket, and its URL."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(f"Cannot listen on {host} port {port}: {error.strerror}.") from None
    address = f"[{host}]" if ":" in host else host
    return listener, f"http://{address}:{listener.getsockname()[1]}"


def server(
    app: ASGIApp, timeout: float, on_signal: Callable[[], None] = lambda: None
) -> uvicorn.Server:
    """It runs until a signal, then finishes the open requests and shuts the app down."""

    class Configured(Connection):
        timeout_seconds, capacity = timeout, _capacity()

    async def keeping_peer(scope: Scope, receive: Receive, send: Send) -> None:
        scope[PEER] = scope.get("client")
        await with_proxy_headers(scope, receive, send)

    config = uvicorn.Config(
        keeping_peer,
        proxy_headers=False,  # They are applied below, once the connection's own address is kept.
        http=Configured,
        loop="asyncio",
        ws="none",
        backlog=_ACCEPTED_AT_ONCE,
        timeout_keep_alive=5,
        access_log=False,  # It would hold query strings, and those can hold user ids.
        log_level="warning",
    )
    middleware: Callable[..., Any] = ProxyHeadersMiddleware
    with_proxy_headers = middleware(app, config.forwarded_allow_ips)
    return _Server(config, on_signal)


class Connection(H11Protocol):
    """Closed once its client has kept it waiting for the timeout, or sooner to make room."""

    timeout_seconds: float
    capacity: int

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # Megabytes in the kernel's buffer would hide whether the client is reading.
        with suppress(OSError):
            connected = transport.get_extra_info("socket")
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            # asyncio leaves Nagle's algorithm on here, which holds a second write for 40 ms.
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._waiting_for: _WaitingFor | None = None
        self._request: object = None
        self._wait_deadline, self._unsent, self._stopping = 0.0, 0, False
        self._check_deadline()
        if len(self.connections) > self.capacity:
            self._make_room()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._update_wait() == "body":
            self._extend_deadline(len(data) / SLOWEST_BYTES_PER_SECOND)

    def resume_writing(self) -> None:
        super().resume_writing()
        self._extend_deadline(self.timeout_seconds)

    def shutdown(self) -> None:
        self._stopping = True
        super().shutdown()

    def _update_wait(self) -> _WaitingFor | None:
        """Note any progress. Return what we wait for, or None while it is the server's turn."""
        unsent, request = self.transport.get_write_buffer_size(), self.cycle
        waiting_for: _WaitingFor | None
        if unsent:
            waiting_for = "reading"
        elif request is None or request.response_complete:
            waiting_for = "headers"  # Or the rest of a refused body, which earns no more time.
        else:
            waiting_for = "body" if request.more_body else None
        if (waiting_for, request) != (self._waiting_for, self._request):
            self._wait_deadline = self.loop.time() + self.timeout_seconds
        elif unsent < self._unsent:
            self._extend_deadline((self._unsent - unsent) / SLOWEST_BYTES_PER_SECOND)
        self._waiting_for, self._request, self._unsent = waiting_for, request, unsent
        return waiting_for

    def _extend_deadline(self, seconds: float) -> None:
        if not self._stopping:
            latest = self.loop.time() + self.timeout_seconds
            self._wait_deadline = min(self._wait_deadline + seconds, latest)

    def _check_deadline(self) -> None:
        self._timer = self.loop.call_later(min(1, self.timeout_seconds / 4), self._check_deadline)
        if self._update_wait() and self.loop.time() > self._wait_deadline:
            self._drop()

    def _make_room(self) -> None:
        others: set[Any] = self.connections - {self}
        if waiting := [other for other in others if other._update_wait()]:
            min(waiting, key=lambda other: other._wait_deadline)._drop()
        else:
            self.transport.write(_BUSY_RESPONSE)
            self._drop()

    def _drop(self) -> None:
        self.connections.discard(self)
        self.transport.abort()  # Closing would wait for the client to read.


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, on_signal: Callable[[], None]) -> None:
        super().__init__(config)
        self._on_signal = on_signal

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_signal()
        await super().shutdown(sockets)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # asyncio has one number for the kernel's queue and for how many it accepts at once.
        for listener in sockets or ():
            listener.listen(_BACKLOG)


def _capacity() -> int:
    """How many connections the descriptors allow. One that carries a report needs two."""
    if sys.platform == "win32":
        return MAX_CONNECTIONS
    import resource

    wanted = 2 * MAX_CONNECTIONS + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return MAX_CONNECTIONS
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    return max(_FEWEST_CONNECTIONS, (allowed - _SPARE_DESCRIPTORS) // 2)
