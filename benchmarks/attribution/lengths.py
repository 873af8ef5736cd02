"""How long an ordinary reply must be, at each temperature, for a full audit to attribute it."""

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import percent, table
from benchmarks.inputs.corpus import corpus_for
from benchmarks.inputs.replies import work_replies
from benchmarks.inputs.work_registry import is_attributed, registry_of

TEMPERATURES = (1.0, 0.7, 0.3)
LENGTHS = sized((25, 50, 100, 150, 200), smoke=(25, 60))
GOALS = {"Half": 0.5, "Nine in ten": 0.9}


def tokens_needed(shares, goal):
    """The least length from which every share that was measured reaches the goal, or None."""
    enough = (n for n in shares if all(shares[m] >= goal for m in shares if m >= n))
    return min(enough, default=None)


def _shares(corpus, temperature):
    """At each length, for the openings of the replies that are at least that long."""
    provenance, decode = registry_of(corpus, temperature)[0], corpus.stored_tokenizer.decode
    shares = {}
    for length in LENGTHS:
        if rows := [row for row in work_replies(corpus, temperature) if len(row["ids"]) >= length]:
            found = (is_attributed(provenance, decode(row["ids"][:length]), row) for row in rows)
            shares[length] = percent(found, "{rate:.0%} of {total}")
    return shares


def attribution(options):
    corpus = corpus_for(options)
    curves = {f"{temperature:g}": _shares(corpus, temperature) for temperature in TEMPERATURES}

    def needed(shares, goal):
        tokens = tokens_needed({length: share.value for length, share in shares.items()}, goal)
        return f"{tokens} tokens" if tokens else f"More than {max(shares, default=0)}"

    yield table(
        "needed",
        ["Temperature", *(f"{name} are attributed by" for name in GOALS)],
        (
            [label, *(needed(shares, goal) for goal in GOALS.values())]
            for label, shares in curves.items()
        ),
    )
    yield table(
        "attribution",
        ["Temperature", *(f"{length} tokens" for length in LENGTHS)],
        ([label, *(shares.get(n, "") for n in LENGTHS)] for label, shares in curves.items()),
    )


PARTS = [attribution]
