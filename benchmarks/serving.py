"""One vLLM server, with and without the mark. Run it in the environment of `make test-vllm`."""

import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.output import seconds, table
from bimark_provenance import BiMarkLLM, Provenance
from tests.vllm.server import vllm_server

USERS = 32
TOKENS = 100
PAIRS = 4
LENGTH = {"temperature": 0.8, "min_tokens": TOKENS, "max_tokens": TOKENS}
TRUNCATIONS = {
    "Top-k 50, top-p 0.95": {"top_k": 50, "top_p": 0.95},
    "Top-k 50": {"top_k": 50, "top_p": 1.0},
    "None": {"top_k": 0, "top_p": 1.0},
}
PROMPTS = [f"Chapter {number}. The harbour town had not seen" for number in range(USERS)]


def _compare(http, url, provenance, sampling):
    llm = BiMarkLLM(model="demo", base_url=url, provenance=provenance, **sampling)

    def ask(prompt):
        body = {"model": llm.model_id, "prompt": prompt, "stream": True, **sampling}
        assert "[DONE]" in http.post(f"{url}/v1/completions", json=body).raise_for_status().text

    def plain():
        with ThreadPoolExecutor(USERS) as pool:
            list(pool.map(ask, PROMPTS))

    def marked():
        llm.batch(PROMPTS, [{"metadata": {"user_id": f"user-{n}"}} for n in range(USERS)])

    orders = [(plain, marked)[:: 1 if n % 2 else -1] for n in range(PAIRS + 1)]
    _, *rates = ({call: USERS * TOKENS / seconds(call) for call in order} for order in orders)
    assert all(r.watermarked and r.completion_tokens == TOKENS for r in provenance.records())
    ratios = [pair[marked] / pair[plain] for pair in rates]
    return [
        *(f"{statistics.median(pair[call] for pair in rates):.0f}" for call in (plain, marked)),
        f"{statistics.median(ratios):.0%} ({min(ratios):.0%} to {max(ratios):.0%})",
    ]


def throughput(options):
    with tempfile.TemporaryDirectory() as folder, httpx.Client(timeout=600) as http:
        home = Path(folder, "home")
        with (
            vllm_server(home, "--max-model-len", "512", allow_unticketed=True) as url,
            Provenance.open(home) as provenance,
        ):
            table(
                ["Truncation", "Plain, tokens/s", "Marked and recorded", "Ratio: median (range)"],
                (
                    [name, *_compare(http, url, provenance, LENGTH | truncation)]
                    for name, truncation in TRUNCATIONS.items()
                ),
            )


PARTS = [throughput]
