"""A label's properties in an XMP packet."""

from __future__ import annotations

from typing import Any

from lxml import etree

from bimark_provenance.documents.labels.fields import AI_SOURCE_TYPE, AIGC, SOURCE_TYPE, NewLabel
from bimark_provenance.errors import InputError

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NAMESPACES = {
    "Iptc4xmpExt": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
    "TC260": "http://www.tc260.org.cn/ns/AIGC/1.0/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "bimark": "urn:bimark:label:1/",
}
SOURCE = f"{{{_NAMESPACES['Iptc4xmpExt']}}}{SOURCE_TYPE}"
TC260 = f"{{{_NAMESPACES['TC260']}}}{AIGC}"
SIGNATURE = f"{{{_NAMESPACES['bimark']}}}Signature"
LINE = f"{{{_NAMESPACES['bimark']}}}Line"
PDF_A = "{http://www.aiim.org/pdfa/ns/id/}part"
_DATE = f"{{{_NAMESPACES['xmp']}}}MetadataDate"
_EMPTY = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="{_RDF}"/></x:xmpmeta>'
_WRAPPER = '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>\n{}\n<?xpacket end="w"?>'


class Packet:
    """The properties of the whole document. Each may be an element or an attribute."""

    def __init__(self, data: bytes) -> None:
        parser = etree.XMLParser(resolve_entities=False)
        try:
            self._root: Any = etree.fromstring(data.strip(b" \t\r\n\0") or _EMPTY, parser)
            self._rdf: Any = next(self._root.iter(f"{{{_RDF}}}RDF"))
        except (etree.XMLSyntaxError, StopIteration):
            raise InputError("Its XMP metadata is damaged. Save it again, as a new PDF.") from None

    def get(self, name: str) -> str | None:
        for description in self._rdf.iterchildren(etree.Element):
            if name in description.attrib:
                return str(description.get(name))
            if (element := description.find(name)) is not None:
                return element.get(f"{{{_RDF}}}resource") or "".join(element.itertext()).strip()
        return None

    def with_label(self, fields: NewLabel) -> bytes:
        """The packet with a label in it, and everything else as it was."""
        wanted = {
            SOURCE: AI_SOURCE_TYPE,
            TC260: fields.aigc,
            _DATE: fields.labelled_at,
            SIGNATURE: fields.signature,
            LINE: fields.line,
        }
        values = {name: value for name, value in wanted.items() if value is not None}
        about, subject = f"{{{_RDF}}}about", ""
        for description in list(self._rdf.iterchildren(etree.Element)):
            subject = description.get(about) or subject  # XMP wants the same one throughout.
            for name in values:
                description.attrib.pop(name, None)
                for element in description.findall(name):
                    description.remove(element)
            if not len(description) and set(description.attrib) <= {about}:
                self._rdf.remove(description)
        ours = etree.SubElement(self._rdf, f"{{{_RDF}}}Description", {about: subject}, _NAMESPACES)
        for name, value in values.items():
            etree.SubElement(ours, name).text = value
        return _WRAPPER.format(etree.tostring(self._root, encoding="unicode")).encode()
