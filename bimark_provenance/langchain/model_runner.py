"""Turn a LangChain call into a request, and run it alone or as an item of a batch."""

from __future__ import annotations

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.exceptions import ContextOverflowError
from langchain_core.runnables import RunnableConfig
from langchain_core.runnables.config import get_config_list

from bimark_provenance.backends.sampling import normalise
from bimark_provenance.errors import PromptTooLongError
from bimark_provenance.generation import background
from bimark_provenance.generation.batching import BatchingBackend
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Output, Request, Runner
from bimark_provenance.langchain.huggingface import PIPELINE_ONLY
from bimark_provenance.langchain.settings import GenerationSettings

Configs = RunnableConfig | list[RunnableConfig] | None

#: The batch that the current call is an item of, and its index there.
_membership: contextvars.ContextVar[tuple[BatchingBackend, int] | None] = contextvars.ContextVar(
    "bimark_batch_membership", default=None
)
_SETTINGS = (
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


class _ContextOverflowError(PromptTooLongError, ContextOverflowError):
    """Summarisation and trimming catch LangChain's error, and other callers catch ours."""


class ModelRunner:
    """What ``ChatBiMark`` and ``BiMarkLLM`` generate with.

    A model's fields can be changed, or copied with changes, so each call makes a new one.
    """

    def __init__(self, model: GenerationSettings) -> None:
        self._model = model
        self.runner = Runner(model._backend, model.on_greedy, _ContextOverflowError)

    def identifying_params(self) -> dict[str, Any]:
        """The model's name and the sampling settings that it was given, for tracers."""
        given = {name: value for name, value in self._sampling().items() if value is not None}
        return {"model": self._model.model_id} | given

    def request(
        self, caller: Caller, stop: Sequence[str] | None, kwargs: Mapping[str, Any]
    ) -> Request:
        """A request that still lacks its prompt. The call's settings override the model's."""
        model = self._model
        layers = (
            model.pipeline_kwargs,
            self._sampling(),
            kwargs.get("pipeline_kwargs") or {},
            kwargs,
        )
        settings = {name: value for layer in layers for name, value in normalise(layer).items()}
        for name in (*PIPELINE_ONLY, "pipeline_kwargs", "stream", "stream_usage"):
            settings.pop(name, None)
        stops = model.stop if stop is None else stop
        return Request(
            caller=caller,
            prompt="",
            timeout=settings.pop("timeout", model.timeout),
            settings=settings,
            stop=[stops] if isinstance(stops, str) else stops or (),
        )

    def run(self, request: Request) -> Output:
        """Generate, together with the other items if the call is part of a batch."""
        runner = self.runner
        if membership := _membership.get():
            shared, index = membership
            # A callback may call this model again, or another one, from inside a batch.
            if shared.backend is runner.backend and shared.take_turn(index):
                runner = replace(runner, backend=shared)
        return runner.one(request)

    async def arun(self, request: Request) -> Output:
        """:meth:`run` for asyncio."""
        future = background.in_background(partial(self.run, request), [request])
        return await background.outcome(future, request)

    def batch(
        self,
        invoke: Callable[[Any, RunnableConfig], Any],
        inputs: list[Any],
        config: Configs,
        return_exceptions: bool,
    ) -> list[Any]:
        """Call ``invoke`` for each input in a thread of its own, and generate in this one."""

        def call(shared: BatchingBackend, index: int, item: Any, config: RunnableConfig) -> Any:
            _membership.set((shared, index))
            try:
                return invoke(item, config)
            except Exception as error:
                return error
            finally:
                shared.leave(index)

        results: list[Any] = []
        for shared, items in self._batches(inputs, config):
            with ThreadPoolExecutor(len(items)) as pool:
                try:
                    calls = [
                        pool.submit(contextvars.copy_context().run, partial(call, shared, *item))
                        for item in items
                    ]
                    # Another thread would lose the caller's torch settings, such as autocast, and
                    # start a second team of OpenMP threads, which slows generation on a CPU.
                    shared.run()
                finally:
                    shared.stop()
            results += _checked([call.result() for call in calls], return_exceptions)
        return results

    async def abatch(
        self,
        ainvoke: Callable[[Any, RunnableConfig], Awaitable[Any]],
        inputs: list[Any],
        config: Configs,
        return_exceptions: bool,
    ) -> list[Any]:
        """:meth:`batch` for asyncio."""

        async def call(
            shared: BatchingBackend, index: int, item: Any, config: RunnableConfig
        ) -> Any:
            _membership.set((shared, index))
            try:
                return await ainvoke(item, config)
            finally:
                shared.leave(index)

        results: list[Any] = []
        for shared, items in self._batches(inputs, config):
            running = asyncio.wrap_future(background.in_background(shared.run, ()))
            try:
                calls = (call(shared, *item) for item in items)
                done = await asyncio.gather(*calls, return_exceptions=True)
                await running
            finally:
                shared.stop()
            results += _checked(done, return_exceptions)
        return results

    def _batches(
        self, inputs: list[Any], config: Configs
    ) -> Iterator[tuple[BatchingBackend, list[tuple[int, Any, RunnableConfig]]]]:
        items = list(zip(inputs, get_config_list(config, len(inputs)), strict=True))
        most = items[0][1].get("max_concurrency") if items else None
        size = min(self._model.batch_size, most or self._model.batch_size)
        for start in range(0, len(items), size):
            some = [(index, *item) for index, item in enumerate(items[start : start + size])]
            yield BatchingBackend(self.runner.backend, len(some), planned=True), some

    def _sampling(self) -> dict[str, Any]:
        return {name: getattr(self._model, name) for name in _SETTINGS}


def _checked(results: list[Any], return_exceptions: bool) -> list[Any]:
    for result in results:
        if isinstance(result, BaseException) and not return_exceptions:
            raise result
    return results


def output_metadata(model_id: str | None, output: Output) -> dict[str, Any]:
    """What a reply says about itself."""
    return {
        "model_name": model_id,
        "finish_reason": output.finish_reason,
        "provenance": output.provenance,
    }
