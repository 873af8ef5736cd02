"""Find, inspect and write a label, in any format. These run in the child process."""

from __future__ import annotations

import base64
import importlib
from collections.abc import Iterator
from typing import Any

from bimark_provenance.documents.labels.fields import (
    AIGC,
    MAX_SIGNATURE_CHARACTERS,
    MAX_WORDS,
    LabelMetadata,
    NewLabel,
    compact_json,
    fits_a_line,
    parse_aigc,
    says_ai,
    word_count,
)
from bimark_provenance.documents.labels.found import FoundLabel
from bimark_provenance.documents.pieces import to_json, within
from bimark_provenance.documents.places import named

#: The module for each format that can have a label.
FORMATS = {"pdf": "pdf.label", "html": "html", "docx": "word", "pptx": "word", "xlsx": "word"}

_MAX_PRODUCER_LENGTH = 100


def find(data: bytes, kind: str) -> Iterator[Any]:
    """A file's label if it has one, with the texts that are only there because of it."""
    metadata = _module(kind).read(data)
    if (label := _found_label(data, kind, metadata)) == FoundLabel():
        return
    aigc, own = parse_aigc(metadata.aigc), []
    # It names two organisations.
    if aigc is not None and word_count(" ".join(map(str, aigc.values()))) <= 3 * MAX_WORDS:
        own = [metadata.aigc, compact_json(aigc)]
    properties = _other_properties(data, label, bool(own)) if FORMATS[kind] == "word" else None
    yield {"label": vars(label), "own_texts": own, "other_properties": properties}


def inspect(data: bytes, kind: str, signer: str) -> Iterator[Any]:
    """Refuse a file that cannot be labelled, and say what any other already has."""
    facts, metadata = _module(kind).inspect(data, signer), _module(kind).read(data)
    yield facts | {
        "label": vars(_found_label(data, kind, metadata)),
        "aigc": parse_aigc(metadata.aigc),
        "other_source_type": bool(metadata.source_type) and not says_ai(metadata.source_type),
    }


def write(data: bytes, kind: str, fields: dict[str, Any]) -> Iterator[Any]:
    """The labelled file, with the label as it reads back."""
    labelled = _module(kind).write(data, NewLabel(**fields))
    label = _found_label(labelled, kind, _module(kind).read(labelled))
    yield {"data": base64.b64encode(labelled).decode(), "label": vars(label)}


def _module(kind: str) -> Any:
    return importlib.import_module(f"{__package__}.{FORMATS[kind]}")


def _found_label(data: bytes, kind: str, metadata: LabelMetadata) -> FoundLabel:
    aigc, line = parse_aigc(metadata.aigc), metadata.line
    producer = (aigc or {}).get("ContentProducer") or metadata.c2pa_signer
    signature = (metadata.signature or "")[: MAX_SIGNATURE_CHARACTERS + 1] or None
    return FoundLabel(
        iptc=says_ai(metadata.source_type),
        gb45438=aigc is not None,
        c2pa=metadata.c2pa,
        c2pa_says_ai=metadata.c2pa_says_ai,
        producer=_encodable(producer[:_MAX_PRODUCER_LENGTH]) if isinstance(producer, str) else None,
        signature=signature,
        sha256=signature and _module(kind).content_hash(data, signature),
        line=_encodable(line) if signature and line and fits_a_line(line) else None,
    )


def _encodable(text: str) -> str:
    return text.encode("utf-8", "replace").decode()


def _other_properties(data: bytes, label: FoundLabel, is_short: bool) -> dict[str, Any]:
    """An Office file's custom properties, as they would have been read without the label."""
    from lxml import etree

    from bimark_provenance.documents.formats import xml
    from bimark_provenance.documents.formats.zip_package import ZipPackage
    from bimark_provenance.documents.labels import word

    name, properties = word.custom_properties(ZipPackage(data))
    signature = label.signature or ""
    is_signature = len(signature) <= MAX_SIGNATURE_CHARACTERS and word_count(signature) == 1
    for item in list(properties):
        key, text = item.get("name", ""), "".join(item.itertext())
        is_chunk = word.SIGNATURE.fullmatch(key) and is_signature and text in signature
        is_aigc = key == AIGC and is_short and word_count(text) <= 5 * MAX_WORDS
        if is_chunk or is_aigc:
            properties.remove(item)
    step = named("part", name)
    pieces = within((step,), xml.read_part(etree.tostring(properties), only_prose=True))
    return {"step": step, "pieces": list(map(to_json, pieces))}
