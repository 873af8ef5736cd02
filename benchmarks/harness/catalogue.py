"""Every benchmark, in the order in which ``all`` runs them."""

from dataclasses import dataclass

from bimark_provenance.backends.loading.sources import DEMO, DEMO_ID


@dataclass(frozen=True)
class Benchmark:
    """A module with ``PARTS``, each of which takes the options and yields tables.

    Attributes:
        folder: Where the module is. The module has the benchmark's name.
        measures: What it reports.
        inputs: The options that name the data that it reads.
        model: The model that its published figures are for. A measure of evidence uses the makers'
            own weights. A measure of time uses the demo model as the product finds it.
        needs_vllm: Whether it runs in the environment of ``make test-vllm``.
    """

    folder: str
    measures: str
    inputs: tuple[str, ...] = ()
    model: str | None = None
    needs_vllm: bool = False


_ARTICLES = ("articles",)
BENCHMARKS = {
    "work": Benchmark(
        "attribution",
        "Ordinary replies: attribution, strangers and audit times",
        _ARTICLES,
        DEMO_ID,
    ),
    "rewrites": Benchmark(
        "attribution",
        "A 1.7B assistant's replies after rewrites, and its conversations",
        ("assist",),
    ),
    "retrieval": Benchmark(
        "attribution", "Finding a rewrite's record in a crowd, and audit times", ("assist",)
    ),
    "odds": Benchmark(
        "false_matches", "False matches by odds against the bound, and their cost", model=DEMO
    ),
    "hosted": Benchmark(
        "attribution", "Ollama's replies beside our engine's, and what logprobs cost", ("writer",)
    ),
    "lengths": Benchmark(
        "attribution", "How long a reply must be, at each temperature", model=DEMO_ID
    ),
    "tracing": Benchmark(
        "attribution", "The watermark by length, after edits and in documents", _ARTICLES, DEMO_ID
    ),
    "schemes": Benchmark(
        "paper", "The unbiased schemes side by side, on the work prompts", model=DEMO_ID
    ),
    "gemma": Benchmark(
        "attribution", "The work prompts and news on Gemma 3 270M", ("articles", "gemma")
    ),
    "paper": Benchmark(
        "paper", "The paper's experiments, with its baselines", ("articles", "wordnet"), DEMO_ID
    ),
    "quality": Benchmark("quality", "Marked text beside unmarked", _ARTICLES, DEMO_ID),
    "downstream": Benchmark(
        "quality",
        "Summaries and translations under each scheme",
        ("articles", "translations"),
        DEMO_ID,
    ),
    "draws": Benchmark(
        "false_matches", "False matches by draws against the bound", _ARTICLES, DEMO_ID
    ),
    "calibration": Benchmark(
        "false_matches", "False matches by the watermark against the bound", _ARTICLES, DEMO_ID
    ),
    "tuning": Benchmark(
        "attribution", "The default profile beside its neighbours", _ARTICLES, DEMO_ID
    ),
    "reading": Benchmark("speed", "Reading files, and attribution from screenshots", model=DEMO_ID),
    "structured": Benchmark(
        "attribution", "Whether structured output is valid and attributable", model=DEMO_ID
    ),
    "registry": Benchmark("scale", "Audits and reports among ten million records"),
    "million": Benchmark("scale", "Recording and verification among a million verifiable records"),
    "importing": Benchmark("scale", "The time and memory of importing a year's log"),
    "writers": Benchmark("scale", "Records a second on PostgreSQL, beside plain inserts"),
    "rotations": Benchmark("scale", "An audit's cost after 50 key rotations"),
    "speed": Benchmark("speed", "A marking step beside its peers, and the whole call", model=DEMO),
    "engines": Benchmark("speed", "llama.cpp beside transformers and plain llama.cpp", model=DEMO),
    "relay": Benchmark("speed", "The gateway beside a LiteLLM proxy, and with 500 open streams"),
    "serving": Benchmark(
        "speed", "vLLM's throughput with and without the mark", (), DEMO, needs_vllm=True
    ),
    "gateway": Benchmark(
        "speed", "The gateway beside the Python client", (), DEMO, needs_vllm=True
    ),
}
