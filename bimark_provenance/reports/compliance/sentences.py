"""Put a report's figures into words. They state evidence, and never that anything complies."""

from __future__ import annotations

from collections import Counter

from bimark_provenance.registry.records.traceability import WhyNot
from bimark_provenance.reports.compliance.model import LONG_TOKENS, Coverage, Overview, Summary
from bimark_provenance.reports.formatting import counted, day, listed, replies, share

NOT_LOGGED = "This report was made from a read-only database, so making it was not logged."
DISCLAIMER = (
    "This report sets out evidence from the registry. It is not legal advice and makes no claim "
    "of compliance. Text that did not pass through bimark-provenance does not appear in it."
)

_LONG = f"longer than about {LONG_TOKENS * 3 // 4} words"
_TAMPERING = {
    "verified": "The records were checked for tampering, and none was found.",
    "not checked": "The records were not checked for tampering.",
}
_NOT_TRACEABLE: dict[WhyNot, str] = {
    "damaged": "in a damaged record",
    "imported": "imported",
    "unfinished": "unfinished",
    "not-captured": "in a form that could not be read",
    "failed": "from a call that failed",
    "interrupted": "cut off",
    "erased": "erased",
    "bound-withdrawn": "from a server that failed a later check",
    "no-bound": "only recorded",
    "weak": "too short or too predictable",
}
_FAILED = (
    "The records failed the check for tampering. The figures here may be wrong, and no user is "
    "named."
)


def headline(coverage: Coverage) -> str:
    """The answer to "are we marking what we must?"."""
    if not coverage.outputs:
        return "No outputs were recorded in this period."
    if not coverage.long:
        return f"No output is known to be over {LONG_TOKENS} tokens."
    if coverage.long_watermarked == coverage.long:
        known = " known to be" if coverage.unmarked_of_unknown_length else ""
        return f"Every output{known} over {LONG_TOKENS} tokens was watermarked."
    missing = coverage.long - coverage.long_watermarked
    verb = "was" if missing == 1 else "were"
    long = counted(coverage.long, "output")
    return f"{missing:,} of {long} over {LONG_TOKENS} tokens {verb} not watermarked."


def attention(summary: Summary) -> list[str]:
    """What someone should look at, most serious first."""
    coverage, counts, ledger = summary.coverage, summary.exception_counts, summary.ledger
    items = []
    if ledger.status == "failed":
        items.append(
            f"The ledger check found {counted(ledger.problems, 'problem')}, so these figures "
            "may be wrong and users are withheld. Run bimark verify."
        )
    items += dict.fromkeys(
        f"New replies of {it.model} at {it.server} have had no bound since {it.withdrawn_at[:10]}, "
        f"because {it.failure}. Put that right, and run bimark probe."
        for it in summary.servers
        if it.withdrawn_at
    )
    if lost := coverage.bound_withdrawn:
        items.append(
            f"{counted(lost, 'output')} came after a server's last good check, and lost the bound "
            "when it failed one. Look again at any audit that named one."
        )
    long = f"over {LONG_TOKENS} tokens"
    for reason, words in (
        ("greedy", f"{long} used greedy decoding, which carries no watermark. Sample instead."),
        ("record-only", f"{long} came from a record-only model, with no watermark."),
        ("unmarked", f"{long} went unmarked at the application's request."),
        ("weak", f"{long} had a watermark too weak to trace alone. A higher temperature helps."),
    ):
        if number := next((count.long for name, count in counts.items() if name == reason), 0):
            items.append(f"{counted(number, 'output')} {words}")
    if unknown := coverage.unmarked_of_unknown_length:
        items.append(
            f"{counted(unknown, 'unmarked output')} had no token count, and may be {long}."
        )
    if "interrupted" in counts and (cut := counts["interrupted"].outputs - summary.empty_calls):
        items.append(f"{counted(cut, 'output')} did not run to the end.")
    if "not-captured" in counts:
        missed = counted(counts["not-captured"].outputs, "output")
        items.append(f"{missed} came in a shape that could not be read, and cannot be traced.")
    items += [
        f"Key {key.id} is revoked. Matches to its {counted(key.outputs, 'output')} may be forged."
        for key in summary.keys
        if key.state == "revoked" and key.outputs
    ]
    if ledger.problems_elsewhere:
        items.append(
            "The ledger check found a problem in another tenant's part of the registry. It does "
            "not touch the records in this report. The operator should run bimark verify."
        )
    if ledger.status == "not checked":
        items.append("The ledger was not checked for this report.")
    if models := untested_models(summary):
        items.append(f"No measured error rates are attached for {', '.join(models)}.")
    if not coverage.outputs:
        items.append("This report covers no output. Check its period and filters.")
    return items


def untested_models(summary: Summary) -> list[str]:
    """The models that marked replies and have no evaluation attached."""
    tested = {evaluation.model_id for evaluation in summary.evaluations}
    return [
        name for name, used in summary.by_model.items() if used.watermarked and name not in tested
    ]


def storage(stored: int) -> str:
    """What the registry holds of the outputs' text."""
    if not stored:
        return "The registry stores the text of none of these replies, and no prompt."
    return (
        f"The registry stores the text of {stored:,} of these replies, encrypted, until each "
        "one's user is erased or its record is purged. It stores no prompt."
    )


def overview(summary: Summary) -> Overview:
    """The opening summary. It uses no word that a reader would have to look up."""
    total, status = summary.coverage, summary.ledger.status
    if total.outputs:
        sentences = [
            _marked_sentence(total),
            _long_sentence(total),
            _traced_sentence(summary),
            *_kind_sentences(summary),
        ]
    else:
        sentences = ["Nothing was recorded that fits it, so it cannot show that all is well."]
    sentences.append(_duties_sentence(summary))
    if empty := summary.empty_calls:
        calls = "One call" if empty == 1 else f"{empty:,} calls"
        sentences.append(f"{calls} failed or stopped before any text. Such a call is no reply.")
    sentences = [_FAILED, *sentences] if status == "failed" else [*sentences, _TAMPERING[status]]
    if any(key.state == "revoked" and key.outputs for key in summary.keys):
        sentences.append(
            "Some replies were recorded under a secret key that has since been withdrawn. Someone "
            "who has that key could fake a match to them."
        )
    if points := len(summary.attention):
        number = "one point" if points == 1 else f"{points} points"
        sentences.append(f"The next section has {number} for whoever runs the system.")
    heading = "The records may have been tampered with." if status == "failed" else _heading(total)
    return Overview(heading=heading, sentences=sentences)


def _heading(total: Coverage) -> str:
    if not total.outputs:
        return "This report covers no replies."
    if missing := total.long - total.long_watermarked:
        verb = _verb(missing, "was", "were")
        return f"{missing:,} of {replies(total.long, 'long ')} {verb} not watermarked."
    if total.unmarked_of_unknown_length:
        return "Some replies were not watermarked, and may have been long."
    return "Every long reply was watermarked." if total.long else "No long replies were recorded."


def _marked_sentence(total: Coverage) -> str:
    return (
        f"This report covers {replies(total.outputs)} written by AI. A watermark, which is an "
        f"invisible pattern in the choice of words, was put into {total.watermarked:,} of them."
    )


def _long_sentence(total: Coverage) -> str:
    asked = f"The EU's Code of Practice on AI content expects a watermark on replies {_LONG}."
    found = "No reply is known to be that long."
    if total.long:
        verb = _verb(total.long_watermarked, "has", "have")
        found = f"Of {replies(total.long, 'such ')}, {total.long_watermarked:,} {verb} one."
    if unknown := total.unmarked_of_unknown_length:
        found += f" The length of {replies(unknown)} without a watermark is not known."
    return f"{asked} {found}"


def _kind_sentences(summary: Summary) -> list[str]:
    sentences = []
    if bounded := summary.kinds["bounded"].outputs:
        sentences.append(
            f"For {replies(bounded)} without a watermark, tracing relies on figures that the AI's "
            "server or the application gave about how likely each word was."
        )
    if imported := summary.kinds["imported"].outputs:
        first, last = (day(summary.imports[at].day, summary.scope.time_zone) for at in (0, -1))
        on = f"on {first}" if first == last else f"between {first} and {last}"
        sentences.append(
            f"{imported:,} of the replies {_verb(imported, 'was', 'were')} not recorded at the "
            f"time, but imported from a log {on}. The date, user and model of an imported reply "
            "are only what that log claims."
        )
    if late := sum(entry.after_period for entry in summary.imports):
        sentences.append(
            f"{replies(late, 'imported ')} {_verb(late, 'was', 'were')} added after this period "
            "had ended, so an earlier report on the same period will show lower figures."
        )
    return sentences


def _duties_sentence(summary: Summary) -> str:
    counts = Counter(duty.status for duty in summary.duties)
    return (
        f"The report lists {len(summary.duties)} duties from rules in the EU and China, which may "
        f"not all apply to you. The records show evidence for {counts['evidence']}, gaps in "
        f"{counts['gaps']}, and no evidence for {counts['no evidence']}."
    )


def _traced_sentence(summary: Summary) -> str:
    total = summary.coverage
    traced = (
        f"If they were found unedited, {total.attributable:,} of the {total.outputs:,} "
        f"({share(total.attributable, total.outputs)}) could be traced to the record of when and "
        "for whom they were written."
    )
    if erased := summary.caveats.get("erased"):
        traced += f" For {erased:,} of those the user has been erased, so nobody would be named."
    others = [
        f"{count:,} {_verb(count, 'is', 'are')} {_NOT_TRACEABLE[why_not]}"
        for why_not, count in summary.not_traceable.items()
    ]
    return f"{traced} Of those that could not, {listed(others)}." if others else traced


def _verb(number: int, singular: str, plural: str) -> str:
    return singular if number == 1 else plural
