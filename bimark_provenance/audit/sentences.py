"""The sentences of notes, which are defined beside their codes."""

from bimark_provenance.audit.notes import SENTENCES, sentence

__all__ = ["SENTENCES", "sentence"]
