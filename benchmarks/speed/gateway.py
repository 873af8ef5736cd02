"""The gateway beside the Python client, both in front of one vLLM server.

Run it in the environment of `make test-vllm`.
"""

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import ranged, table
from benchmarks.harness.timing import in_pairs, interval, seconds
from bimark_provenance import ChatBiMark, Provenance
from tests.support.gateways import gateway_command, text_of
from tests.vllm.server import vllm_server

USERS = sized(32, smoke=2)
TOKENS = sized(50, smoke=4)
PAIRS = sized(6, smoke=2)
FIRST_TOKEN_PAIRS = sized(100, smoke=2)
SAMPLING = {"temperature": 0.8, "top_p": 1.0}


def _messages(number):
    return [{"role": "user", "content": f"Write chapter {number} of a story about a harbour."}]


def _pairs(count, measure, ways):
    """Each way's figure in each pair. The order alternates, and a first pair only warms up."""
    _, *pairs = in_pairs(measure, *ways, count + 1)
    return zip(*pairs, strict=True)


def _throughput(llm, gateway, stream):
    length = {"min_tokens": TOKENS, "max_tokens": TOKENS}

    def python(number):
        asked = _messages(number), {"metadata": {"user_id": f"user-{number}"}}
        return list(llm.stream(*asked, **length)) if stream else llm.invoke(*asked, **length)

    def through(number):
        fields = {"user": f"user-{number}", "stream": stream, "extra_body": length, **SAMPLING}
        reply = gateway.chat(_messages(number), **fields)
        return text_of(reply) if stream else reply

    def rate(way):
        with ThreadPoolExecutor(USERS) as pool:
            return USERS * TOKENS / seconds(lambda: list(pool.map(way, range(USERS))))

    direct, relayed = _pairs(PAIRS, rate, (python, through))
    ratios = [ours / theirs for ours, theirs in zip(relayed, direct, strict=True)]
    return [
        *(f"{statistics.median(rates):.0f} tokens/s" for rates in (direct, relayed)),
        ranged(*interval(ratios), ".1%"),
    ]


def _first_token(llm, gateway):
    length = {"min_tokens": 3, "max_tokens": 3}

    def python():
        stream = llm.stream(_messages(0), {"metadata": {"user_id": "user-0"}}, **length)
        return (chunk.text for chunk in stream)

    def through():
        fields = {"user": "user-0", "stream": True, "extra_body": length, **SAMPLING}
        return (text_of([chunk]) for chunk in gateway.chat(_messages(0), **fields))

    def wait(way):
        began = time.perf_counter()
        first, *_ = [time.perf_counter() for text in way() if text]
        return 1000 * (first - began)

    direct, relayed = _pairs(FIRST_TOKEN_PAIRS, wait, (python, through))
    added = [ours - theirs for ours, theirs in zip(relayed, direct, strict=True)]
    return [
        *(f"{statistics.median(waits):.0f} ms" for waits in (direct, relayed)),
        ranged(*interval(added), "+.1f"),
    ]


def overhead(options):
    with tempfile.TemporaryDirectory() as folder:
        home, log = Path(folder, "home"), Path(folder, "gateway.log")
        with (
            vllm_server(home, "--max-model-len", "512") as url,
            Provenance.open(home) as provenance,
            gateway_command(provenance, log, "--base-url", url, BIMARK_HOME=str(home)) as gateway,
        ):
            llm = ChatBiMark(model="demo", base_url=url, provenance=provenance, top_k=0, **SAMPLING)
            rows = [
                [f"{USERS} users, whole replies", *_throughput(llm, gateway, stream=False)],
                [f"{USERS} users, streamed", *_throughput(llm, gateway, stream=True)],
            ]
            assert all(r.has_draws and r.completion_tokens == TOKENS for r in provenance.records())
            rows.append(["One user, first token, in ms", *_first_token(llm, gateway)])
            yield table(
                "overhead",
                ["Load", "Python client", "Gateway", "Paired: mean (95% interval)"],
                rows,
            )


PARTS = [overhead]
