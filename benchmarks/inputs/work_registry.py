"""A registry that holds one reply to each work prompt, and what audits find in it."""

import math
import random
import statistics
from functools import cache

from benchmarks.harness.tables import count_of, figure, percent, table
from benchmarks.inputs.registries import RECORDS, fresh_registry, register
from benchmarks.inputs.replies import MAX_TOKENS, strangers_replies, work_replies
from bimark_provenance.evaluation.work_prompts import KINDS
from bimark_provenance.passages.draws import Draws
from tests.support import filler

TEMPERATURES = (0.7, 0.3)
#: A reply is 2 ** surprisal times likelier from its record than from another, and no more.
CEILING_BITS = math.log2(RECORDS / 1e-6)


def by_temperature(name, columns):
    """A table of one column for each of ``TEMPERATURES``."""
    header = ["", *(f"Temperature {temperature}" for temperature in TEMPERATURES)]
    return table(name, header, ([row, *(column[row] for column in columns)] for row in columns[0]))


@cache
def registry_of(corpus, temperature, *, indexed=False):
    """The registry, its URL and the recordings. To time audits, fill the passage index too."""
    provenance, url = fresh_registry()
    recordings = [
        register(
            provenance,
            corpus,
            corpus.chat_prompt(row["request"]),
            row["text"],
            row["message"],
            sampling={"temperature": temperature},
            draws=row["draws"],
        )
        for row in work_replies(corpus, temperature)
    ]
    provenance.close()
    filler.grow(url, RECORDS, passages=filler.FINGERPRINTS_PER_RECORD * RECORDS * indexed)
    return provenance, url, recordings


def is_attributed(provenance, text, row, **options):
    """Whether a text is attributed to the row's record. Any other attribution stops the run."""
    matches = provenance.audit(text, **options).matches if text.strip() else []
    users = [match.record.user_id for match in matches if match.attributed]
    assert users in ([], [str(row["message"])])
    return bool(users)


def outcomes(corpus, temperature, edit=lambda text, rng: text, *, asked=False, **options):
    provenance, rng = registry_of(corpus, temperature)[0], random.Random(0)
    return [
        is_attributed(
            provenance,
            edit(row["text"], rng),
            row,
            request=row["request"] if asked else None,
            **options,
        )
        for row in work_replies(corpus, temperature)
    ]


def attribution_column(corpus, temperature, edits):
    rows, found = work_replies(corpus, temperature), outcomes(corpus, temperature)
    tokens, bits = [len(row["ids"]) for row in rows], sum(row["surprisal"] for row in rows)
    in_draws = sum(Draws.of(row["draws"]).surprisals.sum() for row in rows)
    foretold = (item.summary()["attributable"] for item in registry_of(corpus, temperature)[2])
    return {
        "Median length": figure(statistics.median(tokens), "{:.0f} tokens"),
        "Cut off": percent(count == MAX_TOKENS for count in tokens),
        "Surprisal per token": figure(bits / sum(tokens), "{:.2f} bits"),
        "The share of it that draws keep": figure(in_draws / bits, "{:.0%}"),
        "Ceiling": percent(row["surprisal"] >= CEILING_BITS for row in rows),
        "Attributed as written": percent(found),
        **{f"Of {kind}": percent(found[place :: len(KINDS)]) for place, kind in enumerate(KINDS)},
        **{
            name.capitalize(): percent(outcomes(corpus, temperature, edit))
            for name, edit in edits.items()
        },
        "By the watermark alone": percent(outcomes(corpus, temperature, technique="watermark")),
        "`attributable` agreed with the audit": percent(
            said == verdict for said, verdict in zip(foretold, found, strict=True)
        ),
    }


def strangers_column(corpus, temperature, each):
    """Replies to the same requests, under the same key, that the registry does not hold."""
    provenance = registry_of(corpus, temperature)[0]
    results = [
        provenance.audit(row["text"]) for row in strangers_replies(corpus, temperature, each)
    ]
    listed = [{match.standing for match in result.matches} for result in results]
    bounds = [match.false_match_bound for result in results for match in result.matches]
    return {
        "Attributed to anybody": count_of("attributed" in standings for standings in listed),
        "Listed anybody as a lead": count_of(standings - {"weak_lead"} for standings in listed),
        "Were mostly a record's own text, and so listed it as a weak lead": count_of(
            standings == {"weak_lead"} for standings in listed
        ),
        "The least bound among those listed": f"{min(bounds):.2g}" if bounds else "",
        "Had a weak lead withheld": count_of(result.withheld_leads for result in results),
    }
