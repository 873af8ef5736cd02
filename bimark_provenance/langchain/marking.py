"""What ``ChatBiMark`` and ``BiMarkLLM`` share: turn a call into a request, and run it."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

from langchain_core.exceptions import ContextOverflowError
from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import get_config_list

from bimark_provenance.backends.sampling import normalise
from bimark_provenance.errors import PromptTooLongError
from bimark_provenance.generation import background
from bimark_provenance.generation.batching import PlannedBatch
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Output, Request, Runner
from bimark_provenance.langchain.huggingface import PIPELINE_ONLY
from bimark_provenance.langchain.recorded import RecordedModel
from bimark_provenance.langchain.settings import GenerationSettings
from bimark_provenance.replies.template import Prompt

_Configs = RunnableConfig | list[RunnableConfig] | None

_SAMPLING_FIELDS = (
    "temperature",
    "top_k",
    "top_p",
    "min_p",
    "repetition_penalty",
    "do_sample",
    "seed",
    "max_tokens",
    "min_tokens",
)


class _BatchItem(NamedTuple):
    batch: PlannedBatch
    position: int
    input: Any
    config: RunnableConfig


#: The item of a batch that the current call serves, if any.
_batch_item = contextvars.ContextVar[_BatchItem | None]("bimark_batch_item", default=None)


class _ContextOverflowError(PromptTooLongError, ContextOverflowError):
    """Summarisation and trimming catch LangChain's error, and other callers catch ours."""


class MarkingModel(GenerationSettings, RecordedModel):
    """The base of the models that generate with a backend of ours, and so can mark."""

    def batch(
        self,
        inputs: list[Any],
        config: _Configs = None,
        *,
        return_exceptions: bool = False,
        **kwargs: Any,
    ) -> list[Any]:
        """Generate the inputs together. Each keeps its own config, user, watermark and record."""

        def invoke(item: _BatchItem) -> Any:
            _batch_item.set(item)
            try:
                return cast("Runnable[Any, Any]", self).invoke(item.input, item.config, **kwargs)
            except Exception as error:
                return error
            finally:
                item.batch.leave(item.position)

        results: list[Any] = []
        for batch, items in self._batches(inputs, config):
            with ThreadPoolExecutor(len(items)) as pool:
                try:
                    calls = [
                        pool.submit(contextvars.copy_context().run, invoke, item) for item in items
                    ]
                    # Another thread would lose the caller's torch settings, such as autocast, and
                    # start a second team of OpenMP threads, which slows generation on a CPU.
                    batch.run()
                finally:
                    batch.stop()
            results += _checked([call.result() for call in calls], return_exceptions)
        return results

    async def abatch(
        self,
        inputs: list[Any],
        config: _Configs = None,
        *,
        return_exceptions: bool = False,
        **kwargs: Any,
    ) -> list[Any]:
        """:meth:`batch` for asyncio."""

        async def invoke(item: _BatchItem) -> Any:
            _batch_item.set(item)
            try:
                return await cast("Runnable[Any, Any]", self).ainvoke(
                    item.input, item.config, **kwargs
                )
            finally:
                item.batch.leave(item.position)

        results: list[Any] = []
        for batch, items in self._batches(inputs, config):
            running = asyncio.wrap_future(background.in_background(batch.run))
            try:
                done = await asyncio.gather(*map(invoke, items), return_exceptions=True)
                await running
            finally:
                batch.stop()
            results += _checked(done, return_exceptions)
        return results

    def get_token_ids(self, text: str) -> list[int]:
        """The ids of a text's tokens, by the model's own tokenizer."""
        return list(self._backend.stored_tokenizer.encode(text).ids)

    @property
    def _identifying_params(self) -> dict[str, Any]:
        return {"model": self.model_id} | self._sampling

    @property
    def _sampling(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _SAMPLING_FIELDS}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def _runner(self) -> Runner:
        """A new one each time, because fields can be changed, or copied with changes."""
        return Runner(self._backend, self.on_greedy, _ContextOverflowError)

    def _request(
        self,
        caller: Caller,
        prompt: str | Prompt,
        stop: Sequence[str] | None,
        kwargs: Mapping[str, Any],
    ) -> Request:
        """The call's settings override the model's."""
        layers = (self.pipeline_kwargs, self._sampling, kwargs.get("pipeline_kwargs") or {}, kwargs)
        settings = {name: value for layer in layers for name, value in normalise(layer).items()}
        for name in (*PIPELINE_ONLY, "pipeline_kwargs", "stream", "stream_usage"):
            settings.pop(name, None)
        stops = self.stop if stop is None else stop
        return Request(
            caller=caller,
            prompt=prompt,
            timeout=settings.pop("timeout", self.timeout),
            settings=settings,
            stop=[stops] if isinstance(stops, str) else stops or (),
        )

    def _run(self, request: Request) -> Output:
        """Generate, together with the other items if the call is part of a batch."""
        runner, item = self._runner, _batch_item.get()
        # A callback may call this model again, or another one, from inside a batch.
        if item and item.batch.backend is self._backend and item.batch.take_turn(item.position):
            runner = replace(runner, backend=item.batch)
        return runner.one(request)

    async def _arun(self, request: Request) -> Output:
        return await background.in_thread(partial(self._run, request), [request])

    def _batches(
        self, inputs: list[Any], config: _Configs
    ) -> Iterator[tuple[PlannedBatch, list[_BatchItem]]]:
        pairs = list(zip(inputs, get_config_list(config, len(inputs)), strict=True))
        max_concurrency = pairs[0][1].get("max_concurrency") if pairs else None
        size = min(self.batch_size, max_concurrency or self.batch_size)
        for start in range(0, len(pairs), size):
            chunk = pairs[start : start + size]
            batch = PlannedBatch(self._backend, len(chunk))
            yield batch, [_BatchItem(batch, index, *pair) for index, pair in enumerate(chunk)]


def _checked(results: list[Any], return_exceptions: bool) -> list[Any]:
    for result in results:
        if isinstance(result, BaseException) and not return_exceptions:
            raise result
    return results
