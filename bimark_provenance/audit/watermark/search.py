"""Find the registered messages that a text carries, within a stated false-match bound.

Alpha is divided among schemes and windows before any message is compared, and a message's bound is

    p-value x messages in its scheme / the share of alpha that the window was given.

``budget`` has the shares. The bounds here take the watermark to have all of alpha.

Windows are chosen by how marked they look under *any* message. That tells nothing about an
innocent record's message, so only the windows compared with the registry have to be paid for.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from bimark_provenance.audit.assist import Assist
from bimark_provenance.audit.watermark.schemes import (
    SHORTLISTED,
    SchemeSearch,
    likeliest_messages,
    passing_messages,
)
from bimark_provenance.audit.watermark.screen import MarkScreen, RecordScreen
from bimark_provenance.audit.watermark.windows import TextWindow, TokenCache, TokenizedText
from bimark_provenance.passages.bound import has_margin
from bimark_provenance.registry.records.budget import (
    PLAIN_SHARE,
    REPAIRS_SHARE,
    WINDOWS_SHARE,
    record_costs,
)
from bimark_provenance.text.mapped import MappedText
from bimark_provenance.text.repair import repaired_variants
from bimark_provenance.text.spans import Span, merge, overlap
from bimark_provenance.watermark import MessageScores, ScoreTables
from bimark_provenance.watermark.presence import bound_from_evidence, presence_evidence

#: A record that passes only this looser bound is never named, but makes an audit inconclusive.
NEAR_MISS_BOUND = 1e-3
#: Up to this many schemes, screening them would cost more than it saves.
UNSCREENED_SCHEMES = 2

_PROMISING_BITS = 2.0
_TOKENS_PER_EXTRA_WINDOW = 250
_NEGLIGIBLE_CHARACTERS = 100


@dataclass
class WatermarkHit:
    """A registered message that passed, with where the text carries it."""

    scheme: SchemeSearch
    message: int
    bound: float
    outline: list[Span]


@dataclass
class WatermarkFindings:
    """What the watermark says about a text.

    Attributes:
        hits: Strongest first.
        presence_bound: The bound for "marked under one of these schemes".
        extracted: The best message of the most clearly marked window, and its length in bits.
        near_miss: Whether, failing a hit, some record passed the looser bound.
        message_too_short: Whether no message at all could have passed in that window.
        shortlist: Failing a hit, and if asked for, a few registered messages that score highly.
        screened: How many schemes the screen kept out of the search of repairs and windows.
    """

    hits: list[WatermarkHit] = field(default_factory=list)
    presence_bound: float = 1.0
    extracted: tuple[int, int] | None = None
    near_miss: bool = False
    message_too_short: bool = False
    shortlist: list[tuple[SchemeSearch, int]] = field(default_factory=list)
    screened: int = 0


def find_messages(
    text: str, schemes: Sequence[SchemeSearch], alpha: float, assist: Assist | None = None
) -> WatermarkFindings:
    """Run a whole search, in which no other records share alpha with these schemes."""
    costs = record_costs([scheme.messages.count for scheme in schemes])
    search = WatermarkSearch(text, dict(zip(schemes, costs, strict=True)), alpha, assist)
    search.start()
    search.finish()
    return search.findings()


class WatermarkSearch:
    """Reads a text as it is, then repaired, then in windows, until hits cover all of it.

    Call :meth:`start`, then :meth:`finish` unless that was enough, and then :meth:`findings`.
    ``costs`` has the schemes, each with what turns its p-values into bounds.
    """

    def __init__(
        self, text: str, costs: Mapping[SchemeSearch, float], alpha: float, assist: Assist | None
    ) -> None:
        self._plain, self._costs, self._alpha = MappedText.of(text), costs, alpha
        self._cache = TokenCache(assist)
        self._is_screening = len(costs) > UNSCREENED_SCHEMES
        self._mark_screen = MarkScreen(list(costs), self._cache)
        self._record_screen = RecordScreen(costs, self._cache)
        self._screened = 0
        self._hits: dict[tuple[SchemeSearch, int], WatermarkHit] = {}
        self._covered: list[Span] = []
        self._first_windows: dict[SchemeSearch, TextWindow] = {}
        self._presence_bits: dict[tuple[SchemeSearch, TextWindow], float] = {}

    def start(self) -> list[WatermarkHit]:
        """Among many schemes, try the likeliest alone. Returns its hits if they cover the text."""
        if self._is_screening:
            self._mark_screen.probe(self._plain, _whole)
            self._search_whole(self._mark_screen.likeliest(), self._plain, PLAIN_SHARE)
        return self._strongest_hits() if self._is_all_covered() else []

    def finish(self) -> None:
        """Try the other schemes, and then repairs and windows if some of the text is left."""
        self._search_as_submitted()
        if not self._is_all_covered():
            self._search_repairs_and_windows()

    def findings(self, *, shortlist: bool = False) -> WatermarkFindings:
        """What has been found so far."""
        found = WatermarkFindings(self._strongest_hits(), screened=self._screened)
        if not self._presence_bits:
            return found
        (scheme, window), bits = max(self._presence_bits.items(), key=lambda item: item[1])
        tables = ScoreTables.of(window.votes(scheme.prf))
        found.presence_bound = bound_from_evidence(bits)
        found.extracted = tables.best_message(), scheme.prf.profile.message_bits
        if not found.hits:
            p_value = self._alpha / (self._costs[scheme] / PLAIN_SHARE)
            found.message_too_short = MessageScores(tables).bar(p_value) is None
            retried = {*self._first_windows.items(), (scheme, window)}
            found.near_miss = any(self._nearly_passes(*pair) for pair in retried)
            found.shortlist = self._shortlist(scheme, tables) if shortlist else []
        return found

    def _search_as_submitted(self) -> None:
        chosen = set(self._costs)
        if self._is_screening:
            bound = max(self._alpha, NEAR_MISS_BOUND)
            chosen = self._record_screen.may_pass([(self._plain, _whole)], bound)
            if not self._hits:  # The mark of a purged record shows in no record's score.
                chosen.add(self._mark_screen.most_marked())
        for scheme in self._costs:
            if scheme in chosen and scheme not in self._first_windows:
                self._search_whole(scheme, self._plain, PLAIN_SHARE)

    def _search_repairs_and_windows(self) -> None:
        repairs = repaired_variants(self._plain.text)
        windowed = [self._plain, *repairs[-1:]]
        chosen = set(self._costs)
        if self._is_screening:
            plan = [*product(repairs, [_whole]), *product(windowed, [self._uncovered_windows])]
            chosen = self._record_screen.may_pass(plan, self._alpha * REPAIRS_SHARE)
            if not self._hits:
                self._mark_screen.probe(windowed[-1], TokenizedText.adjoining_windows)
                chosen.add(self._mark_screen.most_marked())
        schemes = [scheme for scheme in self._costs if scheme in chosen]
        self._screened = len(self._costs) - len(schemes)

        for variant, scheme in product(repairs, schemes):
            self._search_whole(scheme, variant, REPAIRS_SHARE / len(repairs))
        outlines = [(hit.scheme, span) for hit in self._hits.values() for span in hit.outline]
        for scheme in schemes:
            if not self._is_all_covered():
                # Hits on the whole text under other keys owe nothing to this scheme's messages.
                taken = merge(span for other, span in outlines if other is not scheme)
                self._search_windows(scheme, windowed, taken)

    def _search_whole(self, scheme: SchemeSearch, variant: MappedText, share: float) -> None:
        window = self._cache.for_scheme(variant, scheme).whole()
        self._first_windows.setdefault(scheme, window)
        _, tables = self._measure_presence(scheme, window, share)
        self._compare_with_registry(scheme, window, tables, share)

    def _search_windows(
        self, scheme: SchemeSearch, variants: Sequence[MappedText], taken: list[Span]
    ) -> None:
        """Measure the windows that are not ``taken``, and compare the promising ones."""
        tokenized = [self._cache.for_scheme(variant, scheme) for variant in variants]
        every = [window for tokens in tokenized for window in tokens.sliding_windows()]
        free = [window for window in every if not _covers(taken, window.span)]
        evidence = [
            self._measure_presence(scheme, window, WINDOWS_SHARE / len(every))[0] for window in free
        ]
        # A mark too faint to show without its message can still pass, so take a few more.
        extra = 3 + len(tokenized[0].ids) // _TOKENS_PER_EXTRA_WINDOW
        count = extra + sum(bits > _PROMISING_BITS for bits in evidence)
        chosen = [free[index] for index in np.argsort(evidence)[::-1][:count]]
        for window in chosen:
            if not _covers(self._covered, window.span):
                tables = ScoreTables.of(window.votes(scheme.prf))
                self._compare_with_registry(scheme, window, tables, WINDOWS_SHARE / len(chosen))

    def _measure_presence(
        self, scheme: SchemeSearch, window: TextWindow, share: float
    ) -> tuple[float, ScoreTables]:
        """The evidence that a window is marked at all. Each one counts here, compared or not."""
        votes = window.votes(scheme.prf)
        tables = ScoreTables.of(votes)
        bits = presence_evidence(votes, tables)
        self._presence_bits[scheme, window] = bits + float(np.log2(share / len(self._costs)))
        return bits, tables

    def _compare_with_registry(
        self, scheme: SchemeSearch, window: TextWindow, tables: ScoreTables, share: float
    ) -> None:
        cost = self._costs[scheme] / share
        passed = passing_messages(MessageScores(tables), scheme.messages, self._alpha / cost)
        for message, p_value in passed.items():
            hit = self._hits.setdefault((scheme, message), WatermarkHit(scheme, message, 1.0, []))
            hit.bound = min(hit.bound, p_value * cost)
            hit.outline = merge([*hit.outline, *window.outline(scheme.prf, message)])
            self._covered = merge([*self._covered, *hit.outline])

    def _nearly_passes(self, scheme: SchemeSearch, window: TextWindow) -> bool:
        scores = MessageScores(ScoreTables.of(window.votes(scheme.prf)))
        p_value = NEAR_MISS_BOUND / self._costs[scheme]
        return bool(passing_messages(scores, scheme.messages, p_value))

    def _shortlist(
        self, scheme: SchemeSearch, tables: ScoreTables
    ) -> list[tuple[SchemeSearch, int]]:
        """The best messages in the most marked window, and then those of the screen."""
        own = likeliest_messages(tables, scheme.messages) if has_margin(scheme.prf.profile) else []
        best = self._record_screen.best_messages()
        screened = [(other, message) for other, message in best if has_margin(other.prf.profile)]
        return list(dict.fromkeys([*product([scheme], own), *screened[:SHORTLISTED]]))

    def _strongest_hits(self) -> list[WatermarkHit]:
        return sorted(self._hits.values(), key=lambda hit: hit.bound)

    def _uncovered_windows(self, tokens: TokenizedText) -> list[TextWindow]:
        return [it for it in tokens.sliding_windows() if not _covers(self._covered, it.span)]

    def _is_all_covered(self) -> bool:
        return _covers(self._covered, (0, len(self._plain.text)))


def _whole(tokens: TokenizedText) -> list[TextWindow]:
    return [tokens.whole()]


def _covers(outline: list[Span], span: Span) -> bool:
    """Whether too little of the span is left to hold another hit."""
    covered = overlap(span, outline)
    return covered > 0 and span[1] - span[0] - covered < _NEGLIGIBLE_CHARACTERS
