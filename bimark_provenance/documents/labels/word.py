"""A Word file's label, in its custom properties. Those of other Office files are read too."""

from __future__ import annotations

import copy
import hashlib
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from itertools import count
from typing import Any

from lxml import etree

from bimark_provenance.base.canonical import digest, utf8
from bimark_provenance.documents.formats.zip_package import ZipPackage, resolve
from bimark_provenance.documents.labels.fields import (
    AI_SOURCE_TYPE,
    AIGC,
    OTHER_CREDENTIALS,
    SOURCE_TYPE,
    LabelMetadata,
    NewLabel,
    line_id,
    without_signature,
)
from bimark_provenance.errors import InputError

SIGNATURE = re.compile(r"BiMarkLabel[1-9]")

_LINKS, _TYPES, _CUSTOM = "_rels/.rels", "[Content_Types].xml", "docProps/custom.xml"
_CREDENTIALS = "META-INF/content_credential.c2pa"
_CUSTOM_TYPE = "application/vnd.openxmlformats-officedocument.custom-properties+xml"
_USER_DEFINED = "{D5CDD505-2E9C-101B-9397-08002B2CF9AE}"
# The start of the names, and what custom properties are called, in each of the two dialects.
_TRANSITIONAL = "http://schemas.openxmlformats.org/officeDocument/2006", "custom-properties"
_STRICT = "http://purl.oclc.org/ooxml/officeDocument", "customProperties"
_BOOKMARK = "_BiMark"
# An editor adds formatting and splits runs whenever it saves. Anything else is the user's.
_PLAIN = " pPr rPr r t bookmarkStart bookmarkEnd proofErr lastRenderedPageBreak "
_MORE_THAN_TEXT = (
    f"(* | *[local-name()='r']/*)[not(contains('{_PLAIN}', concat(' ', local-name(), ' ')))]"
    " | .//*[local-name()='sectPr']"
)
# Word cuts a longer property short when it saves.
_MAX_PROPERTY_LENGTH = 255


def read(data: bytes) -> LabelMetadata:
    """The fields of a label that the file has."""
    package = ZipPackage(data)
    properties = {item.get("name", ""): _text(item) for item in custom_properties(package)[1]}
    chunks = [properties[name] for name in sorted(filter(SIGNATURE.fullmatch, properties))]
    found = LabelMetadata(
        source_type=properties.get(SOURCE_TYPE),
        aigc=properties.get(AIGC),
        signature="".join(chunks) or None,
        c2pa="unchecked" if _CREDENTIALS in package else None,
    )
    if found.signature and _BOOKMARK.encode() in (main := package.read(_main_part(package))):
        found.line = next((_text(paragraph) for paragraph in _label_paragraphs(_parse(main))), None)
    return found


def custom_properties(package: ZipPackage) -> tuple[str, Any]:
    """The name of their part, and its root element, which is new if the file has none."""
    start, kind = _dialect(package)
    name = _linked_part(package, kind) or _CUSTOM
    if name in package:
        root = _parse(package.read(name))
        etree.strip_tags(root, etree.Comment, etree.ProcessingInstruction)
        return name, root
    spaces: Any = {None: f"{start}/{kind}", "vt": f"{start}/docPropsVTypes"}
    return name, etree.Element(f"{{{start}/{kind}}}Properties", nsmap=spaces)


def content_hash(data: bytes, signature: str) -> str:
    """A hash of every part's name and contents, however they are compressed."""
    package, parts = ZipPackage(data), []
    package.check_expansion()
    custom = custom_properties(package)[0].lower()
    for name, _, contents in package.files():
        part = contents()
        for chunk in _chunks(signature) if name.lower() == custom else ():
            part = without_signature(part, utf8(chunk))
        parts.append([name, hashlib.sha256(part).hexdigest()])
    return digest(sorted(parts)).hex()


def inspect(data: bytes, signer: str) -> dict[str, bool]:
    """Refuse what is no Word file, or one that a label would spoil."""
    package = ZipPackage(data)
    package.check_expansion()
    if _TYPES not in package or not re.search(
        rb"<(\w+:)?document\b", package.read(_main_part(package))
    ):
        raise InputError("It is not a PDF, Word or HTML file.")
    if _linked_part(package, "origin"):
        raise InputError("It is digitally signed, and a label would break the signature.")
    if _CREDENTIALS in package:
        raise InputError(OTHER_CREDENTIALS)
    return {}


def write(data: bytes, fields: NewLabel) -> bytes:
    """The file with the label. Only the parts that must change are written anew."""
    package = ZipPackage(data)
    name, properties = custom_properties(package)
    _set_properties(properties, fields, _dialect(package)[0])
    changed = {name: properties, **_declare_properties(package, name)}
    if fields.line is not None:
        main = _main_part(package)
        changed[main] = _with_line(_parse(package.read(main)), fields.line)
    parts = {name.lower(): (name, _serialize(root)) for name, root in changed.items()}
    written = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(written, "w") as new:
        new.comment = old.comment
        for entry in old.infolist():
            replaced = parts.pop(entry.filename.lower(), None)
            new.writestr(copy.copy(entry), replaced[1] if replaced else old.read(entry))
        for added, contents in parts.values():
            new.writestr(zipfile.ZipInfo(added), contents, zipfile.ZIP_DEFLATED)
    return written.getvalue()


def _set_properties(properties: Any, fields: NewLabel, start: str) -> None:
    values = {SOURCE_TYPE: AI_SOURCE_TYPE} | ({} if fields.aigc is None else {AIGC: fields.aigc})
    values |= {f"BiMarkLabel{n}": chunk for n, chunk in enumerate(_chunks(fields.signature), 1)}
    for item in list(properties):
        # Word takes two names that differ only in case for one name, and the file for damaged.
        name = item.get("name", "")
        if name.lower() in map(str.lower, values) or SIGNATURE.fullmatch(name):
            properties.remove(item)
    taken = {item.get("pid") for item in properties}
    free = (pid for pid in map(str, count(2)) if pid not in taken)
    for (name, value), pid in zip(values.items(), free, strict=False):
        attributes = {"fmtid": _USER_DEFINED, "pid": pid, "name": name}
        item = etree.SubElement(properties, _qualified(properties, "property"), attributes)
        types = f"{start}/docPropsVTypes"
        etree.SubElement(item, f"{{{types}}}lpwstr", nsmap={"vt": types}).text = value


def _declare_properties(package: ZipPackage, name: str) -> dict[str, Any]:
    """The two lists that must name the custom properties, where they do not yet."""
    changed, (start, kind) = {}, _dialect(package)
    types, links = _parse(package.read(_TYPES)), _parse(package.read(_LINKS))
    if all(item.get("PartName", "").lower() != f"/{name}".lower() for item in types):
        attributes = {"PartName": f"/{name}", "ContentType": _CUSTOM_TYPE}
        etree.SubElement(types, _qualified(types, "Override"), attributes)
        changed[_TYPES] = types
    if _linked_part(package, kind) is None:
        taken = {item.get("Id") for item in links}
        free = next(f"rId{number}" for number in count(1) if f"rId{number}" not in taken)
        attributes = {"Id": free, "Type": f"{start}/relationships/{kind}", "Target": name}
        etree.SubElement(links, _qualified(links, "Relationship"), attributes)
        changed[_LINKS] = links
    return changed


def _with_line(document: Any, line: str) -> Any:
    """Add the visible line as the last paragraph, so that no other moves."""

    def add(parent: Any, tag: str, **attributes: str) -> Any:
        named = {_qualified(document, name): value for name, value in attributes.items()}
        return etree.SubElement(parent, _qualified(document, tag), named)

    body = document.find(_qualified(document, "body"))
    for earlier in list(_label_paragraphs(document)):
        if earlier.getparent() is body:
            body.remove(earlier)
    taken = {item.get(_qualified(document, "id")) for item in body.iter(etree.Element)}
    free = next(number for number in map(str, count()) if number not in taken)
    section, paragraph = body.find(_qualified(document, "sectPr")), add(body, "p")
    add(paragraph, "bookmarkStart", id=free, name=_BOOKMARK + line_id(line))
    add(add(paragraph, "r"), "t").text = line
    add(paragraph, "bookmarkEnd", id=free)
    if section is not None:
        section.addprevious(paragraph)
    return document


def _label_paragraphs(document: Any) -> Iterator[Any]:
    """The paragraphs that hold a label's line, and nothing that was added to it since."""
    for bookmark in document.iter(_qualified(document, "bookmarkStart")):
        name, paragraph = bookmark.get(_qualified(document, "name"), ""), bookmark.getparent()
        is_line = name.startswith(_BOOKMARK) and name == _BOOKMARK + line_id(_text(paragraph))
        if is_line and not paragraph.xpath(_MORE_THAN_TEXT):
            yield paragraph


def _links(package: ZipPackage) -> list[Any]:
    return _parse(package.read(_LINKS)).findall("{*}Relationship") if _LINKS in package else []


def _linked_part(package: ZipPackage, kind: str) -> str | None:
    links = (link for link in _links(package) if posixpath.basename(link.get("Type", "")) == kind)
    return next((resolve("", link.get("Target", "")) for link in links), None)


def _main_part(package: ZipPackage) -> str:
    return _linked_part(package, "officeDocument") or "word/document.xml"


def _dialect(package: ZipPackage) -> tuple[str, str]:
    is_strict = any(link.get("Type", "").startswith(_STRICT[0]) for link in _links(package))
    return _STRICT if is_strict else _TRANSITIONAL


def _chunks(signature: str) -> list[str]:
    starts = range(0, len(signature), _MAX_PROPERTY_LENGTH)
    return [signature[start : start + _MAX_PROPERTY_LENGTH] for start in starts]


def _parse(data: bytes) -> Any:
    try:
        return etree.fromstring(data, etree.XMLParser(resolve_entities=False, huge_tree=True))
    except etree.XMLSyntaxError:
        raise InputError("Its XML is damaged. Open it in Word, and save it again.") from None


def _serialize(root: Any) -> bytes:
    tree = root.getroottree()
    return bytes(etree.tostring(tree, xml_declaration=True, encoding="UTF-8", standalone=True))


def _qualified(element: Any, name: str) -> str:
    """A name in the same namespace as an element."""
    return f"{{{etree.QName(element).namespace}}}{name}"


def _text(element: Any) -> str:
    return "".join(element.itertext())
