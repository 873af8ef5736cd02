import copy

import pytest
import transformers
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_huggingface import ChatHuggingFace, HuggingFacePipeline

from bimark_provenance import BiMarkLLM, ChatBiMark, InputError, wrap
from tests.langchain.test_call_paths import Listener, text
from tests.support.models import TOOL_TEMPLATE, as_user
from tests.support.writer import human_text, named

SETTINGS = {"max_new_tokens": 45, "do_sample": True, "temperature": 1.3, "return_full_text": False}


@pytest.fixture
def theirs(tiny):
    model, tokenizer = copy.deepcopy(tiny["model"]), copy.deepcopy(tiny["tokenizer"])
    return HuggingFacePipeline(
        pipeline=transformers.pipeline("text-generation", model, tokenizer=tokenizer, **SETTINGS)
    )


@pytest.mark.parametrize(
    "swap",
    [
        wrap,
        lambda llm: wrap(ChatHuggingFace(llm=llm, tokenizer=llm.pipeline.tokenizer)),
        lambda llm: BiMarkLLM(pipeline=llm.pipeline),
        lambda llm: ChatBiMark(llm=llm),
        lambda llm: ChatBiMark(llm=BiMarkLLM(pipeline=llm.pipeline)),
    ],
)
def test_a_hugging_face_model_is_taken_over_with_its_weights_and_settings(theirs, provenance, swap):
    ours = swap(theirs)
    assert ours.model is theirs.pipeline.model
    record = (
        provenance.audit(text(ours.invoke("Hi", as_user("alice"))), technique="watermark")
        .matches[0]
        .record
    )
    assert (record.user_id, record.completion_tokens, record.sampling["temperature"]) == (
        "alice",
        45,
        1.3,
    )


def test_wrap_keeps_what_was_bound(theirs, provenance):
    def ping():
        """Check the line."""

    chat = ChatHuggingFace(llm=theirs, tokenizer=theirs.pipeline.tokenizer)
    for model in (theirs, chat):
        assert text(wrap(model.bind(stop=[" "])).invoke("Hi")) == ""
    configured = chat.bind(max_tokens=3).with_config(as_user("alice")).with_retry()
    assert len(wrap(configured).invoke("Hi").text.split()) == 3
    assert provenance.records(user_id="alice")

    with pytest.raises(InputError, match="no tool support"):
        wrap(chat.bind_tools([ping]))
    forced = wrap(chat.bind_tools([ping], tool_choice="ping"), chat_template=TOOL_TEMPLATE)
    assert forced.invoke("Hi", suppress_tokens=[]).tool_calls[0]["name"] == "ping"
    with pytest.raises(InputError, match="not a chain"):
        wrap(chat | str)

    both = wrap(hosted().with_fallbacks([hosted("Spare.").bind(stop=["!"])]), record_only=True)
    assert both.invoke("Hi").response_metadata["provenance"]["unmarked_reason"] == "record-only"


@pytest.mark.parametrize("cls", [ChatBiMark, BiMarkLLM])
def test_from_model_id_takes_the_hugging_face_arguments(cls, tiny_folder):
    llm = cls.from_model_id(
        str(tiny_folder), task="text-generation", device=-1, pipeline_kwargs=SETTINGS
    )
    output = llm.bind(skip_prompt=True).invoke("QUESTION", pipeline_kwargs={"max_new_tokens": 6})
    assert len(text(output).split()) == 6
    assert "QUESTION" not in text(output)


def hosted(*replies):
    return GenericFakeChatModel(messages=iter(replies))


def test_a_model_without_logits_is_only_wrapped_when_record_only_is_asked_for():
    with pytest.raises(InputError, match="record_only=True"):
        wrap(hosted())


@pytest.mark.parametrize("path", ["invoke", "ainvoke", "stream", "astream"])
async def test_a_record_only_reply_is_found_by_passage_and_shown_as_unmarked(provenance, path):
    reply, listener = human_text(60), Listener()
    llm = wrap(hosted(reply), record_only=True, model_id="hosted")
    output = getattr(llm, path)("Hi", as_user("alice", callbacks=[listener]))
    if path.startswith("a"):
        output = await output if path == "ainvoke" else [chunk async for chunk in output]
    chunks = [output] if path.endswith("invoke") else list(output)
    assert (text(*chunks), len(listener.heard)) == (reply, 1)
    assert (
        sum(c.response_metadata.get("provenance", {}).get("watermarked") is False for c in chunks)
        == 1
    )

    result = provenance.audit(reply)
    record = result.matches[0].record
    assert (result.verdict, named(result)) == ("passage_match", ["alice"])
    assert (record.model_id, record.watermarked, record.unmarked_reason) == (
        "hosted",
        False,
        "record-only",
    )


def test_an_abandoned_record_only_stream_keeps_what_was_delivered(provenance):
    stream = wrap(hosted(human_text(200)), record_only=True).stream("Hi", as_user("alice"))
    received = text(*(next(stream) for _ in range(80)))
    stream.close()
    [match] = provenance.audit(received).matches
    assert (match.record.status, match.verbatim) == ("interrupted", True)


def test_tool_calls_pass_through_a_model_that_cannot_stream(provenance):
    call = {"name": "send", "args": {"body": human_text(40)}, "id": "1", "type": "tool_call"}
    inner = GenericFakeChatModel(
        messages=iter([AIMessage("", tool_calls=[call])]), disable_streaming=True
    )
    chunks = list(wrap(inner, record_only=True).stream("Hi", as_user("alice")))
    assert sum(chunks[1:], chunks[0]).tool_calls == [call]
    assert named(provenance.audit(human_text(40))) == ["alice"]
