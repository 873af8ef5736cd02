"""The assist's reading of a rewrite, on each local engine."""

import random

import numpy as np
import pytest

from bimark_provenance.backends.choose import assist_of, choose_backend
from bimark_provenance.backends.transformers.assist import ModelAssist
from tests.passages.test_odds import outcomes
from tests.support.odds import rewritten_replies, store


@pytest.mark.parametrize("seed", range(3))
def test_no_score_depends_on_the_token_that_it_is_about(engine, seed):
    """The tiny model's tokenizer is not the writer's, and cuts most of its tokens into pieces."""
    rng, assist = random.Random(seed), assist_of(choose_backend(**engine))
    reply = rewritten_replies()[seed]
    steps, text = list(reply.steps[:30]), reply.rewrites["polished"][:200]
    steps[5] = steps[5]._replace(text="")  # As a special token is.
    at = rng.choice([n for n in range(30) if len(steps[n].candidates) > 1])
    for step in (5, at):
        rows = sum(len(earlier.levels) for earlier in steps[: step + 1])
        expected = assist.rewrite_scores(text, steps)[:rows]
        assert np.ptp(expected) > 1
        for outcome in outcomes(steps[step], rng):
            scores = assist.rewrite_scores(text, [*steps[:step], outcome, *steps[20:25]])
            np.testing.assert_allclose(scores[:rows], expected, atol=0.02, rtol=0.003)


def test_a_reply_longer_than_the_assists_context_is_scored_whole(engine):
    steps = [step for reply in rewritten_replies()[:3] for step in reply.steps]
    scores = assist_of(choose_backend(**engine)).rewrite_scores("word " * 900, steps)
    assert scores.shape == (sum(len(step.levels) for step in steps), 2)
    assert np.isfinite(scores).all()


def test_a_real_assist_finds_more_in_a_polished_reply(real, provenance):
    assist = ModelAssist(real["model"].model(), real["model"].tokenizer())
    gains = []
    for reply in sorted(rewritten_replies(), key=lambda reply: len(reply.steps))[2:5]:
        tenant = provenance.for_tenant(reply.id)
        store(tenant, reply)
        options = {"weak_leads": True, "alpha": 1e-30}
        [alone], [assisted] = (
            tenant.audit(reply.rewrites["polished"], assist=given, **options).matches
            for given in (None, assist)
        )
        gains.append(np.log2(alone.false_match_bound / assisted.false_match_bound))
    assert np.mean(gains) > 2
