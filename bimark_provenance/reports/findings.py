"""Put a report's figures into words. It states evidence, and never that anything complies."""

from __future__ import annotations

import math

from bimark_provenance.reports.model import LONG_TOKENS, Coverage, Measure, Summary

NOT_LOGGED = "This report was made from a read-only database, so making it was not logged."
DISCLAIMER = (
    "This report sets out evidence from the registry. It is not legal advice and makes no claim "
    "of compliance. Text that did not pass through bimark-provenance does not appear in it."
)


def share(part: int, whole: int) -> str:
    """A percentage, rounded down so that a gap never shows as 100%."""
    return f"{math.floor(1000 * part / whole) / 10:g}%" if whole else "n/a"


def counted(number: int, noun: str) -> str:
    """Such as ``1 output`` or ``2,000 outputs``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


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
        ("weak", f"{long} had a watermark too weak to trace. A higher temperature helps."),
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
    if untested := _untested(summary):
        items.append(f"No measured error rates are attached for {', '.join(untested)}.")
    if not coverage.outputs:
        items.append("This report covers no output. Check its period and filters.")
    return items


def measures(summary: Summary) -> list[Measure]:
    """Section 1 of the Code of Practice on Transparency of AI-Generated Content, 10 June 2026."""
    coverage, audits = summary.coverage, sum(summary.activity.audits.values())
    unmarked = coverage.long - coverage.long_watermarked
    unknown = coverage.unmarked_of_unknown_length
    marking = "gaps" if unmarked or unknown else "evidence" if coverage.long else "no evidence"
    no_count = f" {counted(unknown, 'unmarked output')} had no token count." if unknown else ""
    detection = "evidence" if audits else "no evidence"
    performed = f"The period has {counted(audits, 'logged audit')}."
    tested, untested = sorted({e.model_id for e in summary.evaluations}), _untested(summary)
    rows = [
        (
            "1.1.2",
            f"Free-form text over {LONG_TOKENS} tokens is watermarked.",
            marking,
            f"Watermarked: {coverage.long_watermarked:,} of {coverage.long:,}. "
            f"Strong enough to trace: {coverage.long_traceable:,}.{no_count}",
        ),
        (
            "1.1.3",
            "Logging or fingerprints may add to a watermark, but are not enough alone.",
            marking,
            f"Recorded: {counted(coverage.outputs, 'output')}. Over {LONG_TOKENS} tokens and "
            f"resting on the record alone: {unmarked:,}.{no_count}",
        ),
        (
            "2.1.2",
            "A detection result can be downloaded signed, with the content's hash, the "
            "detector's identifier and a timestamp.",
            detection,
            f"Detector {summary.detector} signs results on request, with all three. {performed} "
            "Who is given access to it is outside the registry.",
        ),
        (
            "2.1.3",
            "Submitted content is not retained.",
            detection,
            f"An audit stores its verdict and a keyed digest, not the text. {performed} Proxies "
            "and other systems in front of the detector are outside the registry.",
        ),
        (
            "2.3",
            "Results are clear and accessible, and say which technique they rest on.",
            detection,
            "Each result gives its verdict in words, names watermark or passage, and tells an "
            f"attribution from a lead. {performed} "
            "The registry holds no accessibility assessment.",
        ),
        (
            "4.2",
            "Marking and detection are tested, and the tests are documented.",
            "no evidence" if not tested else "gaps" if untested else "evidence",
            (
                f"Results are attached for {', '.join(tested)}."
                if tested
                else "No results are attached."
            )
            + (f" Missing: {', '.join(untested)}." if tested and untested else ""),
        ),
    ]
    return [
        Measure.model_validate(dict(zip(Measure.model_fields, row, strict=True))) for row in rows
    ]


def _untested(summary: Summary) -> list[str]:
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
