"""Connections to one server. A call through httpx would take longer than the record's commit."""

from __future__ import annotations

import ssl
import time
from collections import deque
from contextlib import suppress
from http.client import HTTPConnection, HTTPSConnection

import httpx

from bimark_provenance.base.forks import PerProcess, cached_property

# A server waits 35 seconds for its database, and closes a connection that is idle for 5.
_CONNECT_SECONDS, _ANSWER_SECONDS, _IDLE_SECONDS = 3, 40, 4


class ConnectionPool:
    """Each call has a connection to itself, and leaves it for the next. Threads may share this."""

    def __init__(self, url: httpx.URL) -> None:
        self.url, self._root = url, url.raw_path.decode().rstrip("/")
        self._idle = PerProcess(deque[tuple[HTTPConnection, float]])

    def post(self, path: str, token: str, content: bytes) -> tuple[int, bytes]:
        """The answer's status and body. Raises ``OSError`` or ``HTTPException``."""
        connection = self._reusable() or self._connect()
        headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        try:
            # A server that refuses a large body may answer and hang up before it is all sent.
            with suppress(BrokenPipeError, ConnectionResetError):
                connection.request("POST", self._root + path, content, headers)
            response = connection.getresponse()
            answer = response.status, response.read()
        except BaseException:
            connection.close()
            self.close()  # The others lead to the same server.
            raise
        if not response.will_close:
            self._idle().append((connection, time.monotonic()))
        return answer

    def close(self) -> None:
        """Close the idle connections."""
        with suppress(IndexError):
            while True:
                self._idle().pop()[0].close()

    def _reusable(self) -> HTTPConnection | None:
        with suppress(IndexError):
            connection, since = self._idle().pop()
            if time.monotonic() - since < _IDLE_SECONDS:
                return connection
            connection.close()
            self.close()  # The others have waited longer.
        return None

    def _connect(self) -> HTTPConnection:
        host, is_secure = self.url.raw_host.decode(), self.url.scheme == "https"
        connection = (
            HTTPSConnection(host, self.url.port or 443, timeout=_CONNECT_SECONDS, context=self._tls)
            if is_secure
            else HTTPConnection(host, self.url.port or 80, timeout=_CONNECT_SECONDS)
        )
        connection.connect()
        connection.sock.settimeout(_ANSWER_SECONDS)
        return connection

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return httpx.create_ssl_context()
