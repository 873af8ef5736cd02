"""``BiMarkLLM``, the text model that marks its outputs."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing, closing
from dataclasses import replace
from functools import partial
from typing import Any, cast

from langchain_core.callbacks import AsyncCallbackManagerForLLMRun, CallbackManagerForLLMRun
from langchain_core.callbacks.manager import BaseRunManager
from langchain_core.language_models import BaseLLM
from langchain_core.outputs import Generation, GenerationChunk, LLMResult
from langchain_core.runnables import RunnableConfig

from bimark_provenance.errors import BiMarkError
from bimark_provenance.generation import background
from bimark_provenance.generation.runner import Output, Request
from bimark_provenance.langchain.callers import caller_of, with_identity
from bimark_provenance.langchain.marking import MarkingModel
from bimark_provenance.langchain.messages import output_metadata
from bimark_provenance.replies.parts import Part

_RUN_MANAGERS_KEY = "bimark_run_managers"


class BiMarkLLM(MarkingModel, BaseLLM):
    """A text model, causal or encoder-decoder, whose every output is watermarked and recorded.

    It continues a prompt without a chat template. Its fields are those of ``GenerationSettings``
    and ``RecordingSettings``.

    Invoke, stream and batch return only the new text:
        >>> llm = BiMarkLLM(model="demo", max_tokens=100)
        >>> llm.invoke("The tide came in", config={"metadata": {"user_id": "alice"}})

    ``generate`` and callbacks also see the record:
        >>> result = llm.generate(["The tide came in"], metadata={"user_id": "alice"})
        >>> result.generations[0][0].generation_info["provenance"]["record_id"]
    """

    @property
    def _llm_type(self) -> str:
        return "bimark"

    def stream(
        self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
    ) -> Iterator[str]:
        """Stream an output. Its record is committed before the first chunk."""
        yield from super().stream(input, with_identity(self, config), **kwargs)

    async def astream(
        self, input: Any, config: RunnableConfig | None = None, **kwargs: Any
    ) -> AsyncIterator[str]:
        """:meth:`stream` for asyncio."""
        pieces = cast(Any, super().astream(input, with_identity(self, config), **kwargs))
        async with aclosing(pieces):
            async for piece in pieces:
                yield piece

    # LangChain gives _generate the first prompt's run manager for all of them. These two pass the
    # whole list along, after tracers have seen the call's arguments.
    def _generate_helper(
        self, prompts: Any, stop: Any, run_managers: Any, **kwargs: Any
    ) -> LLMResult:
        kwargs[_RUN_MANAGERS_KEY] = run_managers
        return super()._generate_helper(prompts, stop, run_managers, **kwargs)

    async def _agenerate_helper(
        self, prompts: Any, stop: Any, run_managers: Any, **kwargs: Any
    ) -> LLMResult:
        kwargs[_RUN_MANAGERS_KEY] = run_managers
        return await super()._agenerate_helper(prompts, stop, run_managers, **kwargs)

    def _generate(
        self,
        prompts: list[str],
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> LLMResult:
        requests = self._requests(prompts, stop, run_manager, kwargs)
        if len(requests) != 1:
            return self._result(self._run_all(requests))
        if not self.streaming or run_manager is None:
            return self._result([self._run(requests[0])])
        request = replace(
            requests[0], on_part=lambda part: run_manager.on_llm_new_token(self._chunk(part).text)
        )
        return self._result([self._runner.one(request)])

    async def _agenerate(
        self,
        prompts: list[str],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> LLMResult:
        requests = self._requests(prompts, stop, run_manager, kwargs)
        if len(requests) == 1 and self.streaming:
            pieces = [piece async for piece in self._apieces(requests[0], run_manager)]
            return self._result([piece for piece in pieces if isinstance(piece, Output)])
        if len(requests) == 1:
            return self._result([await self._arun(requests[0])])
        return self._result(await background.in_thread(partial(self._run_all, requests), requests))

    def _stream(
        self,
        prompt: str,
        stop: list[str] | None = None,
        run_manager: CallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> Iterator[GenerationChunk]:
        [request] = self._requests([prompt], stop, run_manager, kwargs)
        with closing(background.stream(self._runner, request)) as pieces:
            for chunk in map(self._chunk, pieces):
                if run_manager is not None:
                    run_manager.on_llm_new_token(chunk.text, chunk=chunk)
                yield chunk

    async def _astream(
        self,
        prompt: str,
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> AsyncIterator[GenerationChunk]:
        [request] = self._requests([prompt], stop, run_manager, kwargs)
        async for piece in self._apieces(request, run_manager):
            yield self._chunk(piece)

    async def _apieces(
        self, request: Request, manager: AsyncCallbackManagerForLLMRun | None
    ) -> AsyncIterator[Part | Output]:
        async with aclosing(background.astream(self._runner, request)) as pieces:
            async for piece in pieces:
                if manager is not None:
                    chunk = self._chunk(piece)
                    await manager.on_llm_new_token(chunk.text, chunk=chunk)
                yield piece

    def _requests(
        self,
        prompts: list[str],
        stop: list[str] | None,
        first_manager: BaseRunManager | None,
        kwargs: dict[str, Any],
    ) -> list[Request]:
        managers = kwargs.pop(_RUN_MANAGERS_KEY, [first_manager])
        if len(managers) != len(prompts):
            raise BiMarkError("This langchain-core does not say whose each prompt is. Use batch().")
        return [
            self._request(caller_of(self, manager), prompt, stop, kwargs)
            for prompt, manager in zip(prompts, managers, strict=True)
        ]

    def _run_all(self, requests: Sequence[Request]) -> list[Output]:
        outputs = []
        for start in range(0, len(requests), self.batch_size):
            for result in self._runner.batch(requests[start : start + self.batch_size]):
                if isinstance(result, Exception):
                    raise result
                outputs.append(result)
        return outputs

    def _result(self, outputs: Sequence[Output]) -> LLMResult:
        return LLMResult(
            generations=[
                [Generation(text=output.text, generation_info=self._info(output))]
                for output in outputs
            ],
            llm_output={"model_name": self.model_id, "token_usage": _usage(outputs)},
        )

    def _chunk(self, piece: Part | Output) -> GenerationChunk:
        if isinstance(piece, Output):
            return GenerationChunk(text="", generation_info=self._info(piece))
        assert isinstance(piece, str)  # Without a chat template, all of an output is its text.
        return GenerationChunk(text=piece)

    def _info(self, output: Output) -> dict[str, Any]:
        return output_metadata(self.model_id, output) | {"token_usage": _usage([output])}


def _usage(outputs: Sequence[Output]) -> dict[str, int]:
    prompt = sum(output.prompt_tokens for output in outputs)
    completion = sum(output.completion_tokens for output in outputs)
    return {
        "prompt_tokens": prompt,
        "completion_tokens": completion,
        "total_tokens": prompt + completion,
    }
