"""What every backend must do. ``tests/vllm`` runs this too, so nothing here knows the model."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Literal

import numpy as np
import pytest
from pydantic import BaseModel

from bimark_provenance import BackendError, BiMarkLLM, ChatBiMark, InputError, Provenance
from bimark_provenance.backends.choose import choose_backend
from bimark_provenance.generation.caller import Caller
from bimark_provenance.generation.runner import Request, Runner
from bimark_provenance.passages.odds import limits
from bimark_provenance.replies.template import ChatTemplate
from tests.support.models import TOOL_TEMPLATE, as_user
from tests.support.odds import kept_replies
from tests.support.writer import named

THINKING_TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n"
    "{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}"
    "{{ m.content }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
STORY = "Write a story about tides."


class Tide(BaseModel):
    """Report the tide."""

    state: Literal["high", "low"]
    rising: bool


def exactly(tokens):
    return {"min_tokens": tokens, "max_tokens": tokens}


def record_of(provenance, reply):
    return provenance.record(reply.response_metadata["provenance"]["record_id"])


def saying(engine, provenance, grammar, **fields):
    """The parts and the output of a reply that a grammar dictates."""
    backend, parts = choose_backend(**engine), []
    prompt = ChatTemplate(backend.tokenizer, THINKING_TEMPLATE).ask("Hi")
    request = Request(
        caller=Caller(provenance=provenance, user_id="alice"),
        prompt=replace(prompt, grammar=f"start: {grammar}"),
        settings={"max_tokens": 60},
        on_part=parts.append,
        **fields,
    )
    return parts, Runner(backend).one(request)


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
class TestEveryBackend:
    def test_each_reply_of_a_batch_is_traced_to_its_own_user_by_both_techniques(
        self, engine, provenance
    ):
        llm, users = ChatBiMark(**engine, temperature=1.3, **exactly(70)), ["ann", "bob", "cy"]
        replies = llm.batch([STORY, STORY, f"Good morning. {STORY}"], list(map(as_user, users)))
        for reply, user in zip(replies, users, strict=True):
            assert reply.usage_metadata["output_tokens"] == 70
            assert reply.response_metadata["finish_reason"] == "length"
            for technique in ("watermark", "passage"):
                result = provenance.audit(reply.text, technique=technique, alpha=1e-4)
                assert (result.verdict, named(result)) == ("attributed", [user])

    def test_each_step_keeps_its_odds_and_they_agree_with_its_draw(self, engine, provenance):
        reply = ChatBiMark(**engine, top_k=5, **exactly(40)).invoke(STORY, as_user("ann"))
        kept, draws = kept_replies(provenance)[-1]
        assert (kept.text, len(kept.steps)) == (reply.text, 40)
        steps = [step for step in kept.steps if re.search(r"[^\s*`]", step.text)]
        agreeing = 0
        for step, surprisal in zip(steps, draws.surprisals, strict=False):
            low, high = limits(np.frombuffer(step.levels, np.uint8))
            assert low.sum() <= 1 <= high.sum()
            assert len(step.candidates) <= 5
            agreeing += abs(np.log2(high[step.drawn]) + surprisal) < 0.5
        assert agreeing >= 0.5 * len(steps) > 5  # A draw also counts rivals that share its code.

    def test_calls_from_several_threads_keep_their_own_tenant_and_limit(self, engine, provenance):
        llm = ChatBiMark(**engine)

        def call(tokens):
            config = {"metadata": {"user_id": f"u{tokens}", "bimark_tenant": f"t{tokens % 2}"}}
            return llm.invoke(STORY, config, **exactly(tokens))

        with ThreadPoolExecutor(4) as pool:
            replies = dict(zip(range(5, 9), pool.map(call, range(5, 9)), strict=True))
        for tokens, reply in replies.items():
            with Provenance.open(tenant=f"t{tokens % 2}") as own:
                record = record_of(own, reply)
            assert (record.user_id, record.completion_tokens) == (f"u{tokens}", tokens)
            assert record.watermarked

    def test_greedy_decoding_is_unmarked_and_alike_in_a_stream_and_a_batch(
        self, engine, provenance
    ):
        llm = BiMarkLLM(**engine, temperature=0, **exactly(6))
        expected = llm.invoke("The tide")
        assert "".join(llm.stream("The tide")) == expected
        assert llm.batch(["A much longer prompt than the other", "The tide"])[1] == expected
        assert {own.unmarked_reason for own in provenance.records(limit=4)} == {"greedy"}

    def test_a_seeded_reply_is_marked_and_keeps_no_draws(self, engine, provenance):
        said = ChatBiMark(**engine, seed=3, **exactly(6)).invoke(STORY).response_metadata
        assert (said["provenance"]["watermarked"], said["provenance"]["passage_strength"]) == (
            True,
            None,
        )

    def test_a_stream_never_splits_a_character(self, engine, provenance):
        parts, output = saying(engine, provenance, '"Tides 潮 🌊 é"')
        assert "".join(parts) == output.text == "Tides 潮 🌊 é"
        assert output.finish_reason == "stop"

    def test_a_stop_string_spans_tokens_and_is_left_out(self, engine, provenance):
        parts, output = saying(engine, provenance, '"The value is returned."', stop=["lue is r"])
        assert ("".join(parts), output.finish_reason) == ("The va", "stop")

    def test_reasoning_is_kept_apart_from_the_answer(self, engine, provenance):
        _, output = saying(engine, provenance, '"<think>Hm.</think>At six."')
        assert (output.reply.reasoning, output.text) == ("Hm.", "At six.")
        assert output.provenance["reasoning_marked"] is False

    def test_a_forced_call_fits_its_tool(self, engine, provenance):
        llm = ChatBiMark(**engine, chat_template=TOOL_TEMPLATE, max_tokens=120)
        bound = llm.bind_tools([Tide], tool_choice="Tide", parallel_tool_calls=False)
        reply = bound.invoke("How is the tide?")
        [call] = reply.tool_calls
        assert call["name"] == "Tide"
        assert Tide(**call["args"]).model_dump() == call["args"]
        assert record_of(provenance, reply).watermarked

    def test_structured_output_fits_its_schema(self, engine, provenance):
        llm = ChatBiMark(**engine, max_tokens=120)
        assert isinstance(llm.with_structured_output(Tide, method="json_schema").invoke("Hi"), Tide)

    def test_closing_a_stream_stops_generation(self, engine, provenance):
        stream = ChatBiMark(**engine, **exactly(400)).stream(STORY)
        for _ in range(4):
            next(stream)
        stream.close()
        [record] = provenance.records(limit=1)
        assert (record.status, record.completion_tokens < 20) == ("interrupted", True)

    def test_a_paused_stream_holds_up_no_other_call_and_then_goes_on(self, engine, provenance):
        llm = ChatBiMark(**engine, **exactly(8))
        stream = llm.stream(STORY)
        first = next(stream)
        assert llm.invoke("Hi").usage_metadata["output_tokens"] == 8
        assert sum(stream, first).usage_metadata["output_tokens"] == 8

    def test_a_timeout_fails_the_call_and_its_record(self, engine, provenance):
        with pytest.raises(BackendError, match="timeout"):
            ChatBiMark(**engine).invoke("Hi", timeout=1e-9)
        assert provenance.records(limit=1)[0].status == "failed"

    def test_a_prompt_near_the_context_is_cut_short_and_one_past_it_is_refused(
        self, engine, provenance
    ):
        llm, context = BiMarkLLM(**engine, max_tokens=40), choose_backend(**engine).context_size
        llm.invoke(" the" * (context - 3), min_tokens=3)
        assert provenance.records(limit=1)[0].completion_tokens == 3
        with pytest.raises(InputError, match=f"{context} tokens.*holds {context}"):
            llm.invoke(" the" * context)

    @pytest.mark.parametrize(
        ("setting", "name"),
        [
            ({"num_beams": 2}, "beam search"),
            ({"temprature": 1}, "temprature"),
            ({"temperature": -1}, "temperature must"),
        ],
    )
    def test_a_setting_that_cannot_be_honoured_is_refused_by_name(
        self, engine, provenance, setting, name
    ):
        with pytest.raises(InputError, match=name):
            ChatBiMark(**engine).invoke("Hi", **setting)
