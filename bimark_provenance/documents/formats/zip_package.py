"""A zip file, and the parts of a document that is stored as one."""

from __future__ import annotations

import io
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from urllib.parse import unquote

from bimark_provenance.documents.formats import xml
from bimark_provenance.documents.formats.prose import is_prose
from bimark_provenance.documents.limits import MAX_MEMBERS, check_expanded_size, check_member_count
from bimark_provenance.documents.pieces import Member, Note, Pieces, Skipped, within
from bimark_provenance.documents.places import named
from bimark_provenance.documents.sniffing import has_signature
from bimark_provenance.errors import InputError
from bimark_provenance.text.alphabets import CODE_PAGES, fit

# Styles, lists of parts, fonts, and a small picture of the first page.
_HOLDS_NO_TEXT = re.compile(
    r"\.(?:rels|odttf|fntdata|ttf|otf|woff2?|css|rdf)$|^(?:mimetype|layout-cache|meta-inf/.*)$"
    r"|^(?:\[content_types\]|settings)\.xml$|^(?:docprops/thumbnail|thumbnails/|configurations2/)"
    r"|/(?:theme\d*|styles\w*|numbering|fonttable|calcchain|tablestyles)\.xml$|/printersettings/"
    # Pictures of an object or a table that is itself read, and the layers of an edited photo.
    r"|^objectreplacements/|/tablepreview\d*\.svm$|/hdphoto\d*\.wdp$"
)
_IS_XML = re.compile(r"\.(?:xml|vml|opf|ncx|psmdcp)$")
_IS_CONTENT = re.compile(r"media/|pictures/|images/|embeddings/")
# Google's editors keep ids and checksums here, which look packed, and Office leaves padding.
_IS_IDS = re.compile(r"^(?:ppt|xl|word)/(?:metadata|commentsmeta\d*)$|^\[trash\]/")
_TARGET = re.compile(rb'Target="([^"]*+)"')
_NO_TEXT_NOTE = "It is binary data with no text in it, and was left out."
_MAX_SETTINGS_BYTES = 2**18
# No passage fits into fewer bytes, even when it is packed.
_MIN_PACKED_BYTES = 80
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a]")
_PRINTABLE_RUN = re.compile(rb"[^\x00-\x08\x0e-\x1f]{40,}")
_WORDS = re.compile(r"(?:[A-Za-z]{2,}+[,.]? ){3}")
_PACKED = re.compile(rb"\x1f\x8b\x08|PK\x03\x04|\x78[\x01\x9c\xda]")


class ZipPackage:
    """Reads parts by name, in any case, and remembers which it has not yet been asked for."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        # Listing the members of a huge archive is itself slow.
        if (headers := data.count(b"PK\1\2")) > 10 * MAX_MEMBERS:
            check_member_count(headers)
        try:
            self._archive = zipfile.ZipFile(io.BytesIO(data))
        except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
            raise InputError("It is a corrupt zip archive or Office file.") from None
        self._entries = [entry for entry in self._archive.infolist() if not entry.is_dir()]
        check_member_count(len(self._entries))
        self._by_name = {_key(entry.filename): entry for entry in self._entries}
        self._unread = dict.fromkeys(self._entries)
        self._linked: set[str] | None = None

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._by_name

    def check_expansion(self) -> None:
        """Refuse a zip bomb. The declared sizes are safe to use, since no more is ever read."""
        check_expanded_size(sum(entry.file_size for entry in self._entries))

    def files(self) -> Iterator[tuple[str, int, Callable[[], bytes]]]:
        """Each member's name and size, and how to read it."""
        for entry in self._entries:
            yield entry.filename, entry.file_size, partial(self._read, entry)

    def read(self, name: str) -> bytes:
        if name not in self:
            raise InputError("The file is damaged: this part is missing.")
        self.mark_read(name)
        return self._read(self._by_name[_key(name)])

    def mark_read(self, name: str) -> bool:
        """Leave a part out of :meth:`read_remaining`. False if it is missing or was read."""
        entry = self._by_name.get(_key(name))
        return entry is not None and self._unread.pop(entry, False) is None

    def read_generic(self, name: str) -> Pieces:
        """All the text of a part whose vocabulary is not known."""
        yield from self._read_generic(name, partial(self.read, name), only_prose=False)

    def read_remaining(self) -> Pieces:
        """Whatever has not been read, so that nothing is passed over in silence."""
        for entry in list(self._unread):
            is_image = re.search(r"(?i)media/|pictures/|images/", name := entry.filename)
            step = named("image", posixpath.basename(name)) if is_image else named("part", name)
            yield from within((step,), self._read_generic(name, partial(self._read, entry), True))

    def _read_generic(self, name: str, read: Callable[[], bytes], only_prose: bool) -> Pieces:
        key = _key(name)
        if key.endswith("vbaproject.bin"):
            yield Skipped("It holds macros. Export their code as text.")
        elif _HOLDS_NO_TEXT.search(key) or not (data := read()):
            return
        elif _IS_XML.search(key):
            yield from xml.read_part(data, only_prose=only_prose)
        elif self._is_settings(key) and _is_binary_without_text(data, bool(_IS_IDS.search(key))):
            yield Note(_NO_TEXT_NOTE)
        else:
            yield Member(data, name=name)

    def _is_settings(self, key: str) -> bool:
        """Whether a part is the program's own data, which it links to. Anyone can add another."""
        if _IS_IDS.search(key):
            return True
        if self._linked is None:
            listings = (entry for name, entry in self._by_name.items() if name.endswith(".rels"))
            targets = (_TARGET.findall(self._read(entry)) for entry in listings)
            self._linked = {
                _key(posixpath.basename(it.decode("latin-1"))) for its in targets for it in its
            }
        return posixpath.basename(key) in self._linked and not _IS_CONTENT.search(key)

    def _read(self, entry: zipfile.ZipInfo) -> bytes:
        if entry.flag_bits & 1:
            raise InputError("It is encrypted. Save a copy without the password.")
        check_expanded_size(entry.file_size)
        try:
            with self._archive.open(entry) as member:
                return member.read(entry.file_size + 1)
        except NotImplementedError:
            raise InputError("It is packed by an unusual method. Unpack it first.") from None
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError):
            raise InputError("It is damaged in the archive.") from None


def resolve(part: str, target: str) -> str:
    """The part that an address in another part points to."""
    return posixpath.normpath(posixpath.join("/", posixpath.dirname(part), target)).lstrip("/")


def _key(name: str) -> str:
    return unquote(name).replace("\\", "/").lstrip("/").lower()


def _is_binary_without_text(data: bytes, is_never_packed: bool) -> bool:
    """Whether it is binary data with no words in it, and nothing packed or encrypted."""
    if len(data) > _MAX_SETTINGS_BYTES or has_signature(data) or not _CONTROL.search(data):
        return False
    is_dense = len(data) >= _MIN_PACKED_BYTES and len(zlib.compress(data)) > 0.85 * len(data)
    if (is_dense or _PACKED.search(data)) and not is_never_packed:
        return False
    wide = (data[shift:].decode("utf-16-le", "replace") for shift in (0, 1))
    runs = b"\n".join(_PRINTABLE_RUN.findall(data))
    narrow = (runs.decode(name, "replace") for name in ("utf-8", *CODE_PAGES))
    lines = (line for text in (*wide, *narrow) for line in re.findall(r"[^\0-\x1f]{20,60}", text))
    return not any(is_prose(line) and (_WORDS.search(line) or fit(line) >= 0.7) for line in lines)
