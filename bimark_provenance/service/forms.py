"""Read a form with uploads, which stay in memory."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import NamedTuple

from fastapi import Request
from starlette.formparsers import MultiPartException, MultiPartParser

from bimark_provenance.errors import InputError


class Upload(NamedTuple):
    """A file that was chosen."""

    name: str
    data: bytes


@dataclass(frozen=True)
class Form:
    """A form's text fields and its chosen files, by name."""

    fields: dict[str, str] = field(default_factory=dict)
    files: dict[str, Upload] = field(default_factory=dict)


class _InMemory(MultiPartParser):
    # Starlette would move a large upload to a temporary file. The guard has limited its size.
    spool_max_size = sys.maxsize


async def read_form(request: Request, max_files: int) -> Form:
    """Parse the request's body."""
    if not request.headers.get("content-type", "").startswith("multipart/form-data"):
        raise InputError("The form must be sent as multipart/form-data.")
    try:
        sent = await _InMemory(
            request.headers, request.stream(), max_files=max_files, max_part_size=sys.maxsize
        ).parse()
    except (MultiPartException, ValueError):
        raise InputError("The form could not be read.") from None
    form = Form()
    for name, value in sent.items():
        if isinstance(value, str):
            # A browser sends every line break in a text area as CRLF, whatever was pasted.
            form.fields[name] = value.replace("\r\n", "\n")
        elif value.filename:
            form.files[name] = Upload(value.filename, await value.read())
    await sent.close()
    return form
