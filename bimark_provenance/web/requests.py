"""Read a request: its body, within limits on size and memory, and its bearer token."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Receive

from bimark_provenance.web.limits import Quota

CHUNK = 2**16

_T = TypeVar("_T")


def require_size(size: int, limit: int) -> None:
    """Refuse a body of more than ``limit`` bytes, with the status 413."""
    if size > limit:
        message = f"The request is larger than the limit of {limit / 2**20:.3g} MiB."
        raise HTTPException(413, message)


async def read_body(
    request: Request,
    receive: Receive,
    limit: int,
    on_growth: Callable[[int], None] = lambda size: None,
) -> bytearray:
    """The whole body, or an ``HTTPException``. ``on_growth`` is told its size after each chunk."""
    require_size(int(request.headers.get("content-length", 0)), limit)
    body, more = bytearray(), True
    while more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise HTTPException(408, "The request did not arrive whole.")
        body += message.get("body", b"")
        more = message.get("more_body", False)
        require_size(len(body), limit)  # A chunked body declares no length.
        on_growth(len(body))
    return body


async def offload_if_large(body: bytes, process: Callable[[], _T]) -> _T:
    """Process a large body in a thread, since in the event loop it would hold up every stream."""
    return process() if len(body) <= CHUNK else await asyncio.to_thread(process)


class BodyReader:
    """Limits the memory of unfinished uploads, to ``in_all`` bodies and to ``each`` for a client.

    Both count in bodies of the ``largest`` size.
    """

    def __init__(self, largest: int, in_all: int, each: int) -> None:
        self._arriving = Quota(in_all * largest, each * largest)

    async def read(self, request: Request, receive: Receive, client: str, limit: int) -> bytearray:
        """The whole body, or an ``HTTPException``."""
        held = 0

        def hold(size: int) -> None:
            nonlocal held
            if size > CHUNK:  # Stalled uploads must not shut out short texts.
                self._arriving.acquire(client, size - held)
                held = size

        try:
            return await read_body(request, receive, limit, hold)
        finally:
            self._arriving.release(client, held)


def bearer_token(headers: Headers) -> str:
    """The token in the ``Authorization`` header, if any."""
    scheme, _, bearer = headers.get("authorization", "").partition(" ")
    return bearer.strip() if scheme.lower() == "bearer" else ""
