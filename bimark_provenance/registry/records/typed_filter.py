"""Moved to ``filters``."""

from bimark_provenance.registry.records.filters import with_typed_ids

__all__ = ["with_typed_ids"]
