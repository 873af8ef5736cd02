"""``bimark eval``."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from bimark_provenance.cli import options, terminal
from bimark_provenance.errors import InputError

if TYPE_CHECKING:
    from bimark_provenance.reports.evaluation import Evaluation

_OUT = Path("bimark-eval")


def evaluate(
    model: options.Model = "demo",
    engine: options.Engine = "transformers",
    prompts: Annotated[
        Path | None, Option(help="One per line, or a .csv or .jsonl. By default, a built-in --set.")
    ] = None,
    prompt_set: Annotated[
        Literal["writing", "work"] | None,
        Option("--set", help="Essays and stories (the default), or what people ask at work."),
    ] = None,
    column: Annotated[str, Option(help="The column that holds the prompts.")] = "prompt",
    chat: Annotated[
        bool, Option("--chat/--raw", help="Use the chat template, or continue each prompt.")
    ] = True,
    temperature: options.Temperature = None,
    top_k: options.TopK = None,
    top_p: options.TopP = None,
    max_tokens: options.MaxTokens = 200,
    min_tokens: Annotated[int | None, Option(min=1, help="Force replies to be this long.")] = None,
    samples: Annotated[int, Option(min=2, help="Marked replies, and as many unmarked.")] = 50,
    batch_size: Annotated[int, Option(min=1, help="Progress is kept after each batch.")] = 25,
    human: Annotated[
        Path | None, Option(help="Human text, as for `bimark audit`. By default, Python's manual.")
    ] = None,
    records: Annotated[int, Option(min=1, max=10**7, help="The registry size to search.")] = 10**6,
    alpha: options.Alpha = 1e-6,
    profile: options.ProfileName = "coded",
    base_url: options.BaseUrl = None,
    out: Annotated[Path, Option(file_okay=False, help="Run again on it to resume.")] = _OUT,
) -> None:
    """Measure how long your model's replies must be to trace, and how often audits err."""
    from bimark_provenance.audit.options import check_alpha
    from bimark_provenance.backends.choose import choose_backend
    from bimark_provenance.evaluation import inputs
    from bimark_provenance.evaluation.measure import measure
    from bimark_provenance.evaluation.samples import Plan, collect
    from bimark_provenance.provenance import Provenance

    with options.requires_extra("eval"):
        from bimark_provenance.evaluation.plots import plot_evaluation

    check_alpha(alpha)
    if prompts and prompt_set:
        raise InputError("Give --prompts or --set, but not both.")
    built_in = inputs.PROMPT_SETS[prompt_set or "writing"]
    asked = inputs.read_prompts(prompts, column) if prompts else built_in
    human_texts = inputs.read_texts(human, "text") if human else inputs.python_manual()
    api_key = os.environ.get("VLLM_API_KEY")
    backend = choose_backend(model, engine=engine, base_url=base_url, api_key=api_key)
    settings = {"temperature": temperature, "top_k": top_k, "top_p": top_p}
    settings |= {"max_tokens": max_tokens, "min_tokens": min_tokens}
    plan = Plan(
        model_id=backend.model_id,
        profile=profile,
        prompts=asked,
        chat=chat,
        settings=settings,
        engine=engine,
    )
    # A server only takes tickets under the real keys. The records stay out of the real registry.
    out.mkdir(parents=True, exist_ok=True)
    provenance = Provenance.open(
        None if base_url else out / "home",
        database_url=f"sqlite:///{out.absolute() / 'registry.db'}",
        tenant="evaluation",
        profile=profile,
    )
    with terminal.progress() as bars:
        task = bars.add_task("Generating", total=2 * samples)

        def advance(count: int) -> None:
            bars.advance(task, count)
            if count and bars.disable:  # A log cannot show a bar.
                terminal.say(
                    f"Have {bars.tasks[0].completed} of {2 * samples} replies.", stderr=True
                )

        gather = partial(collect, plan, backend, provenance, out, samples, batch_size, advance)
        marked, unmarked = gather(marked=True), gather(marked=False)
        result = measure(
            plan,
            provenance,
            backend.stored_tokenizer,
            marked,
            unmarked,
            human_texts,
            alpha=alpha,
            records=records,
            track=lambda items, description: bars.track(items, description=description),
        )
    with terminal.output(out / "evaluation.json") as file:
        file.write(result.model_dump_json(indent=2).encode() + b"\n")
    plot_evaluation(result, out)
    _show(result)
    terminal.say(f"\nWrote plots and {out / 'evaluation.json'}, for `bimark report --evaluation`.")


def _show(result: Evaluation) -> None:
    longest = result.robustness_tokens
    if result.tokens_needed is None:
        answer = f"Even at {longest} tokens, fewer than 95% of replies were traced"
    else:
        answer = f"From {result.tokens_needed} tokens, at least 95% of replies were traced"
    setting = f"bound {result.alpha:g} among {result.records:,} records"
    as_written = result.whole_replies["as written"].rate
    terminal.say(f"{as_written:.0%} of replies were attributed as written ({setting}).\n", "bold")
    whole = [(f"Attributed, {case}", rate) for case, rate in result.whole_replies.items()]
    strangers = ("Other replies to the same prompts, attributed", result.strangers)
    terminal.print_table(("Whole replies", "Share (95% interval)"), [*whole, strangers])
    terminal.say(f"\n{answer} by the watermark alone.\n", "bold")
    rows = [(f"Traced at {tokens} tokens", rate) for tokens, rate in result.attribution.items()]
    rows += [
        (f"Traced at {longest} tokens, {edit}", rate) for edit, rate in result.robustness.items()
    ]
    rows += [
        ("Traced to a wrong record", result.wrong_record),
        ("Human text taken as marked", result.false_matches),
    ]
    terminal.print_table(("The watermark alone", "Share (95% interval)"), rows)
    terminal.say()
    quality = [(name, sides.marked, sides.unmarked) for name, sides in result.quality.items()]
    terminal.print_table(("Quality", "Marked", "Unmarked"), quality)
