"""Whether a rewrite's record is found in a crowd of others, and how long that takes."""

from benchmarks.attribution import assistant_registry
from benchmarks.attribution.rewrites import found_texts, is_attributed, scored
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, percent, table
from benchmarks.harness.timing import median_ms, seconds
from benchmarks.inputs.assistant_replies import replies
from bimark_provenance.backends.choose import load_assist

TIMED, TIMED_WITH_ASSIST = sized((20, 4), smoke=(1, 1))
_NOT_SEARCHED = ("As written", "Translated back")


def first_place(options):
    provenance, _ = assistant_registry.crowded(options.assist)
    embedder, ids = assistant_registry.CachedEmbedder(), [row.id for row in scored()]
    provenance.update_indexes(by_meaning=embedder)

    def is_first(result, user_id):
        return [match.record.user_id for match in result.matches[:1]] == [user_id]

    def line(kind, texts):
        by_words = [provenance.audit(text, weak_leads=True) for text in texts]
        # A search by meaning leaves an attribution first, so those audits are not repeated.
        by_meaning = [
            result
            if is_attributed(result, user_id)
            else provenance.audit(text, weak_leads=True, by_meaning=embedder)
            for result, text, user_id in zip(by_words, texts, ids, strict=True)
        ]
        firsts = (percent(map(is_first, results, ids)) for results in (by_words, by_meaning))
        return [kind, percent(map(is_attributed, by_words, ids)), *firsts]

    header = ["Found text", "Attributed", "First by words", "First by meaning too"]
    cases = (case for case in found_texts().items() if case[0] not in _NOT_SEARCHED)
    yield table("first_place", header, (line(*case) for case in cases))
    yield table(
        "rivals", ["Requests", "Count"], [["With a second reply", len(replies("outsiders"))]]
    )


def times(options):
    provenance, url = assistant_registry.crowded(options.assist)
    provenance.close()
    assistant_registry.index_the_million(url)
    longest = sorted(scored(), key=lambda row: -len(row.steps))[:TIMED]
    cases = {
        kind.capitalize(): [row.rewrites[kind] for row in longest]
        for kind in ("polished", "paraphrased")
    }
    provenance.audit("Load the tokenizer.")
    rows = [
        [kind, figure(median_ms(provenance.audit, texts) / 1000, "{:.2f}")]
        for kind, texts in cases.items()
    ]

    assist = load_assist(str(options.assist), "llama.cpp")
    # No text passes this alpha, so the assist always has to read.
    assisted = [
        seconds(lambda text=text: provenance.audit(text, assist=assist, alpha=1e-40))
        for text in cases["Polished"][:TIMED_WITH_ASSIST]
    ]
    rows.append(["With the assist, the slowest", figure(max(assisted), "{:.1f}")])
    yield table("times", ["Rewrite of a 300-token reply", "Seconds"], rows)


PARTS = [first_place, times]
