"""Moved to ``finder``."""

from bimark_provenance.registry.records.finder import page_position

__all__ = ["page_position"]
