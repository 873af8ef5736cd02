"""The ways in which a registry can fail its integrity check, and the words for each."""

from __future__ import annotations

from enum import StrEnum


class Finding(StrEnum):
    """The code of one finding. Codes are stable, whereas their words may change."""

    CONTENTS_ALTERED = "contents_altered"
    DETAILS_ALTERED = "details_altered"
    DRAWS_ALTERED = "draws_altered"
    WORDING_ALTERED = "wording_altered"
    USER_REPOINTED = "user_repointed"
    NOT_IN_LEDGER = "not_in_ledger"
    DIFFERS_FROM_LEDGER = "differs_from_ledger"
    ENTRY_UNPROVEN = "entry_unproven"
    ROW_DELETED = "row_deleted"
    ENTRY_SKIPPED = "entry_skipped"
    ENTRIES_ALTERED = "entries_altered"
    ENTRIES_DELETED = "entries_deleted"
    ENTRIES_UNSIGNED = "entries_unsigned"
    LEDGER_REWRITTEN = "ledger_rewritten"
    LEDGER_TRUNCATED = "ledger_truncated"
    TREE_ALTERED = "tree_altered"
    CHECKPOINT_ALTERED = "checkpoint_altered"
    DEFINITION_ALTERED = "definition_altered"
    INDEX_ALTERED = "index_altered"
    ERASURE_UNDONE = "erasure_undone"
    HOLD_ALTERED = "hold_altered"


_UNSIGNED = "they do not match their signed checkpoint"
_EXPORTED = "an exported checkpoint covers {size} entries, and "
_WORDS = {
    Finding.CONTENTS_ALTERED: ("altered", "its contents are not what a key holder wrote"),
    Finding.DETAILS_ALTERED: ("altered", "its tags, ids or prompt digest were changed"),
    Finding.DRAWS_ALTERED: ("altered", "its draws were changed or removed"),
    Finding.WORDING_ALTERED: ("altered", "its stored wording was changed or removed"),
    Finding.USER_REPOINTED: (
        "re-pointed",
        "it no longer leads to the user that it was written for",
    ),
    Finding.NOT_IN_LEDGER: ("inserted", "the ledger has no entry for it"),
    Finding.DIFFERS_FROM_LEDGER: ("altered", "it differs from what the ledger holds"),
    Finding.ENTRY_UNPROVEN: ("altered", "its ledger entry does not lead to the signed checkpoint"),
    Finding.ROW_DELETED: ("deleted", "the ledger still lists it"),
    Finding.ENTRY_SKIPPED: ("deleted", "the positions skip it"),
    Finding.ENTRIES_ALTERED: ("altered", _UNSIGNED),
    Finding.ENTRIES_DELETED: ("deleted", _UNSIGNED),
    Finding.ENTRIES_UNSIGNED: ("inserted", "no signed checkpoint covers them"),
    Finding.LEDGER_REWRITTEN: ("rolled back", _EXPORTED + "ours are not those"),
    Finding.LEDGER_TRUNCATED: ("rolled back", _EXPORTED + "we hold fewer"),
    Finding.TREE_ALTERED: ("altered", "its stored nodes do not match its entries"),
    Finding.CHECKPOINT_ALTERED: ("altered", "its signature does not hold"),
    Finding.DEFINITION_ALTERED: ("altered", "it does not match its hash"),
    Finding.INDEX_ALTERED: ("altered", "it does not match the records' fingerprints"),
    Finding.ERASURE_UNDONE: ("altered", "they are no longer marked as erased"),
    Finding.HOLD_ALTERED: ("altered", "it was changed or removed, not released"),
}


def describe_finding(finding: Finding, **values: object) -> tuple[str, str]:
    """What happened, in a word or two, and how it shows."""
    kind, detail = _WORDS[finding]
    return kind, detail.format(**values)
