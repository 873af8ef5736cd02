"""An HTTP transport that keeps a server's replies, so that a run need not generate them again."""

import json
import threading
from collections import Counter

import httpx

from benchmarks.harness.cache import cached


class CachedTransport(httpx.BaseTransport):
    """The nth request with some body, apart from its seed, always gets the same reply.

    ``label`` has whatever else the replies depend on. ``replies`` has the lines of each so far.
    """

    def __init__(self, folder, label):
        self._folder, self._label = folder / "served", label
        self._real, self._sent, self._lock = httpx.HTTPTransport(), Counter(), threading.Lock()
        self.replies, self._played = [], None

    def play(self, replies):
        """Give these streams from now on, in order, without reading anything."""
        self._played = iter(replies)

    def handle_request(self, request):
        if request.url.path != "/api/chat":
            return self._real.handle_request(request)
        if self._played is not None:
            return _response("application/x-ndjson", next(self._played))
        body = json.loads(request.content)
        body["options"].pop("seed", None)
        with self._lock:
            self._sent[asked := json.dumps(body, sort_keys=True)] += 1
            inputs = [self._label, asked, self._sent[asked]]

        def generate():
            response = self._real.handle_request(request)
            assert response.status_code == 200, response.read()
            return {"type": response.headers["content-type"], "body": response.read().decode()}

        reply = cached(self._folder, inputs, generate)
        lines = [line.encode() + b"\n" for line in reply["body"].split("\n") if line]
        self.replies.append(lines)
        return _response(reply["type"], lines)


def _response(media_type, lines):
    return httpx.Response(200, headers={"content-type": media_type}, content=iter(lines))
