"""Warn when a file's name promises one format and another is written."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from bimark_provenance.errors import FileNameWarning

# Any other suffix, such as .txt or .bak, promises nothing.
_FORMAT_BY_SUFFIX = {
    "csv": "CSV",
    "doc": "Word 97",
    "docx": "Word",
    "gz": "gzip",
    "htm": "HTML",
    "html": "HTML",
    "json": "JSON",
    "jsonl": "JSON Lines",
    "jws": "JWS",
    "md": "Markdown",
    "ndjson": "JSON Lines",
    "pdf": "PDF",
    "pem": "PEM",
    "tsv": "TSV",
    "xls": "Excel 97",
    "xlsx": "Excel",
    "xml": "XML",
    "yaml": "YAML",
    "yml": "YAML",
    "zip": "zip",
}


def warn_if_misnamed(
    path: str | os.PathLike[str],
    format: str,
    other_formats: Mapping[str, str] | None = None,
    *,
    stacklevel: int = 1,
) -> None:
    """Give a ``FileNameWarning`` if the suffix of ``path`` is that of another format.

    Args:
        path: The file that is being written.
        format: The usual suffix of what is written to it, such as ``html``.
        other_formats: How to ask for each format that could be written instead, by its suffix.
        stacklevel: As in ``warnings.warn``, counted from the caller.
    """
    written = _FORMAT_BY_SUFFIX[format]
    promised = _FORMAT_BY_SUFFIX.get(Path(path).suffix.lower().removeprefix("."), written)
    if promised == written:
        return
    advice = f"Use a name that ends in .{format}."
    for suffix, how in (other_formats or {}).items():
        if _FORMAT_BY_SUFFIX[suffix] == promised:
            advice = f"To get {promised}, pass {how}."
    message = f"{path} is written as {written}, although its name says {promised}. {advice}"
    warnings.warn(message, FileNameWarning, stacklevel=stacklevel + 1)
