"""Mark and record a ``model.generate()`` call of your own, without LangChain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from bimark_provenance.backends.loading.tokenizing import stored_tokenizer
from bimark_provenance.backends.sampling import chosen_settings, resolve_sampling
from bimark_provenance.errors import BackendError, InputError
from bimark_provenance.generation.caller import Caller, GreedyPolicy, apply_greedy_policy
from bimark_provenance.provenance import Provenance


@dataclass(frozen=True)
class MarkedOutput:
    """The result of ``marked_generate``. Each list has one item for each row.

    Attributes:
        output: What ``model.generate()`` returned.
        texts: The new text, without the prompt.
        record_ids: The id of the row's record.
        provenance: What a LangChain reply carries under ``response_metadata["provenance"]``.
    """

    output: Any
    texts: list[str]
    record_ids: list[str]
    provenance: list[dict[str, Any]] = field(default_factory=list)


def marked_generate(
    model: Any,
    tokenizer: Any,
    input_ids: Any,
    *,
    user_id: str | Sequence[str | None] | None,
    provenance: Provenance | None = None,
    model_id: str | None = None,
    tags: Mapping[str, Any] | None = None,
    conversation_id: str | None = None,
    on_greedy: GreedyPolicy = "warn",
    **kwargs: Any,
) -> MarkedOutput:
    """Call ``model.generate(input_ids, **kwargs)`` with a watermark and a record for each row.

    It samples unless told otherwise. The records are committed before generation starts. However
    the call ends, they hold all the text that a ``streamer`` was given.

    Args:
        model: A transformers model.
        tokenizer: Its tokenizer.
        input_ids: The prompts, as a tensor of token ids with the shape ``[rows, tokens]``.
        user_id: One user for all rows, or one for each. None is anonymous.
        provenance: Where records are kept. By default, ``Provenance.open()``.
        model_id: The name that records carry. By default, the model's own.
        tags: Stored with each record.
        conversation_id: Ties each user's replies together, so that their evidence adds up.
        on_greedy: ``"warn"`` records greedy output as unmarked, and ``"refuse"`` raises an error.
        **kwargs: Passed to ``generate``.
    """
    from bimark_provenance.backends.transformers.collector import TokenCollector
    from bimark_provenance.backends.transformers.decoding import end_tokens, watermark_for

    _require_token_ids(input_ids)
    users = [user_id] * len(input_ids) if user_id is None or isinstance(user_id, str) else user_id
    if len(users) != len(input_ids):
        raise InputError(f"There are {len(input_ids)} prompts but {len(users)} users.")
    given = chosen_settings(kwargs.pop("generation_config", None))
    settings = resolve_sampling(model.generation_config.to_dict(), given | kwargs)
    apply_greedy_policy(settings, on_greedy)

    stored, provenance = stored_tokenizer(tokenizer), provenance or Provenance.open()
    name = model_id or model.name_or_path or type(model).__name__
    mask = kwargs.get("attention_mask")
    with ExitStack() as open_records:
        recordings = []
        for row, user in enumerate(users):
            prompt = (input_ids[row] if mask is None else input_ids[row][mask[row].bool()]).tolist()
            caller = Caller(
                provenance=provenance,
                user_id=user,
                conversation_id=conversation_id,
                tags=tags or {},
            )
            recording = caller.start(name, stored.decode(prompt), settings, stored, len(prompt))
            recordings.append(open_records.enter_context(recording))
        marks = [recording.mark for recording in recordings if recording.mark]
        watermark = watermark_for(marks, tokenizer, settings.pop("seed", None))
        processor = watermark.processor
        ends = end_tokens(settings.get("eos_token_id", model.generation_config.eos_token_id))
        rows = TokenCollector(recordings, processor, stored, ends, settings.get("streamer"))
        if settings.get("streamer") is not None:
            settings["streamer"] = rows
        if criteria := settings.get("stopping_criteria"):
            settings["stopping_criteria"] = [rows, *criteria]
        if settings.get("output_scores", model.generation_config.output_scores):
            processor.scores = []
        if settings.get("stop_strings"):
            settings["tokenizer"] = tokenizer
        output = model.generate(input_ids, **settings, watermarking_config=watermark)
        if not processor.steps:
            raise BackendError("This model's generate() ignores watermarking_config.")
        rows.ids = getattr(output, "sequences", output)[:, processor.prompt_length :].tolist()
        for recording in recordings:
            recording.end()

    if processor.scores and getattr(output, "scores", None):
        # transformers saw only the token that was drawn. On MPS it runs a step more, and drops it.
        output.scores = tuple(processor.scores[: len(output.scores)])
    texts = [rows.outcome(row).text for row in range(len(recordings))]
    summaries = [recording.summary() for recording in recordings]
    return MarkedOutput(output, texts, [summary["record_id"] for summary in summaries], summaries)


def _require_token_ids(input_ids: Any) -> None:
    import torch

    if not torch.is_tensor(input_ids) or input_ids.ndim != 2 or input_ids.is_floating_point():
        raise InputError(
            "input_ids must be a tensor of token ids, with one row for each prompt. A model whose "
            "only input is audio or an image, such as Whisper, is not supported."
        )
