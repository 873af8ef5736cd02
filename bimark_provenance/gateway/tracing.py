"""Send the records' spans to an OpenTelemetry collector, inside the traces of their callers."""

from __future__ import annotations

import asyncio
import os
import warnings

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")


def traced(app: ASGIApp) -> ASGIApp:
    """The application, with tracing if OpenTelemetry's own variables name a collector."""
    if not any(map(os.environ.get, _ENDPOINTS)):
        return app
    try:
        from opentelemetry import context, trace
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.resources import Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
    except ImportError:
        warnings.warn("No spans are sent. That takes this package's 'otel' extra.", stacklevel=2)
        return app
    name = os.environ.get("OTEL_SERVICE_NAME") or "bimark-gateway"
    provider = TracerProvider(resource=Resource.create({"service.name": name}))
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    trace.set_tracer_provider(provider)
    propagator = TraceContextTextMapPropagator()

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        async def flushing(message: Message) -> None:
            if message["type"] == "lifespan.shutdown.complete":  # No exit handler will run.
                await asyncio.to_thread(provider.shutdown)
            await send(message)

        if scope["type"] != "http":
            await app(scope, receive, flushing)
            return
        parent = {"traceparent": Headers(scope=scope).get("traceparent", "")}
        token = context.attach(propagator.extract(parent))
        try:
            await app(scope, receive, send)
        finally:
            context.detach(token)

    return call
