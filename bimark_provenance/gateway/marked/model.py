"""A model that marks: one in this process, or our vLLM server."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

from bimark_provenance.base.json_objects import Json
from bimark_provenance.gateway.errors import invalid, unsupported
from bimark_provenance.gateway.marked.buffer import ReplyBuffer
from bimark_provenance.gateway.marked.call_rules import check_call, strict_validators
from bimark_provenance.gateway.metrics import Status
from bimark_provenance.gateway.protocol.task import FinishedReply, GenerationTask, Usage
from bimark_provenance.generation.background import in_background
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Output, Request, Runner
from bimark_provenance.replies.options import ReplyOptions
from bimark_provenance.replies.parts import BrokenCall, Call, Part
from bimark_provenance.replies.rendering import Turn
from bimark_provenance.replies.template import ChatTemplate, Prompt

# As at OpenAI, a model samples from all of its tokens unless it is told otherwise.
_OPENAI_DEFAULTS = {"do_sample": True, "top_k": 0}
_EFFORT, _THINKING = "reasoning_effort", "enable_thinking"
_NO_TOOLS_MESSAGE = (
    "This model's chat template has no tool support. Send no tools, or have the gateway started "
    "with --chat-template. In Open WebUI, untick the model's 'Builtin Tools'."
)


class MarkedModel:
    """Turns a task into prompts and runs them, in a thread in which their records start and finish.

    Args:
        runner: Its backend must be safe to call from many threads.
        defaults: Sampling settings for requests that give none, with ``max_tokens``.
        timeout: Seconds after which a reply fails.
        chat_template: A template to use instead of the tokenizer's.
        probe: Raises if the backend's server is down.
    """

    def __init__(
        self,
        runner: Runner,
        defaults: Mapping[str, Any],
        timeout: float,
        chat_template: str | None = None,
        probe: Callable[[], None] | None = None,
    ) -> None:
        self._runner, self._defaults = runner, {**_OPENAI_DEFAULTS, **defaults}
        self._timeout, self._chat_template, self._probe = timeout, chat_template, probe
        #: Whether its chat template has tool support. It is known once the model is loaded.
        self.takes_tools = True

    @property
    def model_id(self) -> str:
        """The name that records carry."""
        return self._runner.backend.model_id

    @property
    def is_remote(self) -> bool:
        """Whether it runs on a server, which may be down for a while."""
        return self._probe is not None

    def load(self) -> None:
        """Do now all that the first request would otherwise wait for."""
        backend = self._runner.backend
        backend.resolve(self._defaults)
        backend.stored_tokenizer.encode("Ready.")
        if self._chat_template or backend.tokenizer.chat_template:
            self.takes_tools = self._template({}).dialect.has_tools

    async def check(self) -> None:
        """Raise unless it could take a request now."""
        if self._probe is not None:
            await asyncio.to_thread(self._probe)

    async def generate(
        self, task: GenerationTask, caller: Caller, buffer: ReplyBuffer
    ) -> Sequence[FinishedReply | Exception]:
        """Write the task's replies. It returns only when it has tried to finish every record."""
        base = Request(caller=caller, prompt="", cancelled=buffer.cancelled)
        work = partial(self._generate, task, base, buffer)
        return await asyncio.wrap_future(in_background(work, [base]))

    async def close(self) -> None:
        """Do nothing: the backend's connections are closed when the process ends."""

    def _generate(
        self, task: GenerationTask, base: Request, buffer: ReplyBuffer
    ) -> list[FinishedReply | Exception]:
        prompts: Sequence[str | Prompt] = task.prompts or [self._prompt(task)]
        settings, options = self._settings(task), task.output_options
        strict = strict_validators(options.get("tools", ()))
        calls: list[list[Call | BrokenCall]] = [[] for _ in range(task.reply_count)]

        def on_part(index: int, part: Part) -> None:
            if isinstance(part, Call | BrokenCall):
                if calls[index] and not options.get("parallel_tool_calls", True):
                    return
                calls[index].append(part := check_call(part, strict))
            buffer.emit(index, part)

        requests = [
            replace(
                base,
                prompt=prompts[index // task.n],
                settings=settings,
                stop=task.stop,
                timeout=self._timeout,
                on_start=partial(buffer.add_record, index),
                on_part=partial(on_part, index),
                buffered=not task.stream,
            )
            for index in range(task.reply_count)
        ]
        results = zip(self._runner.batch(requests), calls, strict=True)
        return [
            _finished_reply(result, checked_calls) if isinstance(result, Output) else result
            for result, checked_calls in results
        ]

    def _settings(self, task: GenerationTask) -> Json:
        settings = {**self._defaults, **task.sampling}
        settings["max_tokens"] = task.max_tokens or settings["max_tokens"]
        if settings.get("min_tokens", 0) > settings["max_tokens"]:
            raise invalid("min_tokens", "'min_tokens' is more than the reply may have.")
        if settings.get("min_tokens") and task.stop:
            raise unsupported("min_tokens", "A stop string would end the reply before it.")
        if settings.pop("seed", None) is not None and settings.get("temperature") != 0:
            raise unsupported("seed", "Each reply has a watermark of its own, so none repeats.")
        if bias := settings.get("logit_bias"):
            size = len(self._runner.backend.tokenizer)
            settings["logit_bias"] = {int(token): value for token, value in bias.items()}
            if max(settings["logit_bias"]) >= size:
                raise invalid("logit_bias", f"The token ids in 'logit_bias' must be below {size}.")
        return settings

    def _prompt(self, task: GenerationTask) -> Prompt:
        options, plain = task.output_options, self._template({})
        variables = dict(options.get("chat_template_kwargs", {}))
        if unused := [name for name in variables if not plain.uses(name)]:
            why = "This model's chat template does not use it."
            raise unsupported(f"chat_template_kwargs.{unused[0]:.100}", why)
        if (effort := options.get(_EFFORT)) is not None:
            variables = _effort_variables(effort, plain) | variables
        template = self._template(variables) if variables else plain
        offers_tools = "tools" in options and options.get("tool_choice") != "none"
        if offers_tools and not template.dialect.has_tools:
            raise unsupported("tools", _NO_TOOLS_MESSAGE)
        names = ("tools", "tool_choice", "parallel_tool_calls", "response_format")
        reply_options = ReplyOptions.of(*(options.get(name) for name in names))
        named = options.get("response_format", {}).get("json_schema", {})
        if reply_options.answer is not None and "description" in named:
            described = [named["description"], reply_options.answer.get("description")]
            purpose = " ".join(dict.fromkeys(item for item in described if isinstance(item, str)))
            answer = {**reply_options.answer, "description": purpose}
            reply_options = replace(reply_options, answer=answer)
        prompt = template.prompt(_template_turns(task.messages or ()), reply_options)
        if prompt.unenforced and named.get("strict"):
            why = f"It is strict, and part of it cannot be enforced: {prompt.unenforced[0]:.200}"
            raise unsupported("response_format", why)
        return prompt

    def _template(self, variables: Mapping[str, Any]) -> ChatTemplate:
        tokenizer = self._runner.backend.tokenizer
        return ChatTemplate(tokenizer, self._chat_template, variables)


def _effort_variables(effort: str, template: ChatTemplate) -> Json:
    """The template's variables for a ``reasoning_effort``."""
    off = effort == "none"
    variables: Json = {_THINKING: not off} if template.uses(_THINKING) else {}
    if template.uses(_EFFORT) and not off:
        variables[_EFFORT] = effort
    if not variables and (not off or template.dialect.can_reason):
        raise unsupported(_EFFORT, "This model's chat template has no setting for it.")
    return variables


def _template_turns(messages: Sequence[Json]) -> list[Turn]:
    """The system messages at the start are joined, because many templates take only one."""
    system = [
        turn["content"] for turn in takewhile(lambda turn: turn["role"] == "system", messages)
    ]
    turns: list[Turn] = [{"role": "system", "content": "\n\n".join(system)}] if system else []
    for message in messages[len(system) :]:
        turns.append(dict(message))
        if calls := message.get("tool_calls"):
            turns[-1]["tool_calls"] = [
                call | {"function": _with_parsed_arguments(call["function"])} for call in calls
            ]
    return turns


def _with_parsed_arguments(function: Json) -> Json:
    """An agent answers a malformed call with an error, so that call has to render too."""
    try:
        arguments = json.loads(function["arguments"])
    except (ValueError, RecursionError):
        arguments = None
    return function | {"arguments": arguments if isinstance(arguments, dict) else {}}


def _finished_reply(output: Output, calls: Sequence[Call | BrokenCall]) -> FinishedReply:
    """The reply, with ``calls`` as they were checked in place of those that the model wrote."""
    output = replace(output, reply=replace(output.reply, calls=tuple(calls)))
    usage = Usage(output.prompt_tokens, output.completion_tokens, output.reasoning_tokens)
    provenance = output.provenance | {"status": _status(output.provenance)}
    return FinishedReply(output.reply, output.client_finish_reason, usage, provenance)


def _status(summary: Json) -> Status:
    if not summary["watermarked"]:
        return "unmarked"
    return "faint" if summary["attributable"] is False else "marked"
