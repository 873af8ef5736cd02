"""One vLLM server, with and without the mark. Run it in the environment of `make test-vllm`."""

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import ranged, table
from benchmarks.harness.timing import in_pairs, interval, seconds
from bimark_provenance import BiMarkLLM, Provenance
from tests.vllm.server import vllm_server

USERS = sized(32, smoke=2)
TOKENS = sized(50, smoke=4)
WARM_UP = 6
# The settings, and how many pairs of runs they get. Those that are close to the target get most.
TRUNCATIONS = {
    "None": ({"top_k": 0, "top_p": 1.0}, 20),
    "Top-k 50": ({"top_k": 50, "top_p": 1.0}, 20),
    "Top-p 0.95": ({"top_k": 0, "top_p": 0.95}, 6),
    "Top-k 50, top-p 0.95": ({"top_k": 50, "top_p": 0.95}, 6),
}
# Letting the plain requests in would otherwise change the mode from that of an ordinary server.
SERVER = ("--max-model-len", "512", "--logprobs-mode", "processed_logits")
PROMPTS = [f"Chapter {number}. The harbour town had not seen" for number in range(USERS)]


def _compare(http, url, provenance, truncation, pairs):
    sampling, pairs = {"temperature": 0.8, **truncation}, sized(pairs, smoke=2)
    llm = BiMarkLLM(model="demo", base_url=url, provenance=provenance, **sampling)

    def ask(prompt, length):
        body = {"model": llm.model_id, "prompt": prompt, "stream": True, **sampling, **length}
        assert "[DONE]" in http.post(f"{url}/v1/completions", json=body).raise_for_status().text

    def plain(**length):
        with ThreadPoolExecutor(USERS) as pool:
            list(pool.map(partial(ask, length=length), PROMPTS))

    def marked(**length):
        users = [{"metadata": {"user_id": f"user-{n}"}} for n in range(USERS)]
        llm.batch(PROMPTS, users, **length)

    client_ms = {plain: [], marked: []}

    def rate(call, tokens=TOKENS):
        began = time.process_time()
        taken = seconds(partial(call, min_tokens=tokens, max_tokens=tokens))
        client_ms[call].append(1000 * (time.process_time() - began) / (USERS * tokens))
        return USERS * tokens / taken

    for warm_up in (plain, marked):
        rate(warm_up, WARM_UP)
    rates = list(in_pairs(rate, plain, marked, pairs))
    for record in provenance.records():
        assert record.watermarked
        assert record.has_odds
        assert record.completion_tokens in (WARM_UP, TOKENS)
    return [
        pairs,
        *(f"{statistics.median(side):.0f}" for side in zip(*rates, strict=True)),
        " and ".join(f"{statistics.median(side[1:]):.2f}" for side in client_ms.values()),
        ranged(*interval([ours / bare for bare, ours in rates]), ".1%"),
    ]


def throughput(options):
    with tempfile.TemporaryDirectory() as folder, httpx.Client(timeout=600) as http:
        home = Path(folder, "home")
        with (
            vllm_server(home, *SERVER, allow_unticketed=True) as url,
            Provenance.open(home) as provenance,
        ):
            columns = ["Pairs", "Plain, tokens/s", "Marked and recorded"]
            columns += ["The clients' CPU time, ms a token", "Ratio (95% interval)"]
            yield table(
                "throughput",
                ["Truncation", *columns],
                (
                    [name, *_compare(http, url, provenance, *value)]
                    for name, value in TRUNCATIONS.items()
                ),
            )


PARTS = [throughput]
