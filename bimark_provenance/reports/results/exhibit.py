"""An exhibit: one audit as a signed page, for a reader who has none of our tools.

The page ends with two comments. The first holds the signed result, with its inclusion proofs. The
second signs every byte before it, as a report's does.
"""

from __future__ import annotations

import hashlib
import re

from bimark_provenance.audit.options import as_document
from bimark_provenance.audit.result import AuditResult
from bimark_provenance.audit.signed import detector_id
from bimark_provenance.base.canonical import utf8
from bimark_provenance.documents.document import Document
from bimark_provenance.errors import InputError, SignatureError
from bimark_provenance.keys.signing import sign
from bimark_provenance.registry.registry import Registry
from bimark_provenance.reports.results.view import ResultView
from bimark_provenance.reports.templating import render
from bimark_provenance.reports.trailer import TRAILERS

EXHIBIT = "bimark.exhibit.v1"

_RESULT = b"<!-- bimark-result "


def write_exhibit(
    registry: Registry, result: AuditResult, text: str | Document, name: str, signed: str
) -> bytes:
    """The page. ``signed`` is the result as a JWS."""
    keyring, document = registry.deployment.for_reading(), as_document(text)
    if hashlib.sha256(utf8(document.text)).hexdigest() != result.text_sha256:
        raise InputError("This is not the text that was audited. Pass the one that was.")
    page = render(
        "exhibit.html",
        shown=ResultView(result, document),
        name=name or ("A file" if result.file_sha256 else "A text"),
        tenant=registry.tenant,
        detector=detector_id(keyring),
        key_id=keyring.active.id,
        signature=signed.rpartition(".")[2],
    )
    body = b"%b\n%b%b -->\n" % (page, _RESULT, signed.encode())
    envelope = sign(keyring.active, {"type": EXHIBIT, "sha256": hashlib.sha256(body).hexdigest()})
    return body + TRAILERS["html"].format(envelope).encode()


def embedded_result(body: bytes) -> str:
    """The signed result at the end of an exhibit's signed bytes."""
    found = re.fullmatch(rb"([\w.-]+) -->\n", body.rpartition(_RESULT)[2])
    if found is None:
        raise SignatureError("It is an exhibit without its signed result.")
    return found[1].decode()
