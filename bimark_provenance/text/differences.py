"""What differs between a found text and a recorded reply, down to a punctuation mark.

Only white space is ignored. Case, look-alike letters, typography and Markdown's marks are
reported as differences of form, and do not stop the words around them from being matched.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

import regex

from bimark_provenance.text.alignment import SMALL_GAP, Run, align
from bimark_provenance.text.folding import fold
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import UNSPACED, decode_characters
from bimark_provenance.text.spans import Span, elided, merge

Kind = Literal["inserted", "cut", "moved", "changed"]

_SPACED = rf"[[\p{{L}}\p{{N}}]--[{UNSPACED}]]"
_UNIT = regex.compile(
    rf"(?:(?={_SPACED})\X)+(?:['’](?:(?={_SPACED})\X)+)*|(?=\S)\X", regex.VERSION1
)
_INVISIBLE = regex.compile(r"[[\p{Cf}\p{Cc}\p{Cs}]--[\r\n\t]]", regex.VERSION1)
_FIRST_NON_SPACE, _LAST_NON_SPACE = regex.compile(r"\S"), regex.compile(r"(?r)\S")
_SHOWN, _LONGEST_LAYOUT = 200, 100
# A text is a rewrite if this much of it is new, in several places. One long addition is not.
_REWRITTEN_SHARE, _REWRITTEN_PLACES, _LONGEST_COUNTED = 0.2, 4, 15


@dataclass(frozen=True)
class Difference:
    """One difference.

    Attributes:
        kind: What happened to the recorded reply here.
        span: Where it is in the found text. That of a cut is empty.
        recorded: What the reply had in its place, if this was cut or changed.
        form_only: Whether only case, typography, look-alike letters or layout marks differ.
    """

    kind: Kind
    span: Span
    recorded: str = field(default="", repr=False)
    form_only: bool = False


class Comparison(NamedTuple):
    """The differences in order, where the text is the reply's, and whether it is a rewrite."""

    differences: list[Difference]
    same: list[Span]
    rewritten: bool


class _Units:
    """The words and signs in some regions of a text."""

    def __init__(self, text: str, regions: Sequence[Span]) -> None:
        self.text = text
        self.names: list[str] = []
        self.spans: list[Span] = []
        for start, end in regions:
            if self.names:  # No run may cross from one region into the next.
                self.names.append("")
                self.spans.append((start, start))
            mapped = decode_characters(MappedText.of(text[start:end]))
            for match in _UNIT.finditer(mapped.text):
                if name := fold(match[0]).strip():
                    first, last = mapped.original(*match.span())
                    self.names.append(name)
                    self.spans.append((start + first, start + last))

    def span_of(self, first: int, length: int) -> Span:
        return self.spans[first][0], self.spans[first + length - 1][1]


def compare(text: str, recorded: str, regions: Sequence[Span]) -> Comparison:
    """Compare a reply with some regions of a text. All that lies outside them was inserted."""
    found, reply = _Units(text, merge(regions)), _Units(recorded, [(0, len(recorded))])
    runs, moved = align(found.names, reply.names)
    differences = [Difference("moved", found.span_of(run.found, run.length)) for run in moved]
    differences += _gap_differences(found, reply, runs)
    for run in runs:
        differences += _form_differences(found, reply, run)
    differences.sort(key=lambda difference: difference.span)
    same = sorted(found.span_of(run.found, run.length) for run in runs)
    return Comparison(differences, same, _is_rewrite(text, differences, same))


def _gap_differences(found: _Units, reply: _Units, runs: Sequence[Run]) -> Iterator[Difference]:
    """What lies outside the runs. Two gaps are one change if they lie beside the same run."""
    new = _gaps(found.text, {run: found.span_of(run.found, run.length) for run in runs})
    following = dict(new.keys())
    preceding = {right: left for left, right in new}
    old = _gaps(reply.text, {run: reply.span_of(run.recorded, run.length) for run in runs})
    unpaired = dict(new)
    for (left, right), span in sorted(old.items(), key=lambda gap: gap[0] not in new):
        if not (recorded := reply.text[slice(*span)]):
            continue
        after, before = (left, following[left]), (preceding[right], right)
        place = after if left is not None else before
        is_pair = place in unpaired and (after == before or len(recorded.split()) <= SMALL_GAP)
        replacement = unpaired.pop(place) if is_pair else (new[place][0],) * 2
        yield _difference(found.text, replacement, recorded)
    for start, end in unpaired.values():
        if start < end:
            yield _difference(found.text, (start, end), "")


def _gaps(text: str, spans: dict[Run, Span]) -> dict[tuple[Run | None, Run | None], Span]:
    """By the runs on either side of it, each gap without the white space around it."""
    ordered = sorted(spans, key=spans.__getitem__)
    return {
        (left, right): _trimmed(
            text, spans[left][1] if left else 0, spans[right][0] if right else len(text)
        )
        for left, right in pairwise([None, *ordered, None])
    }


def _is_rewrite(text: str, differences: Sequence[Difference], same: Sequence[Span]) -> bool:
    kept = [len(text[start:end].split()) for start, end in same]
    new = [
        min(_LONGEST_COUNTED, len(text[start : min(end, start + 200)].split()))
        for start, end in (it.span for it in differences if it.kind != "moved" and not it.form_only)
        if start < end
    ]
    throughout = len(new) >= _REWRITTEN_PLACES or max(kept, default=0) < _LONGEST_COUNTED / 2
    return throughout and sum(new) >= _REWRITTEN_SHARE * (sum(kept) + sum(new)) > 0


def _form_differences(found: _Units, reply: _Units, run: Run) -> Iterator[Difference]:
    """Within a run: its units, and the layout marks between them, as they were really written."""
    edges = (
        [edge for span in units.spans[first : first + run.length] for edge in span]
        for units, first in ((found, run.found), (reply, run.recorded))
    )
    for here, there in zip(*map(pairwise, edges), strict=True):
        new, old = found.text[slice(*here)], reply.text[slice(*there)]
        if new != old and "".join(new.split()) != "".join(old.split()):
            yield _difference(found.text, _trimmed(found.text, *here), old.strip(), form_only=True)


def _trimmed(text: str, start: int, end: int) -> Span:
    if (first := _FIRST_NON_SPACE.search(text, start, end)) is None:
        return start, start
    last = _LAST_NON_SPACE.search(text, start, end) or first
    return first.start(), last.end()


def _difference(text: str, span: Span, recorded: str, form_only: bool = False) -> Difference:
    kind: Kind = "cut" if span[0] == span[1] else "changed" if recorded else "inserted"
    if not form_only and span[1] - span[0] + len(recorded) < _LONGEST_LAYOUT:
        both = decode_characters(MappedText.of(text[slice(*span)] + recorded))
        form_only = not fold(both.text).strip()
    return Difference(kind, span, recorded, form_only)


def redline(text: str, differences: Sequence[Difference]) -> Iterator[tuple[str, str]]:
    """The text in pieces, each as ``same``, ``moved``, ``inserted`` or, from the reply, ``cut``.

    A long insertion is cut down to its ends, and invisible characters in one are spelled out.
    """
    moved = [difference.span for difference in differences if difference.kind == "moved"]

    def unchanged(start: int, end: int) -> Iterator[tuple[str, str]]:
        for first, last in moved:
            if first < end and start < last:
                yield text[start : max(start, first)], "same"
                yield text[max(start, first) : (start := min(end, last))], "moved"
        yield text[start:end], "same"

    def pieces() -> Iterator[tuple[str, str]]:
        at = 0
        for difference in (it for it in differences if it.kind != "moved"):
            start, end = difference.span
            yield from unchanged(at, start)
            yield " " * (start == end and start > 0 and not text[start - 1].isspace()), "same"
            yield _spelled_out(difference.recorded), "cut"
            yield _spelled_out(elided(text[start:end], _SHOWN, _SHOWN)), "inserted"
            at = max(at, end)
        yield from unchanged(at, len(text))

    return (piece for piece in pieces() if piece[0])


def _spelled_out(text: str) -> str:
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], text)
