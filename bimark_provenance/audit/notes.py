"""What a result says beside its verdict, as codes and as sentences."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class NoteCode(StrEnum):
    """The code of one note. Codes are stable, whereas their words may change."""

    # What a reader must know, whatever the verdict.
    DAMAGED_RECORD = "damaged_record"
    REVOKED_KEY = "revoked_key"
    SERVER_FIGURES = "server_figures"
    BOUND_WITHDRAWN = "bound_withdrawn"
    IMPORTED_RECORD = "imported_record"
    SEVERAL_FIT = "several_fit"
    WORDING_UNCHECKED = "wording_unchecked"
    UNFINISHED_RECORD = "unfinished_record"
    WORDING_DISAGREES = "wording_disagrees"
    BOILERPLATE = "boilerplate"
    SHARED_WORDING = "shared_wording"
    PASSAGES_SKIPPED = "passages_skipped"
    LEADS_WITHHELD = "leads_withheld"
    SCHEMES_SCREENED = "schemes_screened"
    REWRITES_SKIPPED = "rewrites_skipped"
    INDEX_BEHIND = "index_behind"
    NO_WORDING_KEPT = "no_wording_kept"
    NARROWED = "narrowed"
    # Why finding no match does not settle the question.
    RESTORE_RECORD = "restore_record"
    FILTERED_OUT = "filtered_out"
    MESSAGE_TOO_SHORT = "message_too_short"
    FAINT_TRACE = "faint_trace"
    NEEDS_MORE_TEXT = "needs_more_text"
    NEEDS_SHORTER_TEXT = "needs_shorter_text"
    TEXT_TOO_SHORT = "text_too_short"
    NEWER_KEY = "newer_key"
    # About the audit and its file.
    EMPTY_FILTER = "empty_filter"
    EMPTY_TENANT = "empty_tenant"
    RESTORED = "restored"
    NOT_LOGGED = "not_logged"
    FILE_LABEL = "file_label"
    MORE_LABELS = "more_labels"
    FILE_REMARK = "file_remark"
    FILE_UNREAD = "file_unread"


@dataclass(frozen=True)
class Note:
    """One note.

    Attributes:
        code: What kind of note it is.
        values: What its sentence needs, such as a ``count``.
    """

    code: NoteCode
    values: Mapping[str, str | int] = field(default_factory=dict)


#: For Python, JSON and the command line. Pages reword those that name a command.
SENTENCES = {
    NoteCode.DAMAGED_RECORD: "A record that fits this text failed its integrity check, so it "
    "names nobody. Run `bimark verify`.",
    NoteCode.REVOKED_KEY: "A match is under a revoked key. Whoever has that key could have "
    "forged it.",
    NoteCode.SERVER_FIGURES: "A match's bound rests on the figures that the model's server "
    "reported for its own reply, and not on a watermark. The server passed a check on {day}.",
    NoteCode.BOUND_WITHDRAWN: "A match has lost its bound, because the model's server failed a "
    "check on {day}, and the reply came after the last good one. Others may have got the same "
    "words, so it names nobody.",
    NoteCode.IMPORTED_RECORD: "A matching record was imported from a log on {day}. Its user, model "
    "and date are only what that log said, and it is never more than a lead.",
    NoteCode.SEVERAL_FIT: "Several records fit equally well, so the text does not single one out.",
    NoteCode.WORDING_UNCHECKED: "The wording could not be checked against the record. The spans "
    "only outline the watermark, and may include words that someone else added.",
    NoteCode.UNFINISHED_RECORD: "A matching reply is still being written, or its process was "
    "killed. Its record may lack the last words, so words outside the spans may be its own too.",
    NoteCode.WORDING_DISAGREES: "The watermark and the wording disagree. The mark fits a record "
    "whose reply had none of these words, so the mark names nobody. The text's own record may "
    "have been lost in a restore, or the mark may be forged.",
    NoteCode.BOILERPLATE: "Some wording is held by more than {limit} records. It is treated as "
    "boilerplate, and points at none of them.",
    NoteCode.SHARED_WORDING: "Part of the wording is also held by {count} other record(s), which "
    "fit less of the text.",
    NoteCode.PASSAGES_SKIPPED: "Too many records share wording with this text, so not all "
    "passages were checked. Audit it in parts.",
    NoteCode.LEADS_WITHHELD: "{count} weaker lead(s) were withheld: records that share only "
    "wording which the model could have written for anyone. Ask for weak leads (--weak-leads) "
    "to see them.",
    NoteCode.SCHEMES_SCREENED: "{count} key and model combination(s) were screened, not searched "
    "in full. All of their records were compared with the text, by their mark or their words, "
    "but a short or faint passage can go unnoticed. To check a passage, audit it by itself, and "
    "also with the technique 'watermark'.",
    NoteCode.REWRITES_SKIPPED: "Only the first {count} words were searched for rewrites. All of "
    "the text was searched for watermarks and copied passages. Audit the rest by itself.",
    NoteCode.INDEX_BEHIND: "The index of {index} does not cover {count} record(s) yet, so a "
    "rewrite of one of those could be missed. `bimark index` brings it up to date.",
    NoteCode.NO_WORDING_KEPT: "No record keeps its wording, so there was nothing to search by "
    "meaning. `bimark keep` shows what the registry keeps.",
    NoteCode.NARROWED: "The false-match bound counts every record of the tenant. The narrowed "
    "bound counts only the {count} that pass the filters, and proves nothing if those were chosen "
    "after seeing a lead.",
    NoteCode.RESTORE_RECORD: "Restore the damaged record from a backup, then audit again.",
    NoteCode.FILTERED_OUT: "A record outside the chosen period or model fits. Audit again "
    "without the filters.",
    NoteCode.MESSAGE_TOO_SHORT: "The text is marked, but its message is too short to single out "
    "one of this many records. Use a larger alpha, or `bimark lookup`.",
    NoteCode.FAINT_TRACE: "There is a faint trace of a watermark, too weak to name a record. "
    "More of the text, an unedited copy or --assist may settle it.",
    NoteCode.NEEDS_MORE_TEXT: "More of the surrounding text may single out a record.",
    NoteCode.NEEDS_SHORTER_TEXT: "A shorter part of the text can be checked for passages.",
    NoteCode.TEXT_TOO_SHORT: "The text is too short to judge. A watermark usually needs 40 to "
    "150 words.",
    NoteCode.NEWER_KEY: "The keyring has a key that the registry has not seen, so the registry may "
    "be an older copy that lacks this text's record.",
    NoteCode.RESTORED: "The registry was restored from a backup on {day}. Replies that were "
    "written between that backup and the restore have no record.",
    NoteCode.EMPTY_FILTER: "{reason}",
    NoteCode.EMPTY_TENANT: "Tenant {tenant!r} has no records. Is it the right tenant?",
    NoteCode.NOT_LOGGED: "This audit was not logged. {reason}",
    NoteCode.FILE_REMARK: "{remark}",
    NoteCode.FILE_UNREAD: "{remark}",
    NoteCode.FILE_LABEL: "{remark} A label is no evidence, and the verdict does not rest on it.",
    NoteCode.MORE_LABELS: "{count} more file(s) inside this one have a label.",
}


def sentence(note: Note, sentences: Mapping[NoteCode, str] = SENTENCES) -> str:
    """A note in words."""
    return sentences[note.code].format_map(note.values)
