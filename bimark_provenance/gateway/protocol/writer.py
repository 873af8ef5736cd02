"""What each protocol does with the parts of its replies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import RequestError
from bimark_provenance.gateway.task import Finished
from bimark_provenance.replies.parts import Part


class Writer(Protocol):
    """Writes one response: either :meth:`whole`, or the events of the other methods in order.

    ``records`` has, for each reply, what is known of its record when it starts.
    """

    def whole(self, finished: Sequence[Finished]) -> Json:
        """The body of a response that is not streamed."""

    def opening(self, records: Sequence[Json]) -> Iterator[str]:
        """What precedes the first part."""

    def part(self, index: int, part: Part) -> Iterator[str]:
        """The next part of one reply."""

    def closing(self, finished: Sequence[Finished]) -> Iterator[str]:
        """The end of every reply."""

    def failure(self, error: RequestError) -> Iterator[str]:
        """The end of a stream that has failed."""
