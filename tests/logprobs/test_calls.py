"""A wrapped model and the gateway get odds from a server, and change nothing else."""

import logging

import httpx
import openai
import pytest
from langchain.agents import create_agent
from langchain_core.messages import HumanMessage
from langchain_core.tools import tool

from bimark_provenance import ProvenanceMiddleware, wrap
from bimark_provenance.gateway.relay.upstream import Upstream
from bimark_provenance.logprobs import servers
from bimark_provenance.logprobs.apis import served_model
from bimark_provenance.logprobs.call import LogprobCall
from bimark_provenance.logprobs.clients import EventFilter, LogprobClient
from tests.support.gateways import serving, source, text_of
from tests.support.hosted import chat_model
from tests.support.odds import attributed

APIS = ["chat", "responses", "ollama"]
PATHS = ["invoke", "ainvoke", "stream", "astream"]


async def call(llm, path, **kwargs):
    output = getattr(llm, path)("Write.", **kwargs)
    if path.endswith("invoke"):
        return await output if path == "ainvoke" else output
    chunks = list(output) if path == "stream" else [chunk async for chunk in output]
    return sum(chunks[1:], chunks[0])


def said(reply):
    return reply.response_metadata["provenance"]


def settings_of(request):
    ours = ("logprobs", "top_logprobs", "include", "seed")
    options = {name: it for name, it in request.get("options", {}).items() if name != "seed"}
    return {name: it for name, it in request.items() if name not in ours} | {"options": options}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("api", APIS)
async def test_a_reply_is_bounded_and_otherwise_just_as_without_the_wrapper(
    provenance, probed, api, path
):
    server, llm = probed(api, temperature=0.9, top_p=0.95)
    server.fixed_seed = True
    bare, ours = await call(llm.model, path), await call(llm, path)
    assert (said(ours)["bounded"], said(ours)["watermarked"]) == (True, False)
    assert said(ours)["attributable_by"] == ["passage"]
    assert attributed(provenance.audit(ours.text)) == ["alice"]
    assert settings_of(server.requests[0]) == settings_of(server.requests[1])
    del ours.response_metadata["provenance"]
    assert ours.model_dump(exclude={"id"}) == bare.model_dump(exclude={"id"})


@pytest.mark.parametrize("api", ["chat", "ollama"])
def test_each_request_has_a_fresh_seed_unless_its_caller_fixed_one(probed, api):
    server, llm = probed(api)
    llm.batch(["Write."] * 3)
    seeded = wrap(chat_model(server, api, seed=5), record_only=True).invoke("Write.")
    *ours, theirs = [request.get("options", request)["seed"] for request in server.requests]
    assert (len(set(ours)), theirs) == (3, 5)
    assert (said(seeded)["bounded"], said(seeded)["unbounded_reason"]) == (False, "seeded")
    assert not server.requests[-1].get("logprobs")


@pytest.mark.parametrize("path", ["invoke", "astream"])
@pytest.mark.parametrize("api", ["chat", "ollama"])
async def test_a_caller_sees_only_the_logprobs_that_they_asked_for(probed, api, path):
    _, llm = probed(api, logprobs=True, top_logprobs=2)
    reply = await call(llm, path)
    shown = reply.response_metadata["logprobs"]
    entries = shown["content"] if api == "chat" else shown
    assert [len(entry["top_logprobs"]) for entry in entries] == [2] * 120
    assert said(reply)["attributable"]


@pytest.mark.parametrize("stream", [False, True])
def test_no_event_of_the_responses_api_shows_logprobs(provenance, probed, stream):
    server, _ = probed("responses")
    recording = provenance.start(model_id="m", user_id=None, prompt="")
    with httpx.Client() as http:
        tap = LogprobClient(http, LogprobCall(recording.server_check))
        body = {"model": "m", "input": "Write.", "stream": stream}
        answer = tap.request("POST", f"{server.url}/responses", json=body).text
    assert server.requests[-1]["top_logprobs"] == 14
    assert '"logprob"' not in answer
    assert '"top_logprobs": 0' in answer


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("status", [400, 403, 500])
async def test_a_server_that_refuses_logprobs_still_answers_and_is_soon_not_asked(
    probed, path, status
):
    server, llm = probed()
    server.refuse = lambda body: body.get("logprobs") and status
    replies = [await call(llm, path) for _ in range(4)]
    assert [said(reply)["unbounded_reason"] for reply in replies] == ["no-logprobs"] * 4
    assert [len(reply.text.split()) for reply in replies] == [120] * 4
    assert ["logprobs" in request for request in server.requests] == [True, False] * 3 + [False]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("fault", [200, 503, "hang up", "error event"])
async def test_any_failure_before_the_first_token_costs_only_that_replys_bound(probed, path, fault):
    server, llm = probed()
    server.refuse = lambda body: body.get("logprobs") and fault
    reply = await call(llm, path)
    assert (said(reply)["unbounded_reason"], len(reply.text.split())) == ("no-logprobs", 120)
    server.refuse = lambda body: None
    assert said(await call(llm, path))["bounded"]


def test_a_stream_that_times_out_is_not_sent_again(probed):
    server, llm = probed(timeout=0.2, max_retries=1)
    server.refuse = lambda body: "stall"
    with pytest.raises(Exception, match=r"(?i)timed out"):
        list(llm.stream("Write."))
    assert len(server.requests) == 1


def test_azure_is_known_by_its_deployment():
    url = "https://acme.example/openai/deployments/d/chat/completions?api-version=1"
    assert served_model(url, None) == served_model(url, "gpt") is not None
    assert served_model(url, None) != served_model(url.replace("/d/", "/e/"), None)


@pytest.mark.parametrize(("status", "sent"), [(429, 1), (400, 2)])
def test_an_error_that_is_not_about_logprobs_reaches_the_caller_and_costs_no_later_bound(
    provenance, probed, status, sent
):
    server, llm = probed()
    server.refuse = lambda body: status
    with pytest.raises(openai.APIStatusError) as caught:
        llm.invoke("Write.")
    assert (caught.value.status_code, len(server.requests)) == (status, sent)
    assert provenance.records()[0].status == "failed"
    server.refuse = lambda body: None
    assert said(llm.invoke("Write."))["bounded"]


def test_a_reply_that_its_tokens_do_not_spell_has_no_bound(provenance, probed):
    server, llm = probed()
    server.edit = lambda text: f"{text} Regards, the filter."
    reply = llm.invoke("Write.")
    assert said(reply)["unbounded_reason"] == "tokens-differ"
    assert provenance.audit(reply.text).standing == "unbounded_lead"


def test_an_unprobed_model_is_asked_for_nothing_and_gets_one_hint(provenance, serve, caplog):
    server = serve()
    llm = wrap(chat_model(server), record_only=True)
    with caplog.at_level(logging.WARNING):
        replies = llm.invoke("Write."), llm.invoke("Write more.")
    assert [said(reply)["unbounded_reason"] for reply in replies] == ["not-probed"] * 2
    assert not {"logprobs", "top_logprobs", "seed"} & server.requests[0].keys()
    assert caplog.text.count("bimark probe") == 1
    assert provenance.audit(replies[0].text).standing == "unbounded_lead"


def test_a_probe_holds_only_for_its_own_model_api_and_settings(probed):
    server, llm = probed("ollama")
    other = wrap(chat_model(server, "chat"), record_only=True)
    replies = llm.invoke("Write.", model="another"), other.invoke("Write.")
    assert [said(reply)["unbounded_reason"] for reply in replies] == ["not-probed"] * 2
    server.parameters = "temperature    0.2"
    servers.forget_descriptions()
    assert said(llm.invoke("Write."))["unbounded_reason"] == "server-changed"


def test_each_of_several_choices_has_its_own_record_and_odds(provenance, probed):
    _, llm = probed(n=3)
    result = llm.generate([[HumanMessage("Write.")]])
    assert result.llm_output["token_usage"]["completion_tokens"] == 360
    for generation in result.generations[0]:
        [match] = [it for it in provenance.audit(generation.text).matches if it.attributed]
        assert match.record.id == said(generation.message)["record_id"]
    assert provenance.count_records() == 3


@pytest.mark.parametrize("api", APIS)
def test_an_abandoned_stream_keeps_the_odds_of_what_was_delivered(provenance, probed, api):
    stream = probed(api)[1].stream("Write.")
    received = "".join(next(stream).text for _ in range(80))
    stream.close()
    [match] = provenance.audit(received).matches
    assert (match.attributed, match.verbatim, match.record.status) == (True, True, "interrupted")


@pytest.mark.parametrize(
    ("api", "limit"),
    [("chat", "max_tokens"), ("responses", "max_tokens"), ("ollama", "num_predict")],
)
def test_a_reply_that_was_cut_off_is_recorded_so(provenance, probed, api, limit):
    probed(api, **{limit: 20})[1].invoke("Write.")
    assert provenance.records()[0].finish_reason == "length"


def test_an_agent_with_tools_gets_odds(provenance, probed):
    @tool
    def tide(port: str) -> str:
        """Look up high water."""
        return port

    agent = create_agent(probed()[1], [tide], middleware=[ProvenanceMiddleware()])
    state = agent.invoke({"messages": ["Write."]}, context={"user_id": "bob"})
    assert attributed(provenance.audit(state["messages"][-1].text)) == ["bob"]


@pytest.mark.parametrize("stream", [False, True])
def test_the_gateway_gets_odds_and_counts_the_replies_that_have_none(provenance, probed, stream):
    server, _ = probed()
    with serving([source(Upstream(server.url), {"tiny": "m"})]) as served:
        answer = served.chat(user="bob", stream=stream)
        text = text_of(answer) if stream else answer.choices[0].message.content
        seeded = served.post(seed=1).json()["provenance"]
        counts = [
            served.metric(f'upstream_replies_total{{bound="{it}"}}') for it in ("bounded", "seeded")
        ]
    assert attributed(provenance.audit(text)) == ["bob"]
    assert (seeded["status"], seeded["unbounded_reason"], counts) == ("unmarked", "seeded", [1, 1])


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_a_stream_passes_whole_however_it_is_cut_and_whatever_else_is_in_it(size):
    class Counting(list):
        take, has_tokens = list.append, False

    body = b': ping\r\n\r\nevent: a\r\ndata: {"a": "\\u00e9"}\r\n\r\ndata: {broken\n\ndata: [DONE]'
    events = EventFilter(seen := Counting(), "text/event-stream")
    passed = [events.feed(body[at : at + size]) for at in range(0, len(body), size)]
    assert (b"".join(passed) + events.end(), seen) == (body, [{"a": "é"}])


class Hiding(list):
    """Stands in for a call, which takes the logprobs out of each event."""

    has_tokens = False

    def take(self, event):
        self.append(event.pop("logprobs"))


@pytest.mark.parametrize("media_type", ["text/event-stream", "application/x-ndjson", "text/plain"])
@pytest.mark.parametrize(
    ("sent", "passed"),
    [
        (b'{"a": 1, "logprobs": 7}\n' * 2, b'{"a": 1}\n' * 2),
        (b'data:{"a": 1, "logprobs": 7}\r\n\r\n' * 2, b'data: {"a": 1}\r\n\r\n' * 2),
        (b'data: {"a": 1,\ndata: "logprobs": 7}\n\n' * 2, b'data: {"a": 1}\n\n' * 2),
    ],
)
def test_logprobs_are_taken_out_of_a_stream_in_any_framing(media_type, sent, passed):
    events = EventFilter(seen := Hiding(), media_type)
    assert (events.feed(sent[:9]) + events.feed(sent[9:]) + events.end(), seen) == (passed, [7, 7])


def test_a_stream_passes_unread_from_an_event_that_is_too_large(monkeypatch):
    monkeypatch.setattr("bimark_provenance.logprobs.clients.MAX_BODY_BYTES", 50)
    events = EventFilter(seen := Hiding(), "text/event-stream")
    small, large = b'data: {"logprobs": 7}\n\n', [b"event: a\n", b'data: {"a": "', b"a" * 50]
    pieces = [small] * 5 + [*large, b'"}\n\n', small]
    passed = b"".join(map(events.feed, pieces)) + events.end()
    assert (passed, seen) == (b"data: {}\n\n" * 5 + b"".join(pieces[5:]), [7] * 5)
