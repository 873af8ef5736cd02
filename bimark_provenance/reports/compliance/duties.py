"""For each duty, what the registry shows that a deployment did and did not do.

Every sentence about the deployment follows from a figure in the report. None says that anything
complies, or that a rule applies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from bimark_provenance.reports.compliance.model import LONG_TOKENS, Duty, Measure, Rules, Summary
from bimark_provenance.reports.compliance.sentences import untested_models
from bimark_provenance.reports.formatting import counted, day, listed, replies

Facts = Iterator[tuple[Literal["does", "does_not", "not_known"], str]]

#: Each body of rules by its title, and how far the report's paraphrase of it was checked.
RULES: dict[Rules, tuple[str, str]] = {
    "eu-providers": (
        "EU: providers of an AI system",
        "Section 1 of the voluntary Code of Practice on Transparency of AI-Generated Content "
        "(10 June 2026), which supports Article 50(2) of the AI Act. Paraphrased from published "
        "quotations, and in part from summaries for 3.2, 3.3 and 4.2.",
    ),
    "eu-deployers": (
        "EU: those who publish its text",
        "Section 2 of the same Code, which supports Article 50(4). Paraphrased from published "
        "quotations.",
    ),
    "china": (
        "China",
        "The Measures for Labelling AI-Generated Content, with the standard GB 45438-2025. "
        "Paraphrased from quotations and summaries of the Measures, and not from the standard.",
    ),
}
_LONG = f"over {LONG_TOKENS} tokens"
_FORMATS = {"pdf": "PDF", "docx": "Word", "html": "HTML"}
_NO_CHECKS = "No check is logged, so there is nothing to show."
_OTHER_FILES = "How many other files held AI text, or were labelled with another tool."


def _signed_metadata(summary: Summary) -> Facts:
    labels = summary.disclosure.labels
    if labels.files:
        formats = listed([f"{n:,} {_FORMATS.get(it, it)}" for it, n in labels.by_format.items()])
        files = counted(labels.files, "file")
        yield "does", f"Wrote a signed label, dated by its own clock, into {files}: {formats}."
        yield "not_known", _OTHER_FILES
    else:
        yield "does_not", "No file was labelled."
        yield "not_known", "Whether any file held AI text, or was labelled with another tool."


def _watermark(summary: Summary) -> Facts:
    total = summary.coverage
    if total.long_watermarked:
        yield (
            "does",
            f"Watermarked {total.long_watermarked:,} of {replies(total.long)} {_LONG}. The mark "
            f"alone is strong enough to trace {total.long_traceable:,}.",
        )
    if missing := total.long - total.long_watermarked:
        kinds = ((kind, it.long) for kind, it in summary.kinds.items() if kind != "marked")
        unmarked = listed([f"{long:,} {kind}" for kind, long in kinds if long])
        yield "does_not", f"Put no watermark in {replies(missing)} {_LONG}: {unmarked}."
    if unknown := total.unmarked_of_unknown_length:
        yield "does_not", f"Put no watermark in {replies(unknown)} of unknown length."
    if missing or unknown:
        yield "not_known", "Whether another provider put in a watermark of its own."
    elif not total.long:
        yield "not_known", f"No reply is {_LONG}, so there is nothing to show."


def _logging(summary: Summary) -> Facts:
    total, imported = summary.coverage, summary.kinds["imported"].outputs
    if marked := total.long_watermarked:
        yield "does", f"Has a watermark as well as a record for {replies(marked)} {_LONG}."
    if missing := total.long - total.long_watermarked:
        yield "does_not", f"Has only a record, and no watermark, for {replies(missing)} {_LONG}."
    if unknown := total.unmarked_of_unknown_length:
        yield "does_not", f"Has only a record for {replies(unknown)} of unknown length."
    if imported:
        yield "not_known", f"Whether the log was true for {replies(imported, 'imported ')}."
    yield "not_known", "Any reply that was neither recorded nor imported."


def _access(summary: Summary) -> Facts:
    public, zone = summary.disclosure.public_detector, summary.scope.time_zone
    if public.started_at:
        started = day(public.started_at, zone)
        yield (
            "does",
            f"Ran a public detector that needs no sign-in, started on {started}. It gave answers "
            f"on {counted(public.days_with_answers, 'day')} of this period.",
        )
        yield "not_known", "Whether the public could reach it throughout, and within what limits."
    elif public.last_seen_at:
        yield (
            "not_known",
            f"Whether a public detector was still running. It was last seen on "
            f"{day(public.last_seen_at, zone)}, and logged no stop.",
        )
    else:
        yield "does_not", "No public detector was switched on."
    if tokens := summary.disclosure.detector_tokens:
        yield "does", f"Had {counted(tokens, 'access token')} in force for the detector."
        yield "not_known", "Who holds such a token, how they were vetted, and whether they paid."


def _checks(summary: Summary) -> str:
    """The detections that the period has evidence of, in words."""
    audits = sum(summary.activity.audits.values())
    days = summary.disclosure.public_detector.days_with_answers
    public = [f"public checks (on {counted(days, 'day')})"] if days else []
    return listed([counted(audits, "audit")] * bool(audits) + public)


def _signed_results(summary: Summary) -> Facts:
    if checks := _checks(summary):
        yield "does", f"Ran {checks}, with a detector that signs a result with all three."
        yield "not_known", "How many signed results were downloaded."
    else:
        yield "not_known", _NO_CHECKS


def _no_retention(summary: Summary) -> Facts:
    if checks := _checks(summary):
        audited = " An audit logs its verdict and a keyed hash." * bool(summary.activity.audits)
        yield "does", f"Stored no submitted text from {checks}.{audited}"
        yield "not_known", "What proxies and other systems in front of the detector keep."
    else:
        yield "not_known", _NO_CHECKS


def _clear_results(summary: Summary) -> Facts:
    if checks := _checks(summary):
        named = " An audit names the technique behind a match." * bool(summary.activity.audits)
        yield "does", f"Answered {checks} in words.{named}"
        if summary.disclosure.public_detector.days_with_answers:
            yield "does_not", "A public answer does not say which technique it rests on."
        yield "not_known", "Whether its pages meet accessibility rules. No assessment is on record."
    else:
        yield "not_known", _NO_CHECKS


def _reliability(summary: Summary) -> Facts:
    for result in summary.evaluations:
        human, wrong = result.false_matches, result.wrong_record
        yield (
            "does",
            f"Measured {result.model_id}: {human.count:,} of {human.total:,} human texts were "
            f"taken as marked, and {wrong.count:,} of {wrong.total:,} checks named a wrong record.",
        )
    yield from _not_measured(summary)


def _robustness(summary: Summary) -> Facts:
    for result in summary.evaluations:
        if edits := len(result.robustness):
            yield "does", f"Measured {result.model_id} after {counted(edits, 'kind')} of edit."
    if summary.evaluations:  # The format of a result has no place for either.
        yield "does_not", "No attached result measures paraphrase or translation."
    yield from _not_measured(summary)


def _testing(summary: Summary) -> Facts:
    for result in summary.evaluations:
        yield "does", f"Attached a test of {result.model_id}, dated {result.created_at[:10]}."
    yield from _not_measured(summary)
    yield "not_known", "Any test that was not attached to this report."


def _not_measured(summary: Summary) -> Facts:
    if not summary.evaluations:
        yield "does_not", "No test result is attached."
    elif models := untested_models(summary):
        yield "does_not", f"No test result is attached for {listed(models)}."


def _interoperability(summary: Summary) -> Facts:
    labels = summary.disclosure.labels
    if files := labels.by_standard.get("iptc"):
        yield "does", f"Labelled {counted(files, 'file')} in IPTC's form."
    if files := labels.by_standard.get("c2pa"):
        yield "does", f"Labelled {counted(files, 'file')} in C2PA's form."
        yield "does_not", "The certificate of those C2PA labels is on no trust list."
    if summary.disclosure.public_detector.on:
        yield "does", "Served a description of its detector, and its public keys, without sign-in."
    yield "does_not", "The detector has only its own API, and none that other providers share."


def _visible_label(summary: Summary) -> Facts:
    labels = summary.disclosure.labels
    if labels.visible:
        yield "does", f"Added a visible line to {counted(labels.visible, 'file')}."
        yield "not_known", "Whether that line's wording, design and place are what the rule asks."
    if hidden := labels.files - labels.visible:
        yield "does_not", f"Labelled {counted(hidden, 'file')} without a visible line."
    elif not labels.files:
        yield "does_not", "No file was given a visible line."
    yield "not_known", "Which text was shown or published, and with what notice beside it."


def _chinese_metadata(summary: Summary) -> Facts:
    labels = summary.disclosure.labels
    if files := labels.by_standard.get("gb45438", 0):
        yield "does", f"Wrote the standard's AIGC metadata into {counted(files, 'file')}."
    if without := labels.files - files:
        yield "does_not", f"Labelled {counted(without, 'file')} without that metadata."
    elif not files:
        yield "does_not", "No file was labelled."
    yield "not_known", _OTHER_FILES


class _Rule(NamedTuple):
    """One duty, and the function that gives the facts on it.

    A duty is ``fully_observed`` if the registry sees every case, as it sees each recorded reply.
    A shortfall is then a gap even if nothing was done. Otherwise that is only a lack of evidence,
    since the registry does not see a file that was never labelled, for example.
    """

    rules: Rules
    reference: str
    title: str
    asks: str
    facts: Callable[[Summary], Facts]
    fully_observed: bool = False


_DUTIES = (
    _Rule(
        "eu-providers",
        "1.1.1",
        "Label files",
        "A PDF, Word or HTML file says in signed, time-stamped metadata that AI generated it.",
        _signed_metadata,
    ),
    _Rule(
        "eu-providers",
        "1.1.2",
        "Watermark long text",
        f"Free-form text {_LONG} is watermarked.",
        _watermark,
        fully_observed=True,
    ),
    _Rule(
        "eu-providers",
        "1.1.3",
        "Do not rely on a log",
        "Logging or fingerprints may add to a watermark, but are not enough alone.",
        _logging,
        fully_observed=True,
    ),
    _Rule(
        "eu-providers",
        "2.1.1",
        "Offer a detector",
        "A detector is available free of charge. For watermarks in free-form text, 2.1.2 lets "
        "access be limited, for a time, to verified experts.",
        _access,
    ),
    _Rule(
        "eu-providers",
        "2.1.2",
        "Sign results",
        "A detection result can be downloaded signed, with the content's hash, the detector's "
        "identifier and a timestamp.",
        _signed_results,
    ),
    _Rule(
        "eu-providers",
        "2.1.3",
        "Keep nothing submitted",
        "Submitted content is not retained.",
        _no_retention,
    ),
    _Rule(
        "eu-providers",
        "2.3",
        "Give clear results",
        "Results are clear and accessible, and say which technique they rest on.",
        _clear_results,
    ),
    _Rule(
        "eu-providers",
        "3.2",
        "Measure errors",
        "Marking and detection are reliable, as shown by measured error rates.",
        _reliability,
    ),
    _Rule(
        "eu-providers",
        "3.3",
        "Withstand edits",
        "They hold up under common changes, such as paraphrase and translation, as far as is "
        "technically feasible.",
        _robustness,
    ),
    _Rule(
        "eu-providers",
        "3.4",
        "Work with other detectors",
        "Metadata follows established standards, access to the detector is described in public, "
        "and watermark detectors interoperate by 2 February 2027.",
        _interoperability,
    ),
    _Rule(
        "eu-providers",
        "4.2",
        "Test",
        "Marking and detection are tested, and the tests are documented.",
        _testing,
    ),
    _Rule(
        "eu-deployers",
        "Commitment 1",
        "Tell readers",
        "Text that is published to inform the public on matters of public interest shows an AI "
        "icon or label, unless it had human review and someone is editorially responsible for it.",
        _visible_label,
    ),
    _Rule(
        "china",
        "Article 4",
        "Tell readers",
        "Generated text has a visible notice, in it or beside it, and so does an exported file.",
        _visible_label,
    ),
    _Rule(
        "china",
        "Article 5",
        "Label files",
        "A file's metadata says that it was generated, by which provider, and under what number.",
        _chinese_metadata,
    ),
)


def duties(summary: Summary) -> list[Duty]:
    """Each duty, with the facts on it."""
    return [_duty(rule, summary) for rule in _DUTIES]


def measures(all_duties: list[Duty]) -> list[Measure]:
    """Those of section 1 of the EU's Code, in the shorter form that reports have always had."""
    return [
        Measure(
            reference=duty.reference,
            asks=duty.asks,
            status=duty.status,
            evidence=" ".join(duty.does + duty.does_not) or duty.not_known[0],
        )
        for duty in all_duties
        if duty.rules == "eu-providers"
    ]


def _duty(rule: _Rule, summary: Summary) -> Duty:
    duty = Duty(
        rules=rule.rules,
        reference=rule.reference,
        title=rule.title,
        asks=rule.asks,
        status="no evidence",
    )
    for field, sentence in rule.facts(summary):
        getattr(duty, field).append(sentence)
    if duty.does_not and (duty.does or rule.fully_observed):
        duty.status = "gaps"
    elif duty.does:
        duty.status = "evidence"
    return duty
