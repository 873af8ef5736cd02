"""Fit the bettors on odds, and write them to ``bimark_provenance/passages/fitted.py``.

    python -m benchmarks.fit_bettors ASSIST.gguf

It reads only the replies of the part ``fit`` and their rewrites, whose requests no benchmark
scores. Each bettor is trained to make its evidence as large as it can be.
"""

import argparse
import base64
import random
import textwrap
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path

from benchmarks.harness.cache import ROOT
from benchmarks.inputs.assistant_replies import replies, shuffle_sentences
from benchmarks.inputs.cached_assist import CachedAssist
from bimark_provenance.evaluation.edits import crop, delete_words, quote_in_mail, replace_words
from bimark_provenance.passages.features import feature_table
from bimark_provenance.passages.letters import Letters
from bimark_provenance.passages.odds import MOST_CANDIDATES
from bimark_provenance.passages.odds_bet import LIMIT

HIDDEN = (48, 24)
EPOCHS = 12
#: The assist is slow, so its bettor is fitted on these kinds of so many replies.
ASSISTED_REPLIES = 42
ASSISTED_KINDS = ("polished", "shortened", "paraphrased")

_TARGET = ROOT / "bimark_provenance" / "passages" / "fitted.py"
_HEAD = '''"""Each bettor's sizes and weights, as ``benchmarks.fit_bettors`` wrote them."""

BETTORS: dict[str, tuple[tuple[int, ...], str]] = {
'''
_STEPS_AT_ONCE = 512


def light_examples(rows):
    """Each reply against copies of it that were edited without being understood."""
    rng = random.Random(0)
    for row in rows:
        before, after = (other.text for other in rng.sample(rows, 2))
        edited = replace_words(row.text, rng, rng.uniform(0.05, 0.35))
        for text in (
            rng.choice([row.text, quote_in_mail(row.text, rng), f"{before}\n{row.text}\n{after}"]),
            rng.choice([edited, " ".join(edited.split())]),
            shuffle_sentences(rng.choice([row.text, row.text, edited]), rng),
            rng.choice(
                [crop(row.text, rng), delete_words(row.text, rng, 0.15), f"{before} {edited}"]
            ),
        ):
            table = feature_table(row.steps, Letters(text))
            yield table, table.features


def rewrite_examples(rows, assist=None):
    for row in rows:
        for kind, text in row.rewrites.items():
            if assist is None or kind in ASSISTED_KINDS:
                table = feature_table(row.steps, Letters(text))
                scores = assist and assist.rewrite_scores(text, row.steps)
                yield table, table.features if assist is None else table.assisted(scores)


def fit(examples, start=None, epochs=EPOCHS):
    """The layers. With a ``start``, they begin as those, and ignore the inputs that are new."""
    features, rows, log_odds, drawn = _padded(list(examples))
    torch.manual_seed(0)
    sizes = (features.shape[1], *HIDDEN, 1)
    layers = [torch.nn.Linear(*pair) for pair in pairwise(sizes)]
    with torch.no_grad():
        for layer, (matrix, bias) in zip(layers, start or (), strict=False):
            layer.weight.zero_()[:, : len(matrix)] = torch.from_numpy(matrix.T)
            layer.bias[:] = torch.from_numpy(bias)
    hidden = (part for layer in layers[:-1] for part in (layer, torch.nn.ReLU()))
    network = torch.nn.Sequential(*hidden, layers[-1])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.2)
    total = epochs * -(-len(drawn) // _STEPS_AT_ONCE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.008, total_steps=total)
    for _ in range(epochs):
        for batch in torch.randperm(len(drawn)).split(_STEPS_AT_ONCE):
            real, logs = rows[batch] >= 0, torch.zeros(len(batch), rows.shape[1])
            logs[real] = LIMIT * torch.tanh(network(features[rows[batch][real]])[:, 0] / LIMIT)
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(logs + log_odds[batch], drawn[batch]).backward()
            optimiser.step()
            schedule.step()
    return [(it.weight.detach().numpy().T, it.bias.detach().numpy()) for it in layers]


def _padded(examples):
    """All features, and by step: its rows among them, their log-probabilities and the drawn one."""
    rows, log_odds, drawn, done = [], [], [], 0
    for table, _ in examples:
        places = table.first[:, None] + np.arange(MOST_CANDIDATES + 1)
        real = places < np.append(table.first[1:], len(table.low))[:, None]
        middle = np.log((table.low + table.high) / 2).take(places, mode="clip")
        worth = table.high[table.first] < 1  # Nothing can be won on a step that is certain.
        rows.append(np.where(real, places + done, -1)[worth])
        log_odds.append(np.where(real, middle, -np.inf).astype(np.float32)[worth])
        drawn.append((table.drawn - table.first)[worth])
        done += len(table.low)
    parts = ([features for _, features in examples], rows, log_odds, drawn)
    return [torch.from_numpy(np.concatenate(part)) for part in parts]


def write(bettors, target=_TARGET):
    entries = []
    for name, layers in bettors.items():
        sizes = (len(layers[0][0]), *(len(bias) for _, bias in layers))
        values = np.concatenate([part.ravel() for layer in layers for part in layer])
        encoded = base64.b64encode(values.astype("<f2").tobytes()).decode()
        lines = "\n".join(f'        "{line}"' for line in textwrap.wrap(encoded, 88))
        entries.append(f'    "{name}": (\n        {sizes},\n{lines},\n    ),\n')
    target.write_text(f"{_HEAD}{''.join(entries)}}}\n", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit_bettors")
    parser.add_argument("assist", help="a GGUF file of SmolLM2-360M-Instruct")
    parser.add_argument("--cache", type=Path, default=user_cache_path("bimark") / "benchmarks")
    arguments, rows = parser.parse_args(), replies("fit")
    assist = CachedAssist(arguments.assist, arguments.cache)
    rewrite = fit(rewrite_examples(rows))
    assisted = fit(rewrite_examples(rows[:ASSISTED_REPLIES], assist), rewrite, EPOCHS // 3)
    write({"light": fit(light_examples(rows)), "rewrite": rewrite, "assisted": assisted})


if __name__ == "__main__":
    main()
