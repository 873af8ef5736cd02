"""Read requests' bodies, within a limit on the memory that all unfinished ones take."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Receive

from bimark_provenance.web.limits import Allowance

CHUNK = 2**16


class BodyReader:
    """It lets so many bodies of the ``largest`` size be on their way in, and so many a client."""

    def __init__(self, largest: int, in_all: int, each: int) -> None:
        self._arriving = Allowance(in_all * largest, each * largest)

    async def read(self, request: Request, receive: Receive, client: str, limit: int) -> bytearray:
        """The whole body, or an ``HTTPException``."""
        if int(request.headers.get("content-length", 0)) > limit:
            raise _too_large(limit)
        body, held, more = bytearray(), 0, True
        try:
            while more:
                message = await receive()
                if message["type"] == "http.disconnect":
                    raise HTTPException(408, "The request did not arrive whole.")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > limit:  # A chunked body declares no length.
                    raise _too_large(limit)
                if len(body) > CHUNK:  # Stalled uploads must not shut out short texts.
                    self._arriving.take(client, len(body) - held)
                    held = len(body)
        finally:
            self._arriving.give_back(client, held)
        return body


def _too_large(limit: int) -> HTTPException:
    return HTTPException(413, f"The request is larger than the limit of {limit / 2**20:.3g} MiB.")
