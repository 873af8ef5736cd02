"""Put a report's figures into words. It states evidence, and never that anything complies."""

from __future__ import annotations

from bimark_provenance.reports.compliance.model import LONG_TOKENS, Coverage, Summary
from bimark_provenance.reports.pages import counted

NOT_LOGGED = "This report was made from a read-only database, so making it was not logged."
DISCLAIMER = (
    "This report sets out evidence from the registry. It is not legal advice and makes no claim "
    "of compliance. Text that did not pass through bimark-provenance does not appear in it."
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
    if models := untested(summary):
        items.append(f"No measured error rates are attached for {', '.join(models)}.")
    if not coverage.outputs:
        items.append("This report covers no output. Check its period and filters.")
    return items


def untested(summary: Summary) -> list[str]:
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
