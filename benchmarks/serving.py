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
SAMPLING = {
    "temperature": 0.8,
    "top_k": 50,
    "top_p": 0.95,
    "min_tokens": TOKENS,
    "max_tokens": TOKENS,
}


def throughput(options):
    prompts = [f"Chapter {number}. The harbour town had not seen" for number in range(USERS)]
    with tempfile.TemporaryDirectory() as folder, httpx.Client(timeout=600) as http:
        home = Path(folder, "home")
        with (
            vllm_server(home, "--max-model-len", "512", allow_unticketed=True) as url,
            Provenance.open(home) as provenance,
        ):
            llm = BiMarkLLM(model="demo", base_url=url, provenance=provenance, **SAMPLING)

            def ask(prompt):
                body = {"model": llm.model_id, "prompt": prompt, "stream": True, **SAMPLING}
                assert (
                    "[DONE]"
                    in http.post(f"{url}/v1/completions", json=body).raise_for_status().text
                )

            def plain():
                with ThreadPoolExecutor(USERS) as pool:
                    list(pool.map(ask, prompts))

            def marked():
                llm.batch(prompts, [{"metadata": {"user_id": f"user-{n}"}} for n in range(USERS)])

            orders = [(plain, marked)[:: 1 if n % 2 else -1] for n in range(PAIRS + 1)]
            rates = [{call: USERS * TOKENS / seconds(call) for call in order} for order in orders][
                1:
            ]
    rows = [
        [f"{pair[plain]:.0f}", f"{pair[marked]:.0f}", f"{pair[marked] / pair[plain]:.1%}"]
        for pair in rates
    ]
    table(["Plain HTTP, tokens/s", "Marked and recorded through LangChain", "Ratio"], rows)
    print(f"\nMedian ratio: {statistics.median(pair[marked] / pair[plain] for pair in rates):.1%}")


PARTS = [throughput]
