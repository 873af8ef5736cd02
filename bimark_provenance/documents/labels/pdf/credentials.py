"""C2PA's Content Credentials in a PDF, through C2PA's own library.

That library refuses HTML, and cannot read a compressed zip, which every Word file is.
"""

from __future__ import annotations

import io
import json
import re
from typing import Any

from bimark_provenance.documents.labels.fields import (
    AI_SOURCE_TYPE,
    LabelMetadata,
    NewLabel,
    says_ai,
)
from bimark_provenance.version import VERSION

#: How a manifest store starts: a JUMBF box, with its length and C2PA's id.
STORE = re.compile(rb"(....)jumb....jumdc2pa\0\x11\0\x10", re.S)

# A found file must not make us fetch anything.
_OFFLINE = {
    "verify": {"remote_manifest_fetch": False, "ocsp_fetch": False},
    "core": {"allowed_network_hosts": [], "decode_identity_assertions": False},
    "builder": {"thumbnail": {"enabled": False}},
}
_PDF = "application/pdf"


def check(data: bytes, found: LabelMetadata) -> None:
    """Fill in what the library makes of a PDF's credentials, if it is installed."""
    found.c2pa = "unchecked"
    try:
        import c2pa
    except ImportError:
        return
    try:
        with (
            c2pa.Context.from_dict(_OFFLINE) as context,
            c2pa.Reader(_PDF, io.BytesIO(data), context=context) as reader,
        ):
            store = json.loads(reader.json())
    except c2pa.C2paError:
        found.c2pa = "invalid"
        return
    found.c2pa = "valid" if store["validation_state"] in ("Valid", "Trusted") else "invalid"
    manifest = store["manifests"][store["active_manifest"]]
    found.c2pa_signer = manifest.get("signature_info", {}).get("issuer")
    found.c2pa_says_ai = any(
        says_ai(action.get("digitalSourceType"))
        for earlier in store["manifests"].values()
        for assertion in earlier.get("assertions", ())
        if assertion["label"].startswith("c2pa.actions")
        for action in assertion["data"]["actions"]
    )


def add(data: bytes, fields: NewLabel) -> bytes:
    """The PDF with credentials. The library writes all of it anew."""
    import c2pa
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    assert fields.credentials
    certificate, private_key = fields.credentials
    key: Any = load_pem_private_key(private_key.encode(), None)
    action = {
        "action": "c2pa.created",
        "digitalSourceType": AI_SOURCE_TYPE,
        "when": fields.labelled_at,
    }
    manifest = {
        "claim_generator_info": [{"name": "bimark-provenance", "version": VERSION}],
        "assertions": [{"label": "c2pa.actions", "data": {"actions": [action]}, "created": True}],
    }
    signed = io.BytesIO()
    with (
        c2pa.Context.from_dict(_OFFLINE) as context,
        c2pa.Signer.from_callback(key.sign, c2pa.C2paSigningAlg.ED25519, certificate) as signer,
        c2pa.Builder(manifest, context=context) as builder,
    ):
        builder.sign(signer, _PDF, io.BytesIO(data), signed)
    return signed.getvalue()
