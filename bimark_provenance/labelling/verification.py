"""Check a file's own label with the public keys alone."""

from __future__ import annotations

import os
from pathlib import Path

from bimark_provenance.audit.labels import Label, check_labels
from bimark_provenance.documents.labels import tasks
from bimark_provenance.documents.labels.found import FoundLabel
from bimark_provenance.documents.limits import MAX_FILE_BYTES
from bimark_provenance.documents.pieces import File
from bimark_provenance.documents.reader import read_bytes
from bimark_provenance.documents.reader_process import ReaderProcess
from bimark_provenance.documents.sniffing import sniff
from bimark_provenance.errors import InputError
from bimark_provenance.keys.signing import PublicKeys

_FORMATS = {"pdf": "pdf", "html": "html", "zip": "docx"}


def verify_label(path: str | os.PathLike[str], keys: PublicKeys) -> Label | None:
    """The label of a PDF, Word or HTML file, or None if it has none."""
    data, kind = open_file(Path(path))
    with ReaderProcess() as process:
        values = list(process.run(tasks.find, data, kind))
    found = (FoundLabel.from_json(value["label"]) for value in values)
    return next(iter(check_labels(found, keys)), None)


def open_file(path: Path) -> tuple[bytes, str]:
    """A file's contents and format, unless it is of a kind that takes no label."""
    if path.exists() and not path.is_file():
        raise InputError("It is not a regular file.")
    data = read_bytes(path, MAX_FILE_BYTES)
    try:
        kind = sniff(File(data, path.name))
    except InputError:  # Its advice is for an audit.
        kind = ""
    if kind == "ole":
        raise InputError(
            "It is an encrypted Office file, or one from before 2007. "
            "Save it as .docx without a password."
        )
    if kind not in _FORMATS:
        raise InputError("It is not a PDF, Word or HTML file.")
    return data, _FORMATS[kind]
