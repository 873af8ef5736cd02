"""Find the registered messages that a text carries, within a stated false-match bound.

Alpha is divided among schemes and looks before any message is compared, and a message's bound is

    p-value x messages in its scheme / the share of alpha that the look was given.

``budget`` has the shares. The bounds here take the watermark to have all of alpha.

Windows are chosen by how marked they look under *any* message. That tells nothing about an
innocent record's message, so only the windows compared with the registry have to be paid for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from bimark_provenance.audit.watermark.looks import Look, Tokenized
from bimark_provenance.audit.watermark.readings import Readings
from bimark_provenance.audit.watermark.screen import MarkScreen, RecordScreen
from bimark_provenance.audit.watermark.targets import Messages
from bimark_provenance.audit.watermark.targets import Target as Target
from bimark_provenance.audit.weights import Assist
from bimark_provenance.passages.bound import has_margin
from bimark_provenance.registry.records.budget import (
    PLAIN_SHARE,
    REPAIRS_SHARE,
    WINDOWS_SHARE,
    record_costs,
)
from bimark_provenance.text import spans
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import repaired_variants
from bimark_provenance.watermark import MessageScores, ScoreTables
from bimark_provenance.watermark.presence import bound_from_evidence, presence_evidence

#: A record that passes only this looser bound is never named, but makes an audit inconclusive.
NEAR_MISS_BOUND = 1e-3

_PROMISING_BITS = 2.0
_TOKENS_PER_EXTRA_WINDOW = 250
_NEGLIGIBLE_CHARACTERS = 100
_SHORTLISTED = 3
_SHORTLIST_ROWS_PER_COLUMN = 400
#: Up to this many schemes, screening them would cost more than it saves.
UNSCREENED_SCHEMES = 2


@dataclass
class Hit:
    """A registered message that passed, with where the text carries it."""

    target: Target
    message: int
    bound: float
    outline: list[spans.Span]


@dataclass
class Findings:
    """What the watermark says about a text.

    Attributes:
        hits: Strongest first.
        presence_bound: The bound for "marked under one of these schemes".
        extracted: The best message of the most clearly marked look, and its length in bits.
        near_miss: Whether, failing a hit, some record passed the looser bound.
        out_of_reach: Whether the most clearly marked look could not have passed with any message.
        shortlist: Failing a hit, and if asked for, a few registered messages that score highly.
        settled: Whether the search stopped early, at a record that wrote all of the text.
        screened: How many schemes the screen kept out of the search of repairs and windows.
    """

    hits: list[Hit] = field(default_factory=list)
    presence_bound: float = 1.0
    extracted: tuple[int, int] | None = None
    near_miss: bool = False
    out_of_reach: bool = False
    shortlist: list[tuple[Target, int]] = field(default_factory=list)
    settled: bool = False
    screened: int = 0


def find_messages(
    text: str,
    targets: Sequence[Target],
    alpha: float,
    assist: Assist | None = None,
    *,
    costs: Sequence[float] | None = None,
    shortlist: bool = False,
    settles: Callable[[Hit], bool] = lambda _: False,
) -> Findings:
    """Look at the text as it is, then repaired, then in windows, until all of it is explained.

    ``settles`` says whether a hit's record wrote all of the text, which rules out other schemes.
    ``costs`` has each target's from ``record_costs``, if other records share alpha with them.
    """
    readings, plain, everything = Readings(assist), MappedText.of(text), (0, len(text))
    costs = costs or record_costs([target.messages.count for target in targets])
    cost_of = dict(zip(targets, costs, strict=True))
    search = _Search(cost_of, alpha, readings)
    screening = len(targets) > UNSCREENED_SCHEMES
    by_mark, by_record = MarkScreen(targets, readings), RecordScreen(cost_of, readings)

    # 1. The text as it is.
    chosen = set(targets)
    if screening:
        by_mark.probe(plain, _whole)
        search.whole(first := by_mark.likeliest(), plain, PLAIN_SHARE)
        if search.explained(everything) and any(map(settles, search.hits)):
            return replace(search.findings(shortlist), settled=True)
        chosen = by_record.may_pass([(plain, _whole)], max(alpha, NEAR_MISS_BOUND))
        if not search.hits:  # The mark of a purged record shows in no record's score.
            chosen.add(by_mark.most_marked())
        chosen.discard(first)
    for target in filter(chosen.__contains__, targets):
        search.whole(target, plain, PLAIN_SHARE)
    if search.explained(everything):
        return search.findings(shortlist)

    # 2. Its repairs, then its windows.
    repairs = repaired_variants(text)
    windowed = [plain, *repairs[-1:]]
    if screening:
        plan = [*product(repairs, [_whole]), *product(windowed, [search.open_windows])]
        chosen = by_record.may_pass(plan, alpha * REPAIRS_SHARE)
        if not search.hits:
            by_mark.probe(windowed[-1], Tokenized.tiles)
            chosen.add(by_mark.most_marked())
    searched = [target for target in targets if target in chosen]
    for variant, target in product(repairs, searched):
        search.whole(target, variant, REPAIRS_SHARE / len(repairs))
    outlines = [(hit.target, span) for hit in search.hits for span in hit.outline]
    for target in searched:
        if not search.explained(everything):
            # Whole looks under other keys owe nothing to this scheme's messages.
            taken = spans.merge([span for other, span in outlines if other is not target])
            search.windows(target, windowed, taken)

    found = replace(search.findings(shortlist), screened=len(targets) - len(searched))
    if shortlist and not found.hits:
        favourites = [pair for pair in by_record.favourites() if has_margin(pair[0].prf.profile)]
        found.shortlist = list(dict.fromkeys([*found.shortlist, *favourites[:_SHORTLISTED]]))
    return found


def _whole(tokens: Tokenized) -> list[Look]:
    return [tokens.whole()]


def _covers(outline: list[spans.Span], span: spans.Span) -> bool:
    """Whether too little of the span is left to hold another hit."""
    covered = spans.overlap(span, outline)
    return covered > 0 and span[1] - span[0] - covered < _NEGLIGIBLE_CHARACTERS


def passing_messages(
    scores: MessageScores, messages: Messages, p_value: float
) -> dict[int, float] | None:
    """Registered messages with at most this p-value, or None if no message could have it."""
    bar = scores.bar(p_value)
    if bar is None:
        return None
    candidates = messages.candidates(scores.shortlists(bar))
    passed = np.unique(candidates[scores.levels(candidates) >= bar]).tolist()
    return {message: scores.p_value(message) for message in passed}


def likeliest_messages(tables: ScoreTables, messages: Messages) -> list[int]:
    """A few registered messages that score highly, from a fixed amount of reading."""
    shortlists = []
    for column in tables.columns:
        values = len(column.scores)
        count = values * _SHORTLIST_ROWS_PER_COLUMN // max(1, messages.count)
        count = min(max(1, count), _SHORTLIST_ROWS_PER_COLUMN, values)
        shortlists.append(column.scores.argpartition(-count)[-count:].tolist())
    candidates = np.unique(messages.candidates(shortlists))
    return list(candidates[tables.scores(candidates).argsort()[-_SHORTLISTED:]].tolist())


class _Search:
    def __init__(self, costs: Mapping[Target, float], alpha: float, readings: Readings) -> None:
        self._costs, self._alpha, self._readings = costs, alpha, readings
        self._hits: dict[tuple[Target, int], Hit] = {}
        self._explained: list[spans.Span] = []
        self._first_looks: dict[Target, Look] = {}
        self._most_marked: tuple[float, Target, Look] | None = None

    @property
    def hits(self) -> list[Hit]:
        """Those so far, strongest first."""
        return sorted(self._hits.values(), key=lambda hit: hit.bound)

    def whole(self, target: Target, variant: MappedText, share: float) -> None:
        """Take one look at all of a variant."""
        look = self._tokenize(target, variant).whole()
        self._first_looks.setdefault(target, look)
        self._compare(target, look, self._measure(target, look, share)[1], share)

    def windows(
        self, target: Target, variants: Sequence[MappedText], taken: list[spans.Span]
    ) -> None:
        """Measure the windows that are not ``taken``, and compare the promising ones."""
        tokenized = [self._tokenize(target, variant) for variant in variants]
        every = [look for tokens in tokenized for look in tokens.windows()]
        looks = [look for look in every if not _covers(taken, look.span)]
        evidence = [self._measure(target, look, WINDOWS_SHARE / len(every))[0] for look in looks]
        # A mark too faint to show without its message can still pass, so take a few more.
        extra = 3 + len(tokenized[0].ids) // _TOKENS_PER_EXTRA_WINDOW
        count = extra + sum(bits > _PROMISING_BITS for bits in evidence)
        chosen = [looks[index] for index in np.argsort(evidence)[::-1][:count]]
        for look in chosen:
            if not self.explained(look.span):
                tables = ScoreTables.of(look.votes(target.prf))
                self._compare(target, look, tables, WINDOWS_SHARE / len(chosen))

    def open_windows(self, tokens: Tokenized) -> list[Look]:
        """The windows that could still be compared with the registry."""
        return [look for look in tokens.windows() if not self.explained(look.span)]

    def explained(self, span: spans.Span) -> bool:
        """Whether hits cover the span."""
        return _covers(self._explained, span)

    def findings(self, shortlist: bool) -> Findings:
        """Sum up."""
        found = Findings(self.hits)
        if self._most_marked is None:
            return found
        bits, target, look = self._most_marked
        tables = ScoreTables.of(look.votes(target.prf))
        found.presence_bound = bound_from_evidence(bits)
        found.extracted = tables.best_message(), target.prf.profile.message_bits
        if not found.hits:
            strict = self._alpha / self._cost(target, PLAIN_SHARE)
            found.out_of_reach = MessageScores(tables).bar(strict) is None
            last_looks = {*self._first_looks.items(), (target, look)}
            found.near_miss = any(self._nearly_passes(*pair) for pair in last_looks)
            if shortlist and has_margin(target.prf.profile):
                likeliest = likeliest_messages(tables, target.messages)
                found.shortlist = [(target, message) for message in likeliest]
        return found

    def _tokenize(self, target: Target, variant: MappedText) -> Tokenized:
        return self._readings.of(variant, target.tokenizer, target.prf, target.temperature)

    def _measure(self, target: Target, look: Look, share: float) -> tuple[float, ScoreTables]:
        """The evidence that a look is marked at all. Here every look counts, compared or not."""
        votes = look.votes(target.prf)
        tables = ScoreTables.of(votes)
        bits = presence_evidence(votes, tables)
        discounted = bits + float(np.log2(share / len(self._costs)))
        if self._most_marked is None or discounted > self._most_marked[0]:
            self._most_marked = discounted, target, look
        return bits, tables

    def _cost(self, target: Target, share: float) -> float:
        """What turns a p-value into a false-match bound."""
        return self._costs[target] / share

    def _compare(self, target: Target, look: Look, tables: ScoreTables, share: float) -> None:
        cost = self._cost(target, share)
        passed = passing_messages(MessageScores(tables), target.messages, self._alpha / cost)
        for message, p_value in (passed or {}).items():
            hit = self._hits.setdefault((target, message), Hit(target, message, 1.0, []))
            hit.bound = min(hit.bound, p_value * cost)
            hit.outline = spans.merge([*hit.outline, *look.outline(target.prf, message)])
            self._explained = spans.merge([*self._explained, *hit.outline])

    def _nearly_passes(self, target: Target, look: Look) -> bool:
        scores = MessageScores(ScoreTables.of(look.votes(target.prf)))
        p_value = NEAR_MISS_BOUND / self._cost(target, 1.0)
        return bool(passing_messages(scores, target.messages, p_value))
