"""Another OpenAI-compatible server, which answers from a script and keeps what it was sent."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

KEY = "sk-upstream-0123456789abcdef"
USAGE = {"prompt_tokens": 9, "completion_tokens": 300}
NO_SUCH_ROUTE = (404, b"404 page not found", {"content-type": "text/plain"})


def whole(text=None, finish_reason="stop", **message):
    choice = {"message": {"content": text, **message}, "finish_reason": finish_reason}
    return {"choices": [choice], "usage": USAGE}


def chunk(finish_reason=None, **delta):
    return {"choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}]}


def words_as_chunks(text):
    return [chunk(content=word + " ") for word in text.split()]


def response(text, name="1", **fields):
    """An answer of the Responses API."""
    part = {"type": "output_text", "text": text, "annotations": []}
    item = {"id": f"msg_{name}", "type": "message", "role": "assistant", "content": [part]}
    head = {"id": f"resp_{name}", "object": "response", "status": "completed"}
    return head | {"output": [item], "usage": {"output_tokens": 300}} | fields


def response_events(text, name="1"):
    """The same as a stream."""
    last = response(text, name)
    [item], place = last["output"], {"item_id": f"msg_{name}", "output_index": 0}
    events = [
        ("created", {"response": last | {"status": "in_progress", "output": []}}),
        ("output_item.added", {"item": item | {"content": []}, "output_index": 0}),
        *(("output_text.delta", {"delta": piece, **place}) for piece in text.splitlines(True)),
        ("output_item.done", {"item": item, "output_index": 0}),
        ("completed", {"response": last}),
    ]
    return [{"type": f"response.{kind}", **fields} for kind, fields in events]


class ScriptedServer(ThreadingHTTPServer):
    """Each answer is a body, a ``(status, body[, headers])``, or a list that is a stream.

    A stream has events, bytes to send as they are, and ``threading.Event`` objects to wait for.
    """

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.answers, self.requests, self.models = [], [], []
        self.up = True
        self._thread = threading.Thread(target=self.serve_forever, args=(0.02,))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self._thread.join()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/v1/models":
            self._whole(200 if self.server.up else 503, {"data": self.server.models})
        else:
            self.do_POST()

    def do_DELETE(self):
        self.do_POST()

    def do_POST(self):
        data = self.rfile.read(int(self.headers.get("content-length", 0)))
        body = json.loads(data) if data.startswith(b"{") else data
        self.server.requests.append(
            SimpleNamespace(method=self.command, path=self.path, headers=self.headers, body=body)
        )
        answer = self.server.answers.pop(0)
        if not isinstance(answer, list):
            self._whole(*answer if isinstance(answer, tuple) else (200, answer))
            return
        self.send_response(200)
        self.send_header("content-type", "text/event-stream")
        self.end_headers()
        self._send(answer, lambda text: f"data: {text}\r\n\r\n")

    def _whole(self, status, body, headers=()):
        self.send_response(status)
        usual = {"content-type": "application/json", "retry-after": "7"}
        usual["x-echo"] = self.headers.get("authorization", "")
        for name, value in (usual | dict(headers)).items():
            self.send_header(name, value)
        self.end_headers()
        self._send(body if isinstance(body, tuple) else [body], str)

    def _send(self, events, framed):
        for event in events:
            if isinstance(event, threading.Event):
                event.wait(60)
                continue
            if not isinstance(event, bytes):
                text = event if isinstance(event, str) else json.dumps(event, ensure_ascii=False)
                event = framed(text).encode(errors="backslashreplace")
            with suppress(OSError):
                self.wfile.write(event)

    def log_message(self, *arguments):
        pass
