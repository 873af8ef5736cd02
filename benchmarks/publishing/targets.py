"""The project's targets, each with the figures that decide it."""

from benchmarks.harness.tables import Figure, figure
from benchmarks.publishing.checks import Target, at_least, at_most

_USUAL = "Temperature 0.7"
_REPLACED = "10% of words replaced"


def targets(results):
    groups = _rewrites, _hosted, _relay, _replies, _watermark, _files, _registry, _speed, _engines
    return [target for group in groups for target in group(**results)]


def _loss(before, after):
    points = 100 * (before.value - after.value)
    return figure(points, "{:.0f} point" if round(abs(points)) == 1 else "{:.0f} points")


def _in(unit, cell):
    """A cell with the unit that its table only gives in a heading."""
    return Figure(f"{cell} {unit}", cell.value, cell.low, cell.high)


def _rows(table, start):
    return [row for row in table.rows if row[0].startswith(start)]


def _on_work_prompts(shares):
    return [
        at_least(0.8, shares.at("Attributed as written", _USUAL), label="As written"),
        at_least(0.6, shares.at(_REPLACED, _USUAL), label="Replaced"),
    ]


def _rewrites(rewrites, retrieval, odds, **_):
    def share(kind, column="Odds"):
        return rewrites["attribution"].at(kind, column)

    helped, outsiders, times = "With the assist", rewrites["outsiders"], retrieval["times"]
    yield Target(
        "30% of words replaced, or sentences shuffled: 92% attributed",
        "rewrites",
        [at_least(0.92, share("30% of words replaced"), share("Sentences shuffled"))],
    )
    yield Target(
        "Polished: 20% attributed, and 60% with the assist",
        "rewrites",
        [
            at_least(0.2, share("Polished"), label="Alone"),
            at_least(0.6, share("Polished", helped), label=helped),
        ],
    )
    yield Target(
        "Shortened or paraphrased: 30% attributed with the assist",
        "rewrites",
        [at_least(0.3, share(kind, helped), label=kind) for kind in ("Shortened", "Paraphrased")],
    )
    yield Target(
        "After any rewrite, the right record ranks first among 10⁵ for 90% of replies",
        "retrieval",
        [at_least(0.9, *retrieval["first_place"].column("First by meaning too"), label="At worst")],
    )
    yield Target(
        "Four replies of 30 tokens from one conversation: 85% attributed",
        "rewrites",
        [at_least(0.85, rewrites["conversations"].at("With one"))],
    )
    yield Target(
        "Outsiders' replies and their rewrites: none attributed, and at most 3% list a user",
        "rewrites",
        [
            at_most(0, *outsiders.column("Attributed"), label="Attributed"),
            at_most(0.03, *outsiders.column("Listed a user"), label="Listed"),
        ],
    )
    yield Target(
        "False matches by odds stay under the bound, wherever it permits one or more",
        "odds",
        [at_most(1, *_used(odds["calibration"]))],
    )
    yield Target(
        "Odds cost at most 2% of a llama.cpp reply, and 15 bytes a token",
        "odds",
        [
            at_most(0.02, odds["cost"].at("Share of a reply's time"), label="Time"),
            at_most(15, rewrites["replies"].at("Bytes a token"), label="Bytes"),
        ],
    )
    *alone, assisted = times.column("Seconds")
    yield Target(
        "A rewrite of 300 tokens is audited among 10⁶ records in 1 s, or 10 s with the assist",
        "retrieval",
        [
            at_most(1, *(_in("s", it) for it in alone), label="Alone"),
            at_most(10, _in("s", assisted), label=helped),
        ],
    )


def _used(trials):
    return [
        figure(matches.value / permitted, "{:.0%} of those permitted, at most")
        for _, count, *cells in trials.rows
        for alpha, matches in zip(trials.header[2:], cells, strict=True)
        if (permitted := float(alpha) * count.value) >= 1
    ]


def _hosted(hosted, **_):
    [_, *theirs], [_, *ours] = hosted["attribution"].rows
    written, replaced = map(_loss, ours, theirs)
    yield Target(
        "On Ollama's defaults: within 5 points of our engine, and 15 with 20% of words replaced",
        "hosted",
        [at_most(5, written, label="As written"), at_most(15, replaced, label="Replaced")],
    )
    yield Target(
        "No outsider's reply from Ollama is attributed",
        "hosted",
        [at_most(0, hosted["outsiders"].at("Attributed"))],
    )
    yield Target(
        "Working out a server's odds adds under 0.1 ms a token",
        "hosted",
        [at_most(0.1, _in("ms", hosted["own_work"].at("For a token")))],
    )


def _relay(relay, **_):
    *waits, [_, ours, theirs] = relay["beside_litellm"].rows
    yield Target(
        "The relay adds less latency than a LiteLLM proxy, and carries more streams a second",
        "relay",
        [
            *(at_most(limit.value, own, label=label) for label, own, limit in waits),
            at_least(theirs.value, ours, label="Streams a second"),
        ],
    )
    yield Target(
        "The relay adds under 5 ms to the first token, besides the record's commit",
        "relay",
        [at_most(5, _in("ms", relay["first_token"].at("All else")))],
    )
    yield Target(
        "The relay holds 500 open streams in under 500 MB",
        "relay",
        [at_most(500, _in("MB", relay["open_streams"].at("Peak memory, in MB")))],
    )


def _replies(work, gemma, draws, speed, structured, **_):
    shares, strangers = work["attribution"], work["strangers"]
    written = shares.at("Attributed as written", _USUAL)
    inside = _loss(written, shares.at("Inside 2,000 human words", _USUAL))
    yield Target(
        "Work prompts at 0.7: 80% attributed as written, 60% with 10% of words replaced, and "
        "within 5 points inside 2,000 words",
        "work",
        [*_on_work_prompts(shares), at_most(5, inside, label="Lost inside a document")],
    )
    yield Target(
        "Work prompts at 0.7, on Gemma: 80% attributed as written, and 60% with 10% of words "
        "replaced",
        "gemma",
        _on_work_prompts(gemma["attribution"]),
    )
    yield Target(
        "Work prompts at 0.7, by the watermark alone with an assist: 60% attributed",
        "work",
        [at_least(0.6, work["assist"].at("Assisted by layer"))],
    )
    [(_, *named)], [(_, *leads)] = _rows(strangers, "Attributed"), _rows(strangers, "Listed")
    yield Target(
        "Strangers: none attributed, and at most 3% list anybody, apart from those that are "
        "mostly a record's text",
        "work",
        [at_most(0, *named, label="Attributed"), at_most(0.03, *leads, label="Listed")],
    )
    trials = draws["human"].above(draws["same_request"], draws["copied"], draws["shared_blocks"])
    yield Target(
        "False matches by draws stay under the bound, wherever it permits one or more",
        "draws",
        [at_most(1, *_used(trials))],
    )
    yield Target(
        "Draws take about 2 bytes a token (at most 2.2), and a full 200-token audit under 150 ms "
        "at 10⁶ records, on SQLite",
        "work",
        [
            at_most(2.2, work["storage"].at("Bytes a token"), label="Bytes"),
            at_most(150, *work["audit_times"].column("Median audit, ms"), label="Slowest, in ms"),
        ],
    )
    yield Target(
        "Draws add at most 1% to generation, on transformers",
        "speed",
        [at_most(0.01, *speed["draws"].column("Added: median (range)"))],
    )
    valid = [figure(cell.value, "{:.0%}") for cell in structured["validity"].column("Valid")]
    yield Target(
        "The demo model's structured output is always valid",
        "structured",
        [at_least(1, *valid)],
    )


def _watermark(tracing, gemma, **_):
    length, damage, news = tracing["length"], tracing["damage"], "News, temperature 1"
    wording = "News: 80% attributed at 50 tokens, 95% at 75, 90% at 100 with 10% of words replaced"

    def on_news(short, longer, edited):
        return [
            at_least(0.8, short, label="At 50"),
            at_least(0.95, longer, label="At 75"),
            at_least(0.9, edited, label="Replaced"),
        ]

    shares = length.at(news, "50"), length.at(news, "75"), tracing["edits"].at(_REPLACED)
    yield Target(wording, "tracing", on_news(*shares))
    labels = "Attributed at 50 tokens", "Attributed at 75 tokens", f"The same with {_REPLACED}"
    yield Target(f"{wording}, on Gemma", "gemma", on_news(*map(gemma["news"].at, labels)))
    yield Target(
        "Chat: 75% attributed at 200 tokens",
        "tracing",
        [at_least(0.75, length.at("Chat, temperature 0.7", "200"))],
    )
    yield Target(
        "Whole message: 97% of 32 bits at 100 tokens, and of 64 bits at 200",
        "tracing",
        [
            at_least(0.97, tracing["whole_message"].at(bits, tokens), label=bits)
            for bits, tokens in (("32 bits", "100"), ("64 bits", "200"))
        ],
    )
    clean, *damaged = damage.column("News, 200")
    yield Target(
        "Damaged news is attributed within 3 points of clean news",
        "tracing",
        [at_most(3, *(_loss(clean, share) for share in damaged), label="Lost")],
    )
    yield Target(
        "95% of passages inside long documents are attributed",
        "tracing",
        [at_least(0.95, tracing["located"].at("Attributed"))],
    )
    excerpts = figure(tracing["passages"].rows[0][1].value, "{:.1%}")
    yield Target(
        "Every 25-word passage is found", "tracing", [at_least(1, excerpts, label="Found")]
    )
    short, _, long = tracing["time"].column("Time")
    growth = figure(long.value / short.value, "{:.1f} times as long")
    yield Target(
        "An audit of 10,000 words in 3 s, and of ten times as many in at most 13 times as long",
        "tracing",
        [at_most(3, short), at_most(13, growth)],
    )


def _files(reading, **_):
    clean, *pictures = reading["screenshots"].column("Attributed")
    yield Target(
        "Screenshots are attributed within 10 points of the clean text",
        "reading",
        [at_most(10, *(_loss(clean, share) for share in pictures), label="Lost")],
    )
    yield Target(
        "Reading a file of ten times the size takes about ten times as long (at most 13)",
        "reading",
        [at_most(13, *reading["scaling"].column("Ratio"), label="The highest ratio")],
    )


def _registry(registry, million, importing, writers, rotations, **_):
    both = registry["sqlite"].beside(registry["postgresql"])

    def each(limit, rows):
        return [
            at_most(limit, cell, label=f"{label}, on {database}" if len(rows) > 1 else database)
            for label, *cells in rows
            for database, cell in zip(both.header[1:], cells, strict=True)
        ]

    audits = [
        ["Unmarked text" if "unmarked" in label else "Marked text", *cells]
        for label, *cells in _rows(both, "Audit")
    ]
    yield Target("A 200-token audit in 50 ms at 10⁶ records", "registry", each(50, audits[:2]))
    yield Target("A 200-token audit in 250 ms at 10⁷ records", "registry", each(250, audits[2:]))
    verified = million["sqlite"].beside(million["postgresql"])
    yield Target(
        "Recording a reply on SQLite in 6 ms",
        "million",
        [at_most(6, _in("ms", verified.at("Recording a reply, in ms")))],
    )
    yield Target(
        "A server adds at most 5 ms to recording", "million", each(5, _rows(verified, "Added"))
    )
    yield Target(
        "`bimark verify` on 10⁶ records in 3 minutes",
        "million",
        each(180, _rows(verified, "`bimark verify` on 1,000,000")),
    )
    imports = importing["sqlite"].beside(importing["postgresql"])
    yield Target(
        "Importing 10⁵ replies in 3 minutes",
        "importing",
        each(180, _rows(imports, "Importing 100,000")),
    )
    yield Target(
        "A report on 10⁶ records in 30 s and 300 MB",
        "registry",
        each(30, _rows(both, "Report")) + each(300, _rows(both, "A report's peak")),
    )
    yield Target(
        "Records and their index of words go into PostgreSQL at half the rate of plain inserts",
        "writers",
        [at_least(0.5, share, label=label) for label, *_, share in writers["rates"].rows[:-1]],
    )
    yield Target(
        "An audit after 50 key rotations takes at most 3 times as long as with one key",
        "rotations",
        [
            at_most(
                3,
                *(figure(it.value, "up to {:.1f} times") for it in cells),
                label=f"Among {label}" if label[0].isdigit() else label,
            )
            for label, *cells in rotations["cost"].rows
        ],
    )


def _speed(speed, **_):
    def leads(peer, *labels):
        cells = speed["processor"].column(f"{peer}, ms", *labels)
        return [figure(cell.value, "{:.3g} times as fast") for cell in cells]

    yield Target(
        "A marking step is quicker than Soft Red List's in every row, and 3 times quicker with "
        "top-k at batch 32",
        "speed",
        [
            at_least(1, *leads("Soft Red List"), label="In the worst row"),
            at_least(3, *leads("Soft Red List", "top-k 50", "32"), label="With top-k at batch 32"),
        ],
    )
    yield Target(
        "A marking step without truncation is 50 times as fast as SynthID's",
        "speed",
        [at_least(50, *leads("SynthID", "none"), label="In the worst row")],
    )
    growth = (figure(row[-1].value / row[2].value, "{:.2f} times") for row in speed["history"].rows)
    yield Target(
        "A marking step takes as long after 16,000 tokens as after 100 (within a tenth), on a CPU",
        "speed",
        [at_most(1.1, *growth)],
    )
    calls = speed["whole_call"]
    with_top_k = [row for row in calls.rows if row[1] == "50"]
    yield Target(
        "Marking and recording add at most 1% with top-k",
        "speed",
        [
            at_most(0.01, *(row[-2] for row in with_top_k), label="The whole call"),
            at_most(0.01, *(row[-1] for row in with_top_k), label="Outside the model"),
        ],
    )


def _engines(engines, serving, gateway, **_):
    rates = engines["speed"]
    yield Target(
        "llama.cpp is 3 times as fast as transformers",
        "engines",
        [at_least(3, *rates.column("Times transformers"))],
    )
    yield Target(
        "llama.cpp keeps 90% of plain llama.cpp's rate",
        "engines",
        [at_least(0.9, row[-1], label=row[0]) for row in rates.rows],
    )
    yield Target(
        "Attribution on llama.cpp is at most 3 points below that on transformers",
        "engines",
        [at_least(-3, engines["attribution"].at("As written", "Difference in points"))],
    )
    *loads, (_, _, _, wait) = gateway["overhead"].rows
    yield Target(
        "The gateway keeps 95% of the Python client's throughput, and adds under 20 ms before "
        "the first token",
        "gateway",
        [
            *(at_least(0.95, row[-1], label=row[0]) for row in loads),
            at_most(20, wait, label="Added, in ms"),
        ],
    )
    yield Target(
        "Marking and recording keep 97% of vLLM's throughput",
        "serving",
        [
            at_least(0.97, row[-1], label=row[0].replace("None", "No truncation"))
            for row in serving["throughput"].rows
        ],
    )
