"""Half-open ranges of character offsets."""

from collections.abc import Iterable, Iterator, Sequence

Span = tuple[int, int]


def merge(spans: Iterable[Span]) -> list[Span]:
    """Sort spans, and join those that touch or overlap."""
    merged: list[Span] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], end))
        elif start < end:
            merged.append((start, end))
    return merged


def overlap(span: Span, merged: Iterable[Span]) -> int:
    """How many characters of ``span`` lie inside spans that do not overlap each other."""
    return sum(max(0, min(span[1], end) - max(span[0], start)) for start, end in merged)


def pieces(text: str, spans: Sequence[Span]) -> Iterator[tuple[str, bool]]:
    """Cut a text into consecutive pieces, each flagged with whether a span covers it."""
    at = 0
    for start, end in merge(spans):
        yield text[at:start], False
        yield text[start:end], True
        at = end
    yield text[at:], False
