"""Show an audit's result to a person."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bimark_provenance.cli.terminal import console, escape_controls, print_table, say

if TYPE_CHECKING:
    from bimark_provenance.audit.result import AuditResult, Match
    from bimark_provenance.registry.records.record import Record
    from bimark_provenance.text.differences import Difference

_STYLES = {"attributed": "green", "passage_match": "cyan", "no_evidence": "default"}
_SPANS_LISTED = 12
_ANYONE = "anyone who asked the same thing could have got the same words"
_SIMILAR = "a weak lead: any reply to a similar request would look like it"
_REDLINE = {
    "same": ("{}", None),
    "cut": ("[-{}-]", "red"),
    "inserted": ("{{+{}+}}", "blue"),
    "moved": ("(>{}<)", "magenta"),
}
_LEADS = {
    "lead": "only a lead",
    "weak_lead": f"a weak lead: {_ANYONE}",
    "unbounded_lead": f"a lead with no bound: {_ANYONE}",
}


def user_of(record: Record) -> str:
    """The user id, or why there is none."""
    return record.user_id or f"({record.user_state})"


def marking_of(record: Record) -> str:
    """Whether a record's output is marked, with anything that casts doubt on it."""
    if record.problems:
        return f"FAILS ITS INTEGRITY CHECK ({record.problems[0]})"
    marking = "watermarked" if record.watermarked else "not watermarked"
    reason = f" ({record.unmarked_reason})" if record.unmarked_reason else ""
    return marking + reason + (", REVOKED KEY" if record.key_revoked else "")


def show_result(result: AuditResult, text: str) -> None:
    """The verdict, then each match with its part of the text highlighted."""
    say(f"{result.verdict}: {result.meaning}", f"bold {_STYLES.get(result.verdict, 'yellow')}")
    for match in result.matches:
        say()
        print_table(None, _facts(match))
        if not match.verbatim and not match.only_similar:
            say()
            _highlight(text, match)
        if match.differences:
            say()
            _redline(text, match.differences)
    if result.extracted_message and not result.matches:
        say(f"Extracted message: {result.extracted_message}")
    for record_id, problems in result.damaged_records.items():
        say(f"Record {record_id} was {problems[0]}.", "red")
    if result.reading and (result.file_sha256 or not result.matches):
        say(f"Read: {result.reading.summary}.")
    for note in result.notes:
        say(f"Note: {note}", "yellow")


def one_line(result: AuditResult) -> str:
    """The verdict and who it names, for a batch."""
    withheld = [f"[{result.withheld_leads} weak lead(s) withheld]"] if result.withheld_leads else []
    unread = ["[not all of it was read]"] if result.partly_read else []
    statuses = dict.fromkeys(label.status.replace("_", " ") for label in result.labels)
    labels = [f"[label: {status}]" for status in statuses]
    return " ".join(
        [result.verdict, *map(_match_in_brief, result.matches), *withheld, *unread, *labels]
    )


def _match_in_brief(match: Match) -> str:
    record, bound = match.record, match.false_match_bound
    parts: list[str] = [match.technique]
    if bound is not None:
        parts.append(f"bound {bound:.1e}")
    if match.standing in _LEADS:
        parts.append(_SIMILAR if match.only_similar else _LEADS[match.standing])
    if match.rewritten:
        parts.append("a rewrite")
    if match.conversation:
        parts.append("with its conversation")
    if check := record.server_check:
        parts.append("BOUND WITHDRAWN" if check.withdrawn_at else "by the server's own figures")
    if record.imported_at:
        parts.append(f"imported from a log on {record.imported_at.date()}")
    if match.holders > 1:
        parts.append(f"one of {match.holders}")
    if record.key_revoked:
        parts.append("REVOKED KEY")
    places = f" at {'; '.join(match.places)}" if match.places else ""
    return f"{user_of(record)!r} ({', '.join(parts)}, record {record.id}){places}"


def _facts(match: Match) -> list[tuple[str, object]]:
    record, conversation = match.record, match.conversation
    bound, narrowed = match.false_match_bound, match.narrowed_bound
    user = user_of(record)
    if not match.attributed:
        user += " (only a lead)"
    if match.holders > 1:
        user += f" (one of {match.holders} records that fit equally)"
    spans = ", ".join(f"{start}-{end}" for start, end in match.spans[:_SPANS_LISTED])
    facts = {
        "User": user,
        "App": record.app,
        "Writer": record.writer,
        "Task": record.task and f"{record.task}, which the app asked for itself",
        "Model": record.model_id,
        "Time": record.created_at,
        "Imported": record.imported_at,
        "Record": f"{record.id}, {marking_of(record)}",
        "Conversation": conversation
        and f"{conversation.id}, by records {', '.join(conversation.records)}",
        "Where": "; ".join(match.places),
        "Technique": match.technique,
        "False-match bound": "none" if bound is None else f"{bound:.1e}",
        "Narrowed bound": None if narrowed is None else f"{narrowed:.1e}",
        "Server": record.server_check and record.server_check.explanation,
        "Standing": match.explanation,
        "Wording": match.wording,
        "Characters": f"{spans}, ..." if len(match.spans) > _SPANS_LISTED else spans,
    }
    return [(name, value) for name, value in facts.items() if value]


def _highlight(text: str, match: Match) -> None:
    from rich.text import Text

    from bimark_provenance.text.spans import excerpt

    out, shown = console(), Text()
    plain = out.no_color or not out.color_system
    say(f"The record's words are {'in double brackets' if plain else 'highlighted'}:")
    for piece, marked in excerpt(text, match.spans, margin=120):
        bracketed = f"[[{piece}]]" if marked and plain else piece
        shown.append(escape_controls(bracketed), "black on yellow" if marked else None)
    out.print(shown)


def _redline(text: str, differences: list[Difference]) -> None:
    from rich.text import Text

    from bimark_provenance.text.differences import redline

    say("What differs from the recorded reply, as [-cut-], {+inserted+} and (>moved<):")
    shown = Text()
    for piece, kind in redline(text, differences):
        form, style = _REDLINE[kind]
        shown.append(escape_controls(form.format(piece)), style)
    console().print(shown)
