"""An OpenTelemetry span for each record, named by the conventions for generative AI.

It holds numbers, the model and the record's id. It never holds text, a key, or who the user is.
"""

from __future__ import annotations

import sys
from typing import Any

from bimark_provenance.recording.protocol import ERROR, Draft, Outcome
from bimark_provenance.version import VERSION

_SETTINGS = {
    **{name: name for name in ("temperature", "top_k", "top_p", "max_tokens")},
    **{name: name for name in ("frequency_penalty", "presence_penalty")},
    "max_new_tokens": "max_tokens",
}


class RecordSpan:
    """One record's span. It does nothing in a process that has not set up OpenTelemetry."""

    def __init__(self, draft: Draft) -> None:
        # Setting it up imports it, so a process without tracing need not even install it.
        self._trace: Any = sys.modules.get("opentelemetry.trace")
        self._span: Any = None
        if self._trace is None:
            return
        attributes = {
            f"gen_ai.request.{_SETTINGS[name]}": value
            for name, value in draft.sampling.items()
            if name in _SETTINGS and type(value) in (int, float)
        }
        self._span = self._trace.get_tracer("bimark_provenance", VERSION).start_span(
            f"chat {draft.model_id}", kind=self._trace.SpanKind.CLIENT, attributes=attributes
        )
        self._set(
            {
                "gen_ai.operation.name": "chat",
                "gen_ai.provider.name": "bimark",
                "gen_ai.request.model": draft.model_id,
                "gen_ai.usage.input_tokens": draft.prompt_tokens,
            }
        )

    def started(self, record_id: str, watermarked: bool) -> None:
        """Note the committed record."""
        self._set({"bimark.record.id": record_id, "bimark.watermarked": watermarked})

    def end(self, outcome: Outcome | None, error: BaseException | None) -> None:
        """End the span, once. It notes only the type of an error, whose message can quote text."""
        if outcome is not None:
            self._set(
                {
                    "gen_ai.response.finish_reasons": [outcome.finish_reason],
                    "gen_ai.usage.output_tokens": outcome.completion_tokens,
                }
            )
        if self._span is None:
            return
        if isinstance(error, Exception) or (outcome and outcome.finish_reason == ERROR):
            self._set({"error.type": type(error).__name__ if error else "_OTHER"})
            self._span.set_status(self._trace.StatusCode.ERROR)
        span, self._span = self._span, None
        span.end()

    def _set(self, attributes: dict[str, Any]) -> None:
        if self._span is not None:
            self._span.set_attributes({k: v for k, v in attributes.items() if v is not None})
