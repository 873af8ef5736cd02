"""Watermark and record what a language model writes, then trace any text back to its record."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bimark_provenance.base import moved as _moved
from bimark_provenance.errors import (
    BackendError,
    BiMarkError,
    EmptyFilterWarning,
    FileNameWarning,
    InputError,
    KeyringError,
    MissingDrawsWarning,
    OtherTenantsWarning,
    PartialErasureError,
    PolicyError,
    RegistryError,
    SharedCacheWarning,
    ShortenedReplyWarning,
    SignatureError,
    UnmarkedOutputWarning,
    UnreadableCallsWarning,
)
from bimark_provenance.version import VERSION as __version__

if TYPE_CHECKING:
    from bimark_provenance.audit.labels import Label
    from bimark_provenance.audit.result import AuditResult, Match
    from bimark_provenance.documents import read_document, read_file
    from bimark_provenance.generation.marked_generate import marked_generate
    from bimark_provenance.importing.result import ImportResult
    from bimark_provenance.keys import PackedLayout
    from bimark_provenance.keys.signing import PublicKeys
    from bimark_provenance.labelling.verification import verify_label
    from bimark_provenance.langchain.chat import ChatBiMark
    from bimark_provenance.langchain.llm import BiMarkLLM
    from bimark_provenance.langchain.middleware import ProvenanceMiddleware
    from bimark_provenance.langchain.record_only import RecordOnlyChat
    from bimark_provenance.langchain.wrapping import wrap
    from bimark_provenance.provenance import Provenance
    from bimark_provenance.registry.records.reader import RecordFilter
    from bimark_provenance.registry.records.record import Record
    from bimark_provenance.reports.verification import verify_files, verify_signed
    from bimark_provenance.watermark import Profile

_moved.install()

# Loaded on first use, so that `bimark --help` is instant and an audit never loads LangChain.
_MODULES = {
    "AuditResult": "audit.result",
    "BiMarkLLM": "langchain.llm",
    "ChatBiMark": "langchain.chat",
    "ImportResult": "importing.result",
    "Match": "audit.result",
    "PackedLayout": "keys",
    "Profile": "watermark",
    "Provenance": "provenance",
    "ProvenanceMiddleware": "langchain.middleware",
    "PublicKeys": "keys.signing",
    "Record": "registry.records.record",
    "RecordFilter": "registry.records.reader",
    "RecordOnlyChat": "langchain.record_only",
    "marked_generate": "generation.marked_generate",
    "read_document": "documents",
    "read_file": "documents",
    "verify_files": "reports.verification",
    "Label": "audit.labels",
    "verify_label": "labelling.verification",
    "verify_signed": "reports.verification",
    "wrap": "langchain.wrapping",
}

__all__ = [
    "AuditResult",
    "BackendError",
    "BiMarkError",
    "BiMarkLLM",
    "ChatBiMark",
    "EmptyFilterWarning",
    "FileNameWarning",
    "ImportResult",
    "InputError",
    "KeyringError",
    "Label",
    "Match",
    "MissingDrawsWarning",
    "OtherTenantsWarning",
    "PackedLayout",
    "PartialErasureError",
    "PolicyError",
    "Profile",
    "Provenance",
    "ProvenanceMiddleware",
    "PublicKeys",
    "Record",
    "RecordFilter",
    "RecordOnlyChat",
    "RegistryError",
    "SharedCacheWarning",
    "ShortenedReplyWarning",
    "SignatureError",
    "UnmarkedOutputWarning",
    "UnreadableCallsWarning",
    "__version__",
    "marked_generate",
    "read_document",
    "read_file",
    "verify_files",
    "verify_label",
    "verify_signed",
    "wrap",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
