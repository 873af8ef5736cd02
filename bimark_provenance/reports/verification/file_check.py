"""What verifying a file returns, and how much of a file a signed result is about."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from bimark_provenance.keys.signing import Verified

Status = Literal[
    "genuine",
    "resaved",
    "revoked",
    "incomplete",
    "unsigned",
    "unreadable",
    "mismatched",
    "unknown_key",
    "altered",
]
Relation = Literal["file", "text", "own_text", "different"]
Covers = Literal["file", "text", "part", "unknown"]

# Before results had a `part`, the service signed this note instead, and Python signed nothing.
_EARLIER_NOTE = re.compile(r"This result covers only (row \d+) of the file\.")
_EARLIER_NUMBERS = "Rows were numbered without the header and any blank rows."


class Coverage(NamedTuple):
    """A code, the part in words if there is one, and what the reader must know about it."""

    covers: Covers | None
    part: str | None = None
    caution: str = ""


def coverage_of(statement: dict[str, Any]) -> Coverage:
    """How much of a file a result is about. ``covers`` is None for any other statement."""
    content, result = statement.get("content") or {}, statement.get("result") or {}
    reading = result.get("reading") or {}
    if "text_sha256" not in content:
        return Coverage(None)
    if (file_sha256 := content.get("file_sha256")) is None:
        return Coverage("text")
    if part := content.get("part") or reading.get("part"):
        return _only(part)
    if noted := next(filter(None, map(_EARLIER_NOTE.fullmatch, reading.get("notes", ()))), None):
        return _only(noted[1], _EARLIER_NUMBERS)
    if result.get("file_sha256", file_sha256) != file_sha256:
        return _only("an extract")
    # A row has the format of a plain text file, but not that file's hash.
    is_earlier = "part" not in reading and reading.get("format") == "text"
    if is_earlier and content["text_sha256"] != file_sha256:
        caution = (
            f"It covers {reading['words']:,} words, which may be only one row or an extract of "
            "the file. It says nothing about any other part. To be sure, check the file again."
        )
        return Coverage("unknown", None, caution)
    return _only("what could be read") if reading.get("unread") else Coverage("file")


def _only(part: str, more: str = "") -> Coverage:
    caution = f"It covers only {part} of the file, and says nothing about the rest. {more}"
    return Coverage("part", part, caution.strip())


class VerifiedFile(Verified):
    """A ``statement`` whose signature holds, with its ``key_id`` and that key's ``revoked_at``."""

    @property
    def covers(self) -> Covers | None:
        """What a result is about: a whole ``file``, a pasted ``text``, or a ``part`` of a file.

        It is ``unknown`` if an earlier release did not sign which, and None if this is no result.
        """
        return coverage_of(self.statement).covers

    @property
    def part(self) -> str | None:
        """Which part, such as ``row 3``."""
        return coverage_of(self.statement).part


@dataclass(frozen=True)
class Original:
    """A file that was compared with a result.

    Attributes:
        name: Its name.
        relation: It is the ``file`` that the text came from, the ``text`` that was checked, the
            ``own_text`` of a row that was checked with its other cells, or ``different``.
        resaved: Whether its line endings, final newline, byte-order mark or encoding differ.
        message: The same in words.
    """

    name: str
    relation: Relation
    resaved: bool
    message: str


@dataclass(frozen=True)
class FileCheck:
    """The answer for one file.

    Attributes:
        name: Its name, after that of any zip archive that it came in.
        status: ``genuine``, or why not. Only ``altered`` shows that someone changed it.
        message: The same in words.
        verified: What was signed, if that is known. Rely on it only if ``ok``.
        coverage: ``covers`` and ``part``, as in ``VerifiedFile``, and a ``caution`` in words.
        originals: The files that a result was compared with.
        signatures: The names of the signature files that a CSV report was checked with.
    """

    name: str
    status: Status
    message: str
    verified: VerifiedFile | None = None
    coverage: Coverage = Coverage(None)  # noqa: RUF009
    originals: tuple[Original, ...] = ()
    signatures: tuple[str, ...] = ()

    @classmethod
    def genuine(cls, name: str, verified: VerifiedFile) -> FileCheck:
        """The check of a file that is just as it was signed."""
        message = f"It was signed with key {verified.key_id}, and has not been changed."
        return cls(name, "genuine", message, verified, coverage_of(verified.statement))

    @property
    def about_another_file(self) -> bool:
        """Whether it was given with a file that it is not about."""
        return any(original.relation == "different" for original in self.originals)

    @property
    def ok(self) -> bool:
        """Whether it is genuine, and about the files that it was compared with."""
        return self.status == "genuine" and not self.about_another_file

    def to_dict(self) -> dict[str, Any]:
        """The check as JSON values. Only a genuine file has a ``statement``."""
        genuine = self.verified if self.status == "genuine" else None
        return {
            "ok": self.ok,
            "name": self.name,
            "status": self.status,
            "message": self.message,
            **self.coverage._asdict(),
            "originals": [vars(original) for original in self.originals],
            "signatures": list(self.signatures),
            "key_id": genuine and genuine.key_id,
            "statement": genuine and genuine.statement,
        }
