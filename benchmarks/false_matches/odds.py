"""How often an innocent record's odds pass, against their bound, and what keeping odds costs.

Every trial is a pair of its own, under a key of its own. Both replies are sampled afresh from the
odds that a real reply had, whatever came before. They therefore never drift apart, which gives
them more chances to agree than real replies have.
"""

import random
import statistics
import time
from functools import cache
from unittest import mock

import numpy as np

from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import figure, table
from benchmarks.harness.timing import seconds
from benchmarks.inputs.assistant_replies import replies
from benchmarks.inputs.registries import fresh_registry
from bimark_provenance import ChatBiMark
from bimark_provenance.backends.step import host
from bimark_provenance.evaluation.work_prompts import WORK_PROMPTS
from bimark_provenance.passages import odds_bet
from bimark_provenance.passages.bound import allowance
from bimark_provenance.passages.kept import KeptReply
from bimark_provenance.passages.letters import Letters
from bimark_provenance.passages.odds import Step, limits
from bimark_provenance.watermark import Marker, Prf, Profile
from bimark_provenance.watermark.reweight import reweight_runs, run_groups

ALPHAS = (1e-1, 1e-2, 1e-3, 1e-4)
TRIALS, SHARING_TRIALS, CONVERSATION_TRIALS = sized((10_000, 2000, 1000), smoke=(20, 10, 5))
STEPS = 24
REPLIES, TOKENS = sized((10, 200), smoke=(1, 20))

_PROFILE, _BLOCKS = Profile.coded(), 4


@cache
def _shares(levels):
    """Probabilities that these levels can stand for."""
    low, high = limits(np.frombuffer(levels, np.uint8))
    return low + (high - low) * (1 - low.sum()) / (high - low).sum()


def _replay(steps, rng, prf, message):
    """The steps with other outcomes. Each token of a step has an id that no other step's has."""
    marker, ids, replayed = Marker(prf, message), [], []
    for number, step in enumerate(steps):
        shares = _shares(step.levels)
        tokens = 16 * number + np.arange(len(shares))
        if len(shares) > 1 and (context := marker.follow(ids)) is not None:
            runs, coins = (
                run_groups(prf.sides(tokens), _PROFILE.layers),
                prf.coins(context, message),
            )
            shares = reweight_runs(shares, runs, coins, _PROFILE.delta)
        [drawn] = rng.choices(range(len(shares)), shares)
        ids.append(int(tokens[drawn]))
        text = step.candidates[drawn] if drawn < len(step.candidates) else " otherwise"
        replayed.append(step._replace(text=text, drawn=drawn))
    return replayed


def _pair(rng, shared, prf=None):
    """Our reply's steps, and the text of an outsider whose message has ``shared`` of our blocks."""
    steps = rng.choice(replies("score")).steps
    start = rng.randrange(len(steps) - STEPS)
    prf, common = prf or Prf(rng.randbytes(32), _PROFILE), rng.getrandbits(16 * shared)
    ours, theirs = (
        _replay(
            steps[start : start + STEPS],
            rng,
            prf,
            common | rng.getrandbits(64 - 16 * shared) << 16 * shared,
        )
        for _ in range(2)
    )
    return ours, "".join(step.text for step in theirs)


def _row(label, bits, shared=0):
    chances = np.array([allowance(max(0.0, bit), shared, _BLOCKS) for bit in bits])
    return [label, len(bits), *(int((chances <= alpha).sum()) for alpha in ALPHAS)]


def calibration(options):
    rng = random.Random("odds")

    def alone(shared, trials):
        pairs = (_pair(rng, shared) for _ in range(trials))
        return [odds_bet.evidence(steps, Letters(text)) for steps, text in pairs]

    def together():
        prf = Prf(rng.randbytes(32), _PROFILE)
        ours, theirs = zip(*(_pair(rng, 0, prf) for _ in range(3)), strict=True)
        text = Letters("\n\n".join(theirs))
        return np.cumsum([odds_bet.carried(steps, text, STEPS) for steps in ours]).max()

    rows, sharing = [_row("Replies to the same request", alone(0, TRIALS))], {}
    for shared in (1, 2):
        sharing[shared] = alone(shared, SHARING_TRIALS)
        rows.append(_row(f"With {shared} of 4 blocks in common", sharing[shared], shared))
    rows.append(
        _row("Conversations of three replies", [together() for _ in range(CONVERSATION_TRIALS)])
    )
    header = ["False matches at α =", "Trials", *ALPHAS]
    yield table("calibration", header, rows)
    unguarded = (_row(f"With {n} in common, and no margin", bits) for n, bits in sharing.items())
    yield table("no_margin", header, unguarded)


def cost(options):
    """Whole calls vary by more than this costs, so the work that odds add is timed by itself."""
    provenance, _ = fresh_registry("wording")
    llm = ChatBiMark(
        model=options.model, engine="llama.cpp", provenance=provenance, temperature=0.7
    )
    llm.invoke("Load the model.", max_tokens=TOKENS)
    spent, shares = [], []

    def timed(work):
        def run(*arguments):
            began = time.perf_counter()
            try:
                return work(*arguments)
            finally:
                spent.append(time.perf_counter() - began)

        return run

    with (
        mock.patch.object(host, "encode_odds", timed(host.encode_odds)),
        mock.patch.object(Step, "of", timed(Step.of)),
        mock.patch.object(KeptReply, "encrypt", timed(KeptReply.encrypt)),
    ):
        for prompt in WORK_PROMPTS[:REPLIES]:
            spent.clear()
            whole = seconds(lambda p=prompt: llm.invoke(p, min_tokens=TOKENS, max_tokens=TOKENS))
            assert len(spent) == 2 * TOKENS + 1
            shares.append(sum(spent) / whole)
    median = figure(statistics.median(shares), "{:.1%}")
    yield table("cost", ["Keeping odds", "Median"], [["Share of a reply's time", median]])


PARTS = [calibration, cost]
