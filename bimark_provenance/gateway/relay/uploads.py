"""Read and change the plain fields of a multipart form, and leave its files byte for byte."""

from __future__ import annotations

from email.message import Message
from email.parser import BytesHeaderParser

from bimark_provenance.gateway.errors import RequestError, invalid
from bimark_provenance.gateway.relay.request_changes import IDENTITY_FIELDS

_MAX_PARTS, _MAX_HEADER_BYTES = 1000, 2**14


class Upload:
    """A ``multipart/form-data`` body.

    Attributes:
        model: The value of that field, if it has one.
    """

    def __init__(self, content_type: str, body: bytes) -> None:
        header = Message()
        header["content-type"] = content_type
        self._delimiter = b"\r\n--" + (header.get_boundary() or "").encode("latin-1", "replace")
        self._start, *parts = (b"\r\n" + body).split(self._delimiter, _MAX_PARTS)
        if not header.get_boundary() or not parts or not parts[-1].startswith(b"--"):
            raise _malformed()
        self._end = parts.pop()
        self._parts = [self._read(part) for part in parts]
        models = [value for name, _, value in self._parts if name == "model"]
        if len(models) > 1:
            raise invalid("model", "The form names more than one model.")
        self.model = models[0].decode(errors="replace") if models else None

    def for_upstream(self, model: str | None) -> bytes:
        """Without its user, and with the upstream's name for the model."""
        parts = (
            head + (model.encode() if name == "model" and model is not None else value)
            for name, head, value in self._parts
            if name not in IDENTITY_FIELDS
        )
        return self._delimiter.join([self._start, *parts, self._end])[2:]

    def _read(self, part: bytes) -> tuple[str, bytes, bytes]:
        head, blank_line, value = part.partition(b"\r\n\r\n")
        # A server that ends lines at a bare \n would find a part here that we did not.
        if not blank_line or len(head) > _MAX_HEADER_BYTES or self._delimiter[1:] in part:
            raise _malformed()
        fields = BytesHeaderParser().parsebytes(head.lstrip())
        if not isinstance(name := fields.get_param("name", header="content-disposition"), str):
            raise _malformed()
        return name, head + blank_line, value


def _malformed() -> RequestError:
    return RequestError(400, "The body is not a valid multipart form.", "invalid_form")
