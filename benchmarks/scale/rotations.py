"""What an audit costs with 51 keys, against one key that holds as many records.

Replies come from the tests' stand-in writer, since no model is being measured. Marked text is
under the oldest key. Times are the process's CPU time on SQLite, and the median of several texts.
"""

import random
import statistics
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from unittest import mock

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import Figure, table
from bimark_provenance import Provenance
from bimark_provenance.audit import procedure
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.evaluation.edits import replace_words
from bimark_provenance.registry.records.budget import DEFAULT_ALPHA
from bimark_provenance.watermark import Marker, Prf, Profile
from tests.support import filler
from tests.support.assistant import answer_with_odds
from tests.support.messages import InMemoryMessages
from tests.support.odds import attributed
from tests.support.writer import human_text, language, write

KEYS = sized(51, smoke=4)
TEXTS = sized(5, smoke=1)
REPLIES_PER_KEY = 6
SIZES = sized((10**4, 10**6), smoke=(1000,))


def _registry(stack, keys, records, purged, write):
    """A registry, and for each kind of text some examples with the verdict that they must get."""
    home = stack.enter_context(tempfile.TemporaryDirectory())
    provenance = stack.enter_context(Provenance.open(home))
    short, long = ([write(provenance, tokens=n)[1] for _ in range(TEXTS)] for n in (200, 1000))
    for _ in range(KEYS - 1):
        if keys > 1:
            provenance.rotate_key()
        cut = datetime.now(UTC)
        for _ in range(REPLIES_PER_KEY):
            write(provenance, tokens=30)
    if purged:
        provenance.purge(cut)
    provenance.seal()
    filler.grow(f"sqlite:///{home}/registry.db", records)
    rng, ours = random.Random(0), "unregistered" if purged else "attributed"
    return provenance, {
        "Marked, 200 tokens": (short, ours),
        "Marked, 1,000 words": (long, ours),
        "The same, 10% replaced": ([replace_words(text, rng, 0.1) for text in long], ours),
        "Unmarked, 200 tokens": ([human_text(135, 1000 * n) for n in range(TEXTS)], "no_evidence"),
        "Unmarked, 1,000 words": (
            [human_text(1000, 1000 * n) for n in range(TEXTS)],
            "no_evidence",
        ),
    }


def _milliseconds(provenance, texts, verdict):
    times = []
    for text in texts:
        began = time.process_time()
        result = provenance.audit(text)
        times.append(time.process_time() - began)
        # One unmarked text in a thousand has a near miss by chance.
        assert result.verdict == verdict or (verdict, result.matches) == ("no_evidence", [])
    return 1000 * statistics.median(times)


def _cells(records=0, *, purged=False, write=answer_with_odds):
    """For each kind of text, the time with one key and with many, and their ratio."""
    cells = {}
    with ExitStack() as stack:
        registries = [_registry(stack, keys, records, purged, write) for keys in (1, KEYS)]
        for provenance, _ in registries:
            provenance.audit(human_text(50))  # Loads the tokenizer and the keys.
        for kind in registries[0][1]:
            one, many = (_milliseconds(registry, *texts[kind]) for registry, texts in registries)
            cells[kind] = Figure(f"{one:,.0f}, {many:,.0f}: **{many / one:.1f}**", many / one)
    return cells


def cost(options):
    cases = {"Those of old keys purged": _cells(purged=True), "Six for each key": _cells()}
    cases |= {f"{records:,}": _cells(records) for records in SIZES}
    cases[f"{SIZES[-1]:,} without odds"] = _cells(SIZES[-1], write=write)
    rows = [[label, *cells.values()] for label, cells in cases.items()]
    yield table("cost", ["Records", *cases["Six for each key"]], rows)


def _outcomes(words, lengths, registered):
    """For marked passages inside human text, whether each is found without the screen and with."""
    rng, vocabulary = random.Random(words), language()
    prfs = [Prf(rng.randbytes(32), Profile.coded()) for _ in range(KEYS)]
    held = [[rng.getrandbits(64) for _ in range(REPLIES_PER_KEY)] for _ in prfs]
    targets = [
        SchemeSearch(prf, vocabulary.tokenizer, InMemoryMessages(item))
        for prf, item in zip(prfs, held, strict=True)
    ]
    for trial, length in enumerate(lengths):
        chosen = rng.randrange(KEYS)
        marker = Marker(prfs[chosen], held[chosen][0] if registered else rng.getrandbits(64))
        around, at = human_text(words, 100 * trial).split(), rng.randint(0, words)
        text = " ".join(around[:at]) + vocabulary.sample(marker, length, rng, choices=6)
        text = " ".join([text, *around[at:]])
        # The schemes are of one size, so a search of all gives each an equal share of alpha.
        full = find_messages(text, [targets[chosen]], DEFAULT_ALPHA / KEYS)
        screened = find_messages(text, targets, DEFAULT_ALPHA)
        if registered:
            yield bool(full.hits), bool(screened.hits)
        else:
            yield (
                full.presence_bound * KEYS <= DEFAULT_ALPHA,
                screened.presence_bound <= DEFAULT_ALPHA,
            )


def power(options):
    """The lengths lie around the least at which a passage is found, where a loss would show."""
    cases = [
        ("Attributed, alone", 0, range(20, 60), True),
        ("Attributed, inside 500 words", 500, range(30, 90, 3), True),
        ("Unregistered, alone", 0, range(60, 140, 2), False),
        ("Unregistered, inside 500 words", 500, range(90, 150, 3), False),
        ("Unregistered, inside 500 words", 500, range(150, 250, 5), False),
    ]
    cases = [
        (name, words, lengths[:: sized(1, smoke=19)], held) for name, words, lengths, held in cases
    ]
    yield table(
        "power",
        ["Verdict", "Marked tokens", "Texts", "Found by a full search", "Found with the screens"],
        (
            [name, f"{lengths[0]} to {lengths[-1]}", len(lengths)]
            + [sum(found) for found in zip(*_outcomes(words, lengths, registered), strict=True)]
            for name, words, lengths, registered in cases
        ),
    )


def by_words(options):
    """What is lost by leaving records with odds to the index of words."""
    rng = random.Random(0)

    def inside(text):
        return (
            f"{human_text(250, rng.randrange(9000))}{text} {human_text(250, rng.randrange(9000))}"
        )

    cases = {
        "Alone": (range(14, 44), str),
        "Inside 500 words": (range(14, 44), inside),
        "With 30% of words replaced": (
            range(30, 90, 2),
            partial(replace_words, rng=rng, share=0.3),
        ),
    }
    with ExitStack() as stack:
        provenance, _ = _registry(stack, KEYS, 0, False, answer_with_odds)
        stack.enter_context(mock.patch.object(procedure, "reaches_all_odds"))

        def counts(lengths, edit):
            texts = [edit(answer_with_odds(provenance, "bob", tokens=n)[1]) for n in lengths]
            for is_left in (False, True):
                procedure.reaches_all_odds.return_value = is_left
                yield sum(attributed(provenance.audit(text)) == ["bob"] for text in texts)

        rows = [
            [name, f"{own[0]} to {own[-1]}", len(own), *counts(own, edit)]
            for name, (lengths, edit) in cases.items()
            if (own := lengths[:: sized(1, smoke=19)])
        ]
    header = ["Passage", "Tokens", "Texts", "Attributed with every record scored", "As audits run"]
    yield table("by_words", header, rows)


PARTS = [cost, power, by_words]
