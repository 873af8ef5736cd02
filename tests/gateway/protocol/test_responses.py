"""The Responses API. Agents and structured output on it are tested beside those on chat."""

import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

from tests.support.templates import real_templates

CALL = '<tool_call>\n{"name": "add", "arguments": {"a": 1}}\n</tool_call>'
ADD = {"type": "function", "name": "add", "parameters": {"type": "object"}, "strict": False}


def test_a_response_is_marked_and_says_why_it_is_incomplete(serve, provenance):
    body = (
        serve().post("responses", input="Hi", max_output_tokens=70, safety_identifier="al").json()
    )
    response = Response.model_validate(body)
    [match] = provenance.audit(response.output_text).matches
    assert (match.record.user_id, response.id) == ("al", f"resp_{match.record.id}")
    assert (response.status, response.incomplete_details.reason, response.usage.output_tokens) == (
        "incomplete",
        "max_output_tokens",
        70,
    )
    assert response.provenance["status"] == "marked"


@pytest.mark.parametrize("summary", [None, "auto"])
def test_a_stream_builds_the_whole_response_and_its_output_can_be_sent_back(say, summary):
    reply = f"<think>\nA sum.\n</think>\n\nAdding.\n{CALL}"
    gateway = say(reply, reply, "It is 1.", template=real_templates()["qwen3"])
    asked = [{"role": "user", "content": [{"type": "input_text", "text": "Sum?"}]}]
    request = {"model": "tiny", "tools": [ADD], "instructions": "Be exact.", "store": False}
    request["reasoning"] = {"summary": summary}
    whole = gateway.openai.responses.create(input=asked, **request)
    with gateway.openai.responses.stream(input=asked, **request) as stream:
        events = list(stream)
        streamed = stream.get_final_response()

    assert [own.sequence_number for own in events] == list(range(len(events)))
    for event in events:
        TypeAdapter(ResponseStreamEvent).validate_python(event.to_dict(warnings=False))
    deltas = [own.delta for own in events if own.type == "response.output_text.delta"]
    assert "".join(deltas) == "Adding."
    for response in (whole, streamed):
        thought, message, call = response.output
        assert (thought.summary if summary else thought.content)[0].text == "A sum."
        assert (message.content[0].text, call.name, call.arguments) == (
            "Adding.",
            "add",
            '{"a": 1}',
        )
        assert response.status == "completed"

    result = {"type": "function_call_output", "call_id": call.call_id, "output": "1"}
    history = [*asked, *streamed.output, result]
    assert gateway.openai.responses.create(input=history, **request).output_text == "It is 1."
    assert gateway.prompts[2].startswith("<|im_start|>system\nBe exact.")
    assert f"assistant\n{reply}<|im_end|>" in gateway.prompts[2]
    assert "<tool_response>\n1\n" in gateway.prompts[2]


def test_hints_are_accepted_and_a_namespaces_call_comes_back_in_it(say):
    called = CALL.replace('"add"', '"maths__add"')
    gateway = say(called, "It is 1.", "Hello.")
    hints = {"prompt_cache_key": "a", "service_tier": "flex", "client_metadata": {"a": "b"}}
    request = hints | {"tools": [{"type": "namespace", "name": "maths", "tools": [ADD]}]}
    request["include"] = ["reasoning.encrypted_content"]
    [call] = gateway.post("responses", input="Sum?", **request).json()["output"]
    assert (call["namespace"], call["name"]) == ("maths", "add")
    history = [{"role": "user", "content": "Sum?"}, call]
    history.append({"type": "function_call_output", "call_id": call["call_id"], "output": "1"})
    gateway.post("responses", input=history, **request).raise_for_status()
    assert '"name": "maths__add", "arguments": {"a": 1}' in gateway.prompts[1]
    gateway.post(**hints, prediction={"type": "content", "content": "Hi"}).raise_for_status()


@pytest.mark.parametrize(
    ("fields", "setting"),
    [
        ({"tools": [{"type": "web_search"}]}, 'web_search = "disabled"'),
        ({"input": [{"type": "item_reference", "id": "msg_1"}]}, "store: false"),
        ({"store": True}, "store: false"),
    ],
)
def test_a_default_of_a_known_client_is_refused_with_its_setting(serve, fields, setting):
    assert (
        setting in serve().post("responses", **{"input": "Hi"} | fields).json()["error"]["message"]
    )
