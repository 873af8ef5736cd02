import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from opentelemetry import trace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from bimark_provenance import ChatBiMark, RegistryError
from tests.support.gateways import gateway_command
from tests.support.upstream import ScriptedServer, whole


@pytest.fixture
def spans(monkeypatch):
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    return exporter.get_finished_spans


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_a_reply_is_a_span_in_its_callers_trace(spans, tiny, provenance, streamed):
    llm = ChatBiMark(**tiny, temperature=0.9, max_tokens=20, user_id="alice")
    config = {"metadata": {"conversation_id": "private"}}
    with trace.get_tracer("app").start_as_current_span("request") as parent:
        list(llm.stream("Hi", config)) if streamed else llm.invoke("Hi", config)
    span, [record] = spans()[0], provenance.records()
    assert (span.name, span.parent.span_id) == ("chat tiny", parent.context.span_id)
    assert {name: it for name, it in span.attributes.items() if "top_" not in name} == {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "bimark",
        "gen_ai.request.model": "tiny",
        "gen_ai.request.temperature": 0.9,
        "gen_ai.request.max_tokens": 20,
        "gen_ai.usage.input_tokens": record.prompt_tokens,
        "gen_ai.usage.output_tokens": 20,
        "gen_ai.response.finish_reasons": ("length",),
        "bimark.record.id": record.id,
        "bimark.watermarked": True,
    }


def test_a_failure_shows_by_its_type_alone(spans, provenance, break_on):
    details = {"model_id": "m", "user_id": "alice", "prompt": "A secret."}
    with pytest.raises(KeyError), provenance.start(**details):
        raise KeyError("A secret.")
    break_on("INSERT ON bimark_records")
    with pytest.raises(RegistryError):
        provenance.start(**details)
    assert [span.attributes["error.type"] for span in spans()] == ["KeyError", "ConflictError"]
    assert not any(span.status.is_ok for span in spans())
    assert not any(word in span.to_json() for span in spans() for word in ("secret", "alice"))


@pytest.mark.slow
def test_the_gateway_sends_its_spans_to_a_collector_before_it_ends(provenance, tmp_path):
    received, trace_id = [], "4bf92f3577b34da6a3ce929d0e0e4736"

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(self.rfile.read(int(self.headers["content-length"])))
            self.send_response(200)
            self.end_headers()

    provenance.initialize()
    with HTTPServer(("127.0.0.1", 0), Collector) as collector, ScriptedServer() as upstream:
        threading.Thread(target=collector.handle_request, daemon=True).start()
        endpoint = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}"}
        upstream.answers.append(whole("A secret."))
        log = tmp_path / "log"
        with gateway_command(provenance, log, "--upstream", upstream.url, **endpoint) as served:
            served.post(user="alice", headers={"traceparent": f"00-{trace_id}-00f067aa0ba902b7-01"})
    [resource] = ExportTraceServiceRequest.FromString(received[0]).resource_spans
    assert resource.scope_spans[0].spans[0].trace_id.hex() == trace_id
    assert provenance.records()[0].id.encode() in received[0]
    assert not any(word in received[0] for word in (b"secret", b"alice", served.token.encode()))
