"""Imported records, without a file to read them from."""

from datetime import UTC, datetime

from bimark_provenance.registry.records.import_duplicates import OldReply
from bimark_provenance.registry.records.imports import RecordImporter

LONG_AGO = datetime(2024, 3, 5, 9, 30, tzinfo=UTC)


def old_reply(text, user_id="alice", created_at=LONG_AGO, model_id="old-model", **more):
    return OldReply(text=text, user_id=user_id, created_at=created_at, model_id=model_id, **more)


def import_replies(provenance, replies):
    """For each reply, its new record's id or its ``SkipReason``."""
    return RecordImporter(provenance._registry, provenance._marking).add(replies)


def import_reply(provenance, text, **details):
    """The new record's id. The details are those of :func:`old_reply`."""
    [record_id] = import_replies(provenance, [old_reply(text, **details)])
    return record_id
