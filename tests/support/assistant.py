"""A stand-in for a predictable model: replies to one request differ only at a few steps."""

import random

import numpy as np

from bimark_provenance.passages.codes import codes_of
from bimark_provenance.passages.draws import encode_draw
from bimark_provenance.passages.odds import Step, encode_odds
from bimark_provenance.recording import Outcome
from tests.support.writer import language, marked_weights


def compose(request, rng, marker=None, *, tokens=120, open_every=3, choices=4, lang="english"):
    """A reply's text and draws. One step in ``open_every`` picks evenly among ``choices`` words."""
    tongue, script = language(lang), random.Random(request)
    ids, draws = [], []
    for step in range(tokens):
        candidates = script.sample(tongue.words, choices if step % open_every == 0 else 1)
        before, after = np.ones(len(candidates)), marked_weights(marker, ids, candidates)
        [chosen] = rng.choices(range(len(candidates)), after)
        ids.append(candidates[chosen])
        draws.append(encode_draw(before, codes_of(tongue.tokenizer, candidates), chosen))
    return tongue.raw.decode(ids), draws


def answer_with_odds(provenance, user_id="alice", *, tokens=200, choices=6, seed=None):
    """Record a marked reply with its draws and odds. Returns its record's id and its text."""
    tongue = language()
    with provenance.start(
        model_id="stand-in", user_id=user_id, prompt="Write.", tokenizer=tongue.tokenizer
    ) as recording:
        rng = random.Random(recording.record_id if seed is None else seed)
        outcome = marked_outcome(recording.mark.marker(), rng, tokens, choices)
        recording.follow(lambda: outcome)
    return recording.record_id, outcome.text


def marked_outcome(marker, rng, tokens, choices):
    """Each step picks evenly among some random words."""
    tongue, before, ids, draws, steps = language(), np.ones(choices), [], [], []
    for _ in range(tokens):
        candidates = rng.sample(tongue.words, choices)
        [chosen] = rng.choices(range(choices), marked_weights(marker, ids, candidates))
        ids.append(candidates[chosen])
        draws.append(encode_draw(before, codes_of(tongue.tokenizer, candidates), chosen))
        steps.append(Step.of(tongue.tokenizer, ids[-1], encode_odds(before, np.array(candidates))))
    return Outcome(text=tongue.raw.decode(ids), draws=draws, odds=steps)


def answer(provenance, user_id="alice", request="Write.", *, marked=True, sampling=None, **style):
    """Record a reply with its draws, and return its recording and its text.

    With ``marked=False`` the watermark is left out, so that only the draws can find the reply.
    """
    recording = provenance.start(
        model_id="stand-in",
        user_id=user_id,
        prompt=request,
        tokenizer=language(style.get("lang", "english")).tokenizer,
        sampling=sampling,
    )
    marker = recording.mark.marker() if marked else None
    text, draws = compose(request, random.Random(f"{user_id} {request}"), marker, **style)
    recording.finish(text, draws=draws)
    return recording, text
