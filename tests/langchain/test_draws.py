"""Every path that samples records its draws, and they are the model's own probabilities."""

import numpy as np
import pytest
import torch
from langchain.agents import create_agent

from bimark_provenance import (
    BiMarkLLM,
    PackedLayout,
    Profile,
    Provenance,
    ProvenanceMiddleware,
    marked_generate,
)
from bimark_provenance.backends.step.logits import draw_tokens
from bimark_provenance.passages.codes import vocabulary_codes
from bimark_provenance.passages.draws import Draws, encode_draw
from bimark_provenance.registry.records.reader import fetch
from bimark_provenance.text.tokenizer import StoredTokenizer
from bimark_provenance.watermark import Marker, Prf
from tests.langchain.test_call_paths import text
from tests.support.models import as_user


def by_draws(provenance, reply):
    matches = provenance.audit(reply, technique="passage").matches
    return [match.record.user_id for match in matches if match.attributed]


def stored_draws(provenance):
    registry = provenance._registry
    with registry.database.read() as connection:
        return [stored.draws(registry.keyring) for stored in fetch(connection, registry)]


async def test_every_way_of_calling_records_draws(make, provenance):
    llm = make()
    replies = {
        "a": text(llm.invoke("Hi", as_user("a"))),
        "b": text(await llm.ainvoke("Hi", as_user("b"))),
        "c": text(*llm.stream("Hi", as_user("c"))),
        "d": text(*[chunk async for chunk in llm.astream("Hi", as_user("d"))]),
    }
    for users, batch in (("ef", llm.batch), ("gh", llm.abatch)):
        outputs = batch(["Hi", "A longer prompt"], [as_user(user) for user in users])
        outputs = outputs if isinstance(outputs, list) else await outputs
        replies |= dict(zip(users, map(text, outputs), strict=True))
    assert {user: by_draws(provenance, reply) for user, reply in replies.items()} == {
        user: [user] for user in "abcdefgh"
    }


def test_an_agent_a_stop_string_and_a_closed_stream_keep_their_draws(chat, provenance):
    agent = create_agent(chat, [], middleware=[ProvenanceMiddleware()], context_schema=dict)
    state = agent.invoke({"messages": "Hi"}, context={"user_id": "agent"})
    assert by_draws(provenance, state["messages"][-1].text) == ["agent"]

    stream = chat.stream("Hi", as_user("closed"), max_tokens=200)
    partial = text(*(next(stream) for _ in range(30)))
    stream.close()
    assert by_draws(provenance, partial) == ["closed"]

    # A rare letter ends the reply somewhere in its middle.
    stopped = chat.batch(["Hi"] * 8, as_user("stopped"), stop=["q"], max_tokens=500)
    longest = max(
        stopped, key=lambda own: len(own.text) * ("stop" in own.response_metadata.values())
    )
    assert longest.response_metadata["finish_reason"] == "stop"
    assert by_draws(provenance, longest.text) == ["stopped"]


@pytest.mark.parametrize("settings", [{"top_k": 0}, {"temperature": 0.5, "top_k": 9, "top_p": 0.8}])
def test_draws_are_taken_after_penalties_and_truncation_and_before_the_mark(
    tiny, provenance, settings
):
    model, tokenizer = tiny["model"], tiny["tokenizer"]
    prompt = tokenizer(["Hi"], return_tensors="pt").input_ids
    settings = settings | {"repetition_penalty": 1.5, "max_new_tokens": 12}
    marked = marked_generate(
        model, tokenizer, prompt, user_id="u", provenance=provenance, **settings
    )

    expected, ids = [], marked.output
    for end in range(prompt.shape[1], ids.shape[1]):
        one_step = settings | {"max_new_tokens": 1, "output_scores": True}
        output = model.generate(
            ids[:, :end], do_sample=True, return_dict_in_generate=True, **one_step
        )
        weights = output.scores[0][0].softmax(0).double().numpy()
        codes = vocabulary_codes(StoredTokenizer.of(tokenizer), len(weights))
        expected.append(encode_draw(weights, codes, int(ids[0, end])))
    [draws] = stored_draws(provenance)
    assert draws.codes.tolist() == Draws.of(expected).codes.tolist()
    assert draws.surprisals == pytest.approx(Draws.of(expected).surprisals, abs=0.14)


def test_your_own_generate_call_gets_draws_its_scores_and_the_outlook(tiny, provenance):
    prompts = tiny["tokenizer"](["Hi", "Hi"], return_tensors="pt").input_ids
    marked = marked_generate(
        tiny["model"],
        tiny["tokenizer"],
        prompts,
        user_id=["a", "b"],
        provenance=provenance,
        max_new_tokens=30,
        output_scores=True,
        return_dict_in_generate=True,
    )
    assert [by_draws(provenance, reply) for reply in marked.texts] == [["a"], ["b"]]
    assert all("passage" in own["attributable_by"] for own in marked.provenance)
    assert max(step.isfinite().sum(1).max() for step in marked.output.scores) > 1


@pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")
@pytest.mark.parametrize(
    ("settings", "techniques", "has_draws"),
    [
        ({"max_tokens": 60}, ["watermark", "passage"], True),
        ({"max_tokens": 60, "seed": 1}, ["watermark"], False),
        ({"max_tokens": 1}, [], True),
        ({"temperature": 0}, [], False),
    ],
)
def test_a_reply_says_whether_it_can_be_attributed(
    chat, provenance, settings, techniques, has_draws
):
    reply = chat.invoke("Hi", **settings)
    said = reply.response_metadata["provenance"]
    assert (said["attributable_by"], said["attributable"]) == (techniques, bool(techniques))
    assert provenance.record(said["record_id"]).has_draws == has_draws
    assert (provenance.audit(reply.text).verdict == "attributed") == said["attributable"]


def test_seeding_torch_does_not_tie_one_reply_to_another(tiny):
    """Forked workers start from one state too. With a single layer, the mark leaves much choice."""
    same_message = Provenance.open(
        profile=Profile.coded(layers=1), message_form=PackedLayout(bucket_seconds=10**9)
    )
    llm, replies = BiMarkLLM(**tiny, provenance=same_message, max_tokens=20), set()
    for _ in range(2):
        torch.manual_seed(0)
        replies.add(llm.invoke("Hi"))
    assert len(replies) == 2


@pytest.mark.parametrize("survivors", [5, 3000])
def test_sampling_here_leaves_the_distribution_unchanged(survivors):
    shares, trials = np.array([0.5, 0.25, 0.15, 0.07, 0.03]), 1500
    logits = torch.full((trials, 3000), -torch.inf)
    logits[:, :survivors], logits[:, :5] = -30, torch.tensor(shares).log()
    prf = Prf(bytes(32), Profile.coded(layers=4))
    markers, completions = [Marker(prf, 1) for _ in logits], [[n] for n in range(trials)]
    codes = np.arange(3000) % 255 + 1
    drawn = draw_tokens(logits, markers, completions, codes=codes, seeds=range(trials))
    counts = np.bincount([own.token for own in drawn.values()])
    assert np.sum((counts - trials * shares) ** 2 / (trials * shares)) < 18.5  # 0.1% of chi-square


def test_a_row_with_no_distribution_is_not_sampled():
    logits = torch.tensor([[0.0, 1.0], [0.0, torch.nan], [-torch.inf, -torch.inf]])
    markers = [Marker(Prf(bytes(32), Profile.coded()), 1) for _ in logits]
    assert list(draw_tokens(logits, markers, [[]] * 3, codes=np.arange(2), seeds=range(3))) == [0]
