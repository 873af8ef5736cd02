"""No sampler that a request allows for draws a token more often than its ceiling."""

import random

import numpy as np
import pytest

from bimark_provenance.keys import Secret
from bimark_provenance.logprobs import fit
from bimark_provenance.logprobs.apis import ReplyDelta
from bimark_provenance.logprobs.replies import ListedReply
from bimark_provenance.logprobs.sampler import CANDIDATES, Behaviour, UnboundedError, sampler_of
from bimark_provenance.passages import odds_bet, verbatim
from bimark_provenance.passages.ceilings import Chances
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.passages.letters import Letters
from tests.support.hosted import distribution, softmax

WORDS = [f" w{n}x" for n in range(80)]


def entry(logits, token, *, decimals=7, drawn_first=False):
    shown = np.log(softmax(logits)).round(decimals).tolist()
    top = np.argsort(-logits, kind="stable")[:CANDIDATES].tolist()
    top = [token, *(it for it in top if it != token)][:CANDIDATES] if drawn_first else top
    listed = [{"token": WORDS[it], "logprob": shown[it]} for it in top]
    return {"token": WORDS[token], "logprob": shown[token], "top_logprobs": listed}


def steps_of(entries, request, behaviour, text=None, reasoning=""):
    reply = ListedReply()
    reply.add(ReplyDelta(0, "", reasoning, entries))
    text = "".join(it["token"] for it in entries) if text is None else text
    return reply.odds(text, request, sampler_of(request, "chat", behaviour), "").steps


def a_case(seed):
    """A request, what a probe found, and a step of a server that is within that."""
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    request = {"temperature": rng.choice([0.2, 0.7, 1, 1.6]), "top_k": rng.choice([0, 3, 40, 40])}
    request |= {"top_p": rng.choice([1, 0.9, 0.9, 0.5]), "min_p": rng.choice([0, 0, 0, 0.05])}
    request |= rng.choice(
        [{}, *[{"repeat_penalty": 1.1}] * 3, {"presence_penalty": 0.6, "frequency_penalty": 0.3}]
    )
    last, decimals = rng.random() < 0.7, rng.choice([7, 7, 7, 2])
    order = rng.choice([None, "either", *["temperature last" if last else "temperature first"] * 3])
    behaviour = Behaviour(software="llama-server", order=order, rounding=max(1e-4, 0.1**decimals))
    real = request | {"temperature": request["temperature"] * rng.uniform(0.95, 1)}
    if order is None:
        real |= {"top_k": rng.choice([0, 1, 2, 9]), "top_p": rng.uniform(0.3, 1.2)}
        real["temperature"] *= rng.choice([1, 1, 0.4])
    logits = rng.choice([-30, 0, 15, 60]) + numbers.normal(0, rng.choice([0.5, 2, 5]), len(WORDS))
    logits = logits if rng.random() < 0.8 else (logits * 4).round() / 4  # Ties, as in bfloat16.
    likely = np.argsort(-logits)[:12].tolist()
    in_prompt, earlier = (
        rng.sample(likely, rng.randrange(2)),
        rng.choices(likely, k=rng.randrange(7)),
    )
    request["messages"] = [{"content": "".join(WORDS[it] for it in in_prompt).strip()}]
    chances = distribution(logits, real, in_prompt + earlier, last)
    before = [entry(logits, token) for token in earlier]

    def step(token):
        listed = entry(logits, token, decimals=decimals, drawn_first=seed % 2)
        return steps_of([*before, listed], request, behaviour)[-1]

    return chances, step


@pytest.mark.parametrize("seeds", [range(first, first + 150) for first in range(0, 900, 150)])
def test_every_row_is_drawn_within_its_ceiling(seeds):
    slack = []
    for seed in seeds:
        chances, step = a_case(seed)
        own = step(int(chances.argmax()))
        rows = [chances[WORDS.index(text)] for text in own.candidates]
        rows, ceilings = np.array([*rows, 1 - sum(rows)]), Chances.of([own]).ceilings[0]
        assert np.all(rows <= ceilings[: len(rows)] + 1e-9), seed
        slack.append(ceilings.sum())
    assert np.quantile(slack, 0.25) < 1.3  # Ceilings of 1 would pass all else.


@pytest.mark.parametrize("seed", range(25))
def test_no_bet_gains_on_average_and_only_the_drawn_row_depends_on_the_draw(seed):
    chances, step = a_case(seed)
    outcomes = {token: step(token) for token in np.flatnonzero(chances > 1e-7).tolist()}
    assert len({(it.candidates, it.levels, it.ceilings) for it in outcomes.values()}) == 1
    logs = np.random.default_rng(seed).normal(0, 3, len(next(iter(outcomes.values())).levels))
    gains = [
        odds_bet.factors(feature_table([it], Letters("")), logs)[0] for it in outcomes.values()
    ]
    assert chances[list(outcomes)] @ gains <= 1 + 1e-9


def test_known_settings_leave_nearly_all_of_the_evidence_and_unknown_ones_most():
    rng, request = np.random.default_rng(0), {"temperature": 0.7, "top_k": 10, "top_p": 0.9}
    entries, bits = [], 0
    for logits in rng.normal(0, 3, (200, len(WORDS))):
        chances = distribution(logits, request)
        entries.append(entry(logits, token := rng.choice(len(WORDS), p=chances)))
        bits -= np.log2(chances[token])
    text = Letters("".join(it["token"] for it in entries))
    known, unknown = (
        steps_of(entries, request, Behaviour(software="llama-server", order=order))
        for order in ("temperature last", None)
    )
    assert 0.9 * bits < verbatim.evidence(known, text) < bits
    assert 0.6 * bits < verbatim.evidence(unknown, text) < 0.8 * bits
    secret, kept = Secret.generate(), KeptReply("text", known)
    assert KeptReply.decrypt(secret, kept.encrypt(secret)) == kept


def listed(*texts):
    other = {"token": " or", "logprob": -1.0}
    return [
        {"token": it, "logprob": -1.0, "top_logprobs": [{"token": it, "logprob": -1.0}, other]}
        for it in texts
    ]


@pytest.mark.parametrize(
    ("tokens", "text", "more", "kept"),
    [
        (["A", " b", "<|im_end|>"], "A b", {}, ["A", " b"]),
        (["A", "b"], "A b\n", {}, ["A", "b"]),
        (["<think>", "A", " b", "</think>", "A", " b"], "A b", {"reasoning": "A b"}, ["A", " b"]),
        (["A", " \ufffd", "\ufffd", " b"], "A 😀 b", {}, ["A", " \ufffd", "\ufffd", " b"]),
        (
            ["A", "bytes:\\xe2\\x80", "\\x99", "s"],
            "A’s",
            {},
            ["A", *["\ufffd" * n for n in (2, 1)], "s"],
        ),
        (["A", " b", " END"], "A b", {"request": {"stop": ["END"]}}, ["A", " b"]),
        (["A", " b", " END"], "A b", {}, None),
        (["Secret", " A", " b"], "A b", {}, None),
        (["A", " b"], "A b, and more", {}, None),
        (["token_id:7"], "A", {}, None),
    ],
)
def test_only_the_tokens_that_spell_the_answer_are_kept(tokens, text, more, kept):
    arguments = (
        listed(*tokens),
        more.get("request", {}),
        Behaviour(),
        text,
        more.get("reasoning", ""),
    )
    if kept is None:
        with pytest.raises(UnboundedError, match="tokens-differ"):
            steps_of(*arguments)
    else:
        assert [step.text for step in steps_of(*arguments)] == kept


@pytest.mark.parametrize(
    "change",
    [
        {"logprob": 0.0, "top_logprobs": []},
        {"top_logprobs": listed("x")[0]["top_logprobs"], "logprob": -0.5},
        {"top_logprobs": [{"token": it, "logprob": 0.0} for it in ("c", "d")], "logprob": 0.0},
        {"top_logprobs": [{"token": "c", "logprob": float("nan")}]},
    ],
    ids=["speculative", "joined to another token", "above 1", "nan"],
)
def test_odds_end_before_a_step_that_is_not_listed_properly(change):
    entries = listed("a", "b", "c", "d")
    entries[2] |= change
    assert [step.text for step in steps_of(entries, {}, Behaviour())] == ["a", "b"]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"seed": 0}, "seeded"),
        ({"options": {"seed": 42}}, "seeded"),
        ({"temperature": 0}, "greedy"),
        ({"top_k": 1}, "greedy"),
        ({"options": {"temperature": 0.3}}, "unknown-setting"),
        ({"watermarking": True}, "unknown-setting"),
        ({"response_format": {"type": "json_object"}}, "grammar"),
        ({"text": {"format": {"type": "json_schema"}}}, "grammar"),
        ({"format": "json"}, "grammar"),
        ({"guided_regex": "a+"}, "grammar"),
        ({"tool_choice": "required"}, "grammar"),
        ({"tool_choice": {"type": "function"}}, "grammar"),
        ({"logit_bias": {"7": 5}}, "bias"),
        ({"presence_penalty": -1}, "bias"),
        ({"repetition_penalty": 0.8}, "bias"),
        ({"min_tokens": 50}, "bias"),
        ({"options": {"mirostat": 2}}, "unknown-setting"),
        ({"prediction": {"content": "x"}}, "unknown-setting"),
        ({"a_sampler_of_next_year": 0.3}, "unknown-setting"),
        ({"temperature": "hot"}, "unknown-setting"),
    ],
)
def test_what_cannot_be_allowed_for_leaves_no_bound(fields, reason):
    with pytest.raises(UnboundedError, match=reason):
        sampler_of(fields, "chat", Behaviour())


def test_a_probe_with_a_servers_watermark_off_holds_only_for_requests_that_turn_it_off():
    probed = Behaviour(switches={"watermarking": False})
    assert sampler_of({"watermarking": False}, "chat", probed) == sampler_of(
        {}, "chat", Behaviour()
    )
    with pytest.raises(UnboundedError, match="unknown-setting"):
        sampler_of({}, "chat", probed)


def test_a_stated_penalty_that_is_too_small_for_a_probe_to_see_is_allowed_for():
    probed = Behaviour(software="llama-server", defaults={"repeat_penalty": 1.01}, penalises=False)
    assert sampler_of({}, "chat", probed).repetition == 1.01


def test_steps_that_could_be_part_of_a_stop_string_are_not_tested():
    steps = steps_of(listed("A", "\n", "Ob", "long", " b", "x\nObs:y", " c"), {}, Behaviour())
    assert fit.always_listed(steps, ["\nObs:"]).tolist() == [
        True,
        False,
        False,
        False,
        True,
        False,
        True,
    ]


def test_settings_that_do_nothing_are_not_held_against_a_request():
    idle = {"seed": None, "logit_bias": {}, "format": "", "options": {"mirostat": 0, "seed": -1}}
    idle |= {"response_format": {"type": "text"}, "tools": [{}], "tool_choice": "auto"}
    assert sampler_of(idle, "chat", Behaviour()) == sampler_of({}, "chat", Behaviour())
