"""Attribution through ``Provenance.audit``, among a million records in SQLite."""

import random
import statistics
import tracemalloc
from collections import Counter
from functools import cache
from unittest import mock

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import count_of, figure, percent, table
from benchmarks.harness.timing import seconds
from benchmarks.inputs.corpus import CELLS, corpus_for
from benchmarks.inputs.damage import DAMAGE
from benchmarks.inputs.registries import RECORDS, fresh_registry, register
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.text.spans import overlap
from bimark_provenance.watermark import ScoreTables, Votes
from tests.support import filler

LENGTHS = (25, 50, 75, 100, 150, 200)
DAMAGED_TEXTS = sized(50, smoke=2)
DOCUMENTS = sized(40, smoke=2)
DOCUMENT_WORDS = sized(5000, smoke=500)
LONG_WORDS = sized(10_000, smoke=200)
EXCERPTS_EACH = 2


@cache
def _registry(corpus):
    provenance, url = fresh_registry()
    for name in ("coded", "coded-chat"):
        for (text, message), prompt in zip(
            corpus.texts(name), corpus.prompts(CELLS[name].task), strict=True
        ):
            register(provenance, corpus, prompt, text, message)
    filler.grow(url, RECORDS)
    return provenance


def setting(options):
    corpus = corpus_for(options)
    return corpus, _registry(corpus)


def matching(provenance, text, message, technique="watermark", **options):
    """The text's own record, if it is named. Naming any other stops the benchmark."""
    matches = provenance.audit(text, technique=technique, **options).matches
    assert technique != "watermark" or all(m.record.user_id == str(message) for m in matches)
    return next((match for match in matches if match.record.user_id == str(message)), None)


def attributed(provenance, texts, edit=lambda text, rng: text, **options):
    rng = random.Random(0)
    return percent(
        matching(provenance, edit(text, rng), message, **options) for text, message in texts
    )


def whole_message(corpus, name, tokens):
    prf, encode = corpus.prf(CELLS[name].profile), corpus.stored_tokenizer.encode
    return percent(
        ScoreTables.of(Votes.read(prf, encode(text).ids)).best_message() == message
        for text, message in corpus.texts(name, tokens)
    )


def human_words(corpus):
    return " ".join(article["article"] for article in corpus.articles).split()


def length(options):
    corpus, provenance = setting(options)
    cells = {"News, temperature 1": "coded", "Chat, temperature 0.7": "coded-chat"}
    rows = (
        [label, *(attributed(provenance, corpus.texts(name, tokens)) for tokens in LENGTHS)]
        for label, name in cells.items()
    )
    yield table("length", ["Attributed, by tokens", *LENGTHS], rows)

    def row(label, name):
        shares = (
            whole_message(corpus, name, n) if n <= CELLS[name].tokens else "" for n in LENGTHS
        )
        return [label, len(corpus.rows(name)), *shares]

    rows = [row("32 bits", "coded32"), row("64 bits", "coded")]
    yield table("whole_message", ["Whole message extracted from news", "Texts", *LENGTHS], rows)


def edits(options):
    corpus, provenance = setting(options)
    columns = [
        corpus.texts("coded", 100),
        corpus.texts("coded", 200),
        corpus.texts("coded-chat", 200),
    ]
    rows = [
        [name.capitalize(), *(attributed(provenance, texts, edit) for texts in columns)]
        for name, edit in EDITS.items()
    ]
    pairs = zip(corpus.texts("coded-rewrite"), corpus.texts("coded"), strict=False)
    rewritten = [(text, message) for (text, _), (_, message) in pairs]
    label = f"Rewritten by the model, of {len(rewritten)} texts"
    rows.append([label, attributed(provenance, rewritten), "", ""])
    yield table("edits", ["Attributed", "News, 100 tokens", "News, 200", "Chat, 200"], rows)


def damage(options):
    corpus, provenance = setting(options)
    columns = [corpus.texts(name)[:DAMAGED_TEXTS] for name in ("coded", "coded-chat")]

    def row(name, harm):
        shares = (attributed(provenance, texts, lambda text, rng: harm(text)) for texts in columns)
        return [name, sum(harm(text) != text for text, _ in columns[0]), *shares]

    yield table(
        "damage",
        ["Damage", "News texts that it changed", "News, 200", "Chat, 200"],
        (row(*item) for item in {"None": str, **DAMAGE}.items()),
    )


def locate(options):
    corpus, provenance = setting(options)
    words, rng, found, outlined, checked = human_words(corpus), random.Random(0), [], [], []
    for text, message in corpus.texts("coded", 150)[:DOCUMENTS]:
        start, cut = rng.randrange(len(words) - DOCUMENT_WORDS), rng.randrange(DOCUMENT_WORDS)
        before, after = (
            " ".join(words[start : start + cut]),
            " ".join(words[start + cut : start + DOCUMENT_WORDS]),
        )
        document, true = (
            f"{before} {text.strip()} {after}",
            (len(before) + 1, len(before) + 1 + len(text.strip())),
        )
        with mock.patch(
            "bimark_provenance.audit.passage.wording.Wording.compare", return_value=None
        ):
            match = matching(provenance, document, message)
        found.append(match is not None)
        for overlaps, spans in (
            (outlined, match.spans if match else []),
            (checked, _spans(provenance, document, message)),
        ):
            shared = overlap(true, spans)
            overlaps.append(shared / (sum(end - start for start, end in [true, *spans]) - shared))

    def spans(overlaps):
        return f"Mean {statistics.fmean(overlaps):.3f}, and at least {min(overlaps):.3f}"

    rows = [
        ["Attributed", count_of(found)],
        ["Their span, as intersection over union", spans(checked)],
        ["The same without fingerprints", spans(outlined)],
    ]
    yield table(
        "located", [f"150 news tokens inside {DOCUMENT_WORDS:,} human words", "Result"], rows
    )


def _spans(provenance, document, message):
    match = matching(provenance, document, message, "passage")
    return match.spans if match else []


def passages(options):
    corpus, provenance = setting(options)
    rng, found = random.Random(0), []
    for text, message in corpus.texts("coded") + corpus.texts("coded-chat"):
        words = text.split()
        for start in rng.sample(range(len(words) - 24), EXCERPTS_EACH):
            excerpt = " ".join(words[start : start + 25])
            found.append(matching(provenance, excerpt, message, "passage") is not None)
            if not found[-1]:
                print("Missed:", excerpt)
    articles = corpus.articles[: sized(None, smoke=2)]
    verdicts = Counter(provenance.audit(article["article"]).verdict for article in articles)
    shown = ", ".join(f"{count} `{verdict}`" for verdict, count in verdicts.most_common())
    rows = [
        ["Runs of 25 verbatim words that fingerprints found", count_of(found)],
        ["Verdicts on human articles", shown],
    ]
    yield table("passages", ["Case", "Result"], rows)


def time(options):
    corpus, provenance = setting(options)
    words = human_words(corpus)
    provenance.audit("Load the tokenizer.")

    def row(count, form, harm, *, traced=True):
        text, memory = harm(" ".join((words * 2)[:count])), ""
        taken = seconds(lambda: provenance.audit(text))
        if traced:
            tracemalloc.start()
            provenance.audit(text)
            memory = figure(tracemalloc.get_traced_memory()[1] / 1e6, "{:.0f} MB")
            tracemalloc.stop()
        return [f"{count:,}, {form}", figure(taken, "{:.1f} s"), memory]

    rows = [
        row(LONG_WORDS, "clean", str),
        row(LONG_WORDS, "wrapped and quoted", DAMAGE["quoting"]),
        row(10 * LONG_WORDS, "clean", str, traced=False),  # Tracing so much takes minutes.
    ]
    yield table("time", ["An audit of human words", "Time", "Peak Python memory"], rows)


PARTS = [length, edits, damage, locate, passages, time]
