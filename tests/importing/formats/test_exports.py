"""The samples are written to the shapes in each program's source code."""

import csv
import io
import json

import pytest

from bimark_provenance import InputError
from bimark_provenance.importing.result import Reason
from tests.support.writer import human_text

EPOCH, ISO, AT = 1741959000, "2025-03-14T13:30:00.000Z", "2025-03-14 13:30:00"
WORDS = human_text(200).split()
PASTED, OWN = " ".join(WORDS[:60]), " ".join(WORDS[60:120])


def as_csv(rows, cell=lambda value: value if isinstance(value, str) else json.dumps(value)):
    written = io.StringIO()
    cells = ([cell(value) for value in row.values()] for row in rows)
    csv.writer(written).writerows([rows[0], *cells])
    return written.getvalue()


def as_lines(rows):
    return "\n".join(map(json.dumps, rows))


def assert_only_its_own_words_lead_to_it(provenance):
    verdicts = [provenance.audit(text).verdict for text in (PASTED, OWN)]
    assert verdicts == ["no_evidence", "passage_match"]


def webui_message(own_id, parent, role, content, **more):
    fields = {"id": own_id, "parentId": parent, "role": role, "content": content}
    return fields | {"timestamp": EPOCH} | ({"model": "m"} if role == "assistant" else {}) | more


def webui_chat(messages, user_id="u-1", **more):
    history = {"messages": {it["id"]: it for it in messages}, "currentId": messages[-1]["id"]}
    chat = {"title": "T", "history": history, "messages": messages[-1:], **more}
    times = {"created_at": EPOCH, "updated_at": EPOCH}
    return {"id": "c-1", "user_id": user_id, "title": "T", "chat": chat, **times}


@pytest.mark.parametrize("save", [json.dumps, as_lines, as_csv])
def test_open_webui_gives_every_branch_and_only_what_the_model_wrote(
    load, stored, provenance, save
):
    thought = (
        '<details type="reasoning" done="true">\n<summary>Thought</summary>\n> Hm.\n</details>'
    )
    output = [
        {"type": "reasoning", "content": [{"type": "output_text", "text": "Hm."}]},
        {"type": "message", "content": [{"type": "output_text", "text": "2 Regenerated."}]},
    ]
    messages = [
        webui_message("q", None, "user", "Look.", files=[{"file": {"data": {"content": PASTED}}}]),
        webui_message("a", "q", "assistant", f"{thought}\n1 First."),
        webui_message("b", "q", "assistant", "", output=output, selectedModelId="n"),
        webui_message("c", "q", "assistant", "My edit.", originalContent="3 As written."),
        webui_message("d", "q", "assistant", "", error={"content": "No connection"}),
        webui_message("r", "b", "user", "Quote it.", user_id="u-2"),
        webui_message("e", "r", "assistant", f"4 {PASTED} {OWN}", done=False),
    ]
    shared = webui_chat(messages, "shared-0f8fad5b-d9cb-469f-a165-70867728950e")
    result = load(save([webui_chat(messages), shared]))
    assert (result.format, result.not_replies, result.unusable) == ("open-webui", 4, [])
    assert stored() == [
        ("u-1", AT, "m", "1 First."),
        ("u-1", AT, "n", "2 Regenerated."),
        ("u-1", AT, "m", "3 As written."),
        ("u-2", AT, "m", f"4 {PASTED} {OWN}"),
    ]
    [record] = provenance.records(user_id="u-2")
    assert record.status == "interrupted"
    assert record.tags == {"import": {"format": "open-webui", "id": "e", "conversation": "c-1"}}
    assert_only_its_own_words_lead_to_it(provenance)


def test_whoever_clones_a_shared_chat_is_not_named_for_its_replies(load, stored):
    messages = [
        webui_message("a", None, "assistant", "Another's.", timestamp=EPOCH - 60),
        webui_message("b", "a", "assistant", "Their own."),
    ]
    result = load([webui_chat(messages, originalChatId="c-0"), {"chat": {"history": 1}}])
    assert result.unusable == [(1, Reason.COPIED, 1), (2, Reason.UNKNOWN_SHAPE, None)]
    assert stored() == [("u-1", AT, "m", "Their own.")]


def libre_messages():
    def message(own_id, parent, text, by_user=False, **more):
        fields = {"messageId": own_id, "parentMessageId": parent, "conversationId": "c-1"}
        fields |= {"sender": "User" if by_user else "GPT-4o", "isCreatedByUser": by_user}
        return fields | {"text": text, "error": False, "createdAt": ISO, "model": "m"} | more

    parts = [{"type": "think", "think": "Hm."}, {"type": "text", "text": "2 Regenerated."}]
    return [
        message("q", "00000000-0000-0000-0000-000000000000", PASTED, by_user=True),
        message("a", "q", f"1 {PASTED} {OWN}"),
        message("b", "q", "", content=parts),
        message("c", "q", "Something went wrong.", error=True),
    ]


@pytest.mark.parametrize("shape", ["flat", "tree", "database"])
def test_librechat_gives_every_branch_and_needs_a_user(load, stored, provenance, shape):
    question, *answers = messages = libre_messages()
    export = {"conversationId": "c-1", "endpoint": "openAI", "title": "T", "branches": True}
    if shape == "database":
        dumped = {"_id": {"$oid": "67d4"}, "user": "u-1", "createdAt": {"$date": ISO}}
        result = load(as_lines([it | dumped for it in messages]))
    else:
        tree = {"messagesTree": [question | {"children": answers}]}
        export |= tree if shape == "tree" else {"messages": messages}
        with pytest.raises(InputError, match=r"names no user\. Give --user"):
            load(export)
        result = load(export, user_id="u-1")
    assert (result.format, result.not_replies, result.unusable) == ("librechat", 2, [])
    assert stored() == [("u-1", AT, "m", f"1 {PASTED} {OWN}"), ("u-1", AT, "m", "2 Regenerated.")]
    assert_only_its_own_words_lead_to_it(provenance)


def test_librechats_csv_says_that_it_lacks_an_agents_text(load, stored):
    names = "sender text isCreatedByUser error unfinished messageId parentMessageId createdAt"
    rows = [{name: it.get(name, False) for name in names.split()} for it in libre_messages()]
    result = load(as_csv(rows), anonymous=True)
    assert result.unusable == [(4, Reason.NO_TEXT, None)]
    assert stored() == [(None, AT, "GPT-4o", f"1 {PASTED} {OWN}")]


def completion(*texts, **message):
    messages = ({"role": "assistant", "content": text, **message} for text in texts)
    return {"choices": [{"index": n, "message": it} for n, it in enumerate(messages)]}


def spend_log(response, **more):
    request = {"messages": [{"role": "user", "content": PASTED}]}
    return {
        "request_id": "r-1",
        "call_type": "acompletion",
        "startTime": AT,
        "model": "openai/gpt-4o",
        "model_group": "m",
        "user": "owner",
        "end_user": "",
        "messages": {},
        "response": response,
        "status": "success",
        "proxy_server_request": request,
    } | more


@pytest.mark.parametrize("save", [json.dumps, as_csv, lambda rows: json.dumps({"data": rows})])
def test_litellms_spend_logs_say_what_they_did_not_keep(load, stored, provenance, save):
    cut = "... (litellm_truncated skipped 9 chars. Data is in callbacks (OTEL, etc.). See env.) ..."
    answer = {"type": "message", "content": [{"type": "output_text", "text": "4 Responses."}]}
    rows = [
        spend_log(completion(f"1 {PASTED} {OWN}", "2 Second choice."), end_user="al"),
        spend_log(completion(f"3 Start{cut}end.")),
        spend_log({"object": "response", "output": [answer]}, call_type="aresponses"),
        spend_log({}),
        spend_log(completion("redacted-by-litellm")),
        spend_log(completion("By the master key."), user="default_user_id"),
        spend_log({"data": [{"embedding": [0.1]}]}, call_type="aembedding"),
        spend_log({}, status="failure"),
    ]
    result = load(save(rows), time_zone="Tokyo")
    assert stored() == [
        ("al", AT, "m", f"1 {PASTED} {OWN}"),
        ("al", AT, "m", "2 Second choice."),
        ("owner", AT, "m", "3 Start\n\nend."),
        ("owner", AT, "m", "4 Responses."),
    ]
    assert [it.reason for it in result.unusable] == [*[Reason.TEXT_NOT_LOGGED] * 2, Reason.NO_USER]
    assert (result.format, result.not_replies) == ("litellm", 2)
    assert "left out part of 1" in result.notes[0]
    assert_only_its_own_words_lead_to_it(provenance)


def test_litellms_payloads_can_name_the_user_by_any_field(load, stored, provenance):
    payload = {
        "id": "chatcmpl-1",
        "call_type": "acompletion",
        "startTime": EPOCH + 0.25,
        "model": "m",
        "metadata": {"user_api_key_user_id": "owner", "user_api_key_user_email": "o@example.org"},
        "messages": [{"role": "user", "content": [{"type": "text", "text": PASTED}]}],
        "response": completion(f"{PASTED} {OWN}"),
    }
    load(payload, columns={"user": "metadata.user_api_key_user_email"})
    assert_only_its_own_words_lead_to_it(provenance)
    load(payload)
    assert {it[:3] for it in stored()} == {("o@example.org", AT, "m"), ("owner", AT, "m")}


def observation(output, **more):
    fields = {"id": "o-1", "traceId": "t-1", "type": "GENERATION", "startTime": ISO, "model": "m"}
    return fields | {"userId": "al", "input": {"question": PASTED}, "output": output} | more


def to_a_bucket(rows):
    return as_lines(
        {
            "trace_id": "t-1",
            "type": it["type"],
            "start_time": f"{AT}.000000",
            "provided_model_name": "m",
            "user_id": "al",
            "input": json.dumps(it["input"]),
            "output": json.dumps(it["output"]),
        }
        for it in rows
    )


@pytest.mark.parametrize("save", [json.dumps, lambda rows: as_csv(rows, json.dumps), to_a_bucket])
def test_only_langfuses_generations_are_replies(load, stored, provenance, save):
    rows = [
        observation({"role": "assistant", "content": f"{PASTED} {OWN}"}),
        observation("A document that was retrieved.", type="SPAN"),
        observation(None),
    ]
    result = load(save(rows))
    assert (result.format, result.not_replies) == ("langfuse", 1)
    assert [it.reason for it in result.unusable] == [Reason.TEXT_NOT_LOGGED]
    assert stored() == [("al", AT, "m", f"{PASTED} {OWN}")]
    assert_only_its_own_words_lead_to_it(provenance)


@pytest.mark.parametrize(
    "output",
    [
        "The reply.",
        "<think>Hm.</think>\n\nThe reply.",
        {"completion": "The reply."},
        {"summary": "The reply."},
        completion("The reply.", reasoning_content="Hm."),
        completion(None, tool_calls=[{"function": {"arguments": '{"body": "The reply."}'}}]),
        [{"type": "thinking", "thinking": "Hm."}, {"type": "text", "text": "The reply."}],
        {"role": "assistant", "content": [{"type": "tool_use", "input": {"body": "The reply."}}]},
        {"type": "ai", "content": "", "tool_calls": [{"args": {"body": "The reply."}}]},
        [{"role": "user", "content": "Hello?"}, {"role": "assistant", "content": "The reply."}],
        [{"role": "assistant", "parts": [{"type": "text", "content": "The reply."}]}],
        {"messages": [{"type": "human", "content": "Hi"}, {"type": "ai", "content": "The reply."}]},
    ],
)
def test_a_traces_output_is_read_in_each_librarys_shape(load, stored, output):
    trace = {"id": "t-1", "timestamp": ISO, "userId": "al", "sessionId": None, "release": None}
    load([trace | {"input": "Hello?", "output": output}], model_id="m")
    assert stored() == [("al", AT, "m", "The reply.")]
