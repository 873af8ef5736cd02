"""Summaries and translations under every scheme in the paper's table of downstream tasks.

Each text has a key of its own. A figure is then a mean over keys, which is what an unbiased scheme
promises to leave unchanged.
"""

import random
from functools import partial

import numpy as np
from rouge_score.rouge_scorer import RougeScorer

from benchmarks.baselines.bimark import BiMark
from benchmarks.baselines.dipmark import Dipmark
from benchmarks.baselines.gamma_reweight import GammaReweight
from benchmarks.baselines.gumbel import Gumbel
from benchmarks.baselines.soft_red_list import SoftRedList
from benchmarks.baselines.synthid import SynthId
from benchmarks.generation.decoding import Job, Rules
from benchmarks.generation.model import Model
from benchmarks.generation.samplers import PlainSampler, SchemeSampler
from benchmarks.harness.cache import read_rows
from benchmarks.harness.sizes import sized
from benchmarks.harness.tables import estimate, figure, ranged, table
from benchmarks.inputs.corpus import corpus_for
from benchmarks.quality.bleu import bleu_beside
from bimark_provenance.backends.step.shaping import Shaping
from bimark_provenance.evaluation.statistics import mean

TRANSLATOR = "google/flan-t5-base"
SENTENCES = sized(150, smoke=4)
SUMMARIES = sized(50, smoke=2)
ARTICLE_TOKENS, SUMMARY_TOKENS, TRANSLATION_TOKENS = 150, 50, 100
TEMPERATURE = 0.7
UNMARKED = "Unmarked"
SCHEMES = {
    **{f"Soft Red List, δ = {bias:g}": partial(SoftRedList, bias=bias) for bias in (1, 1.5, 2)},
    "Gumbel sampling": Gumbel,
    "γ-reweight": GammaReweight,
    "DiPmark": Dipmark,
    "SynthID": SynthId,
    "BiMark": BiMark,
}


def _under_each_scheme(model, name, prompts, tokens, **limits):
    """For each scheme, the text that it gives for each prompt."""
    rng, jobs, labels = random.Random(name), [], [UNMARKED, *SCHEMES]
    for prompt in prompts:
        jobs.append(Job(prompt, PlainSampler(rng.getrandbits(64))))
        for scheme in SCHEMES.values():
            jobs.append(Job(prompt, SchemeSampler(rng.getrandbits(64), scheme(rng.randbytes(32)))))
    rules = Rules(Shaping(temperature=TEMPERATURE, top_k=50), tokens, **limits)
    texts = _decoded(model, model.write(name, jobs, rules))
    return {label: texts[place :: len(labels)] for place, label in enumerate(labels)}


def _decoded(model, rows):
    return [model.tokenizer.decode(row["ids"], skip_special_tokens=True) for row in rows]


def summaries(options):
    corpus, scorer = corpus_for(options), RougeScorer(["rouge1", "rougeL"])
    articles = corpus.articles[:SUMMARIES]
    openings = (corpus.tokenizer.decode(corpus.opening(item, ARTICLE_TOKENS)) for item in articles)
    prompts = [corpus.chat_prompt(f"Summarise this article.\n\n{text}") for text in openings]
    banned = tuple(sorted(corpus.tokenizer.all_special_ids))
    written = _under_each_scheme(corpus, "summaries", prompts, SUMMARY_TOKENS, banned=banned)

    def scores(label, kind):
        pairs = zip(articles, written[label], strict=True)
        found = [scorer.score(item["highlights"], text)[kind].fmeasure for item, text in pairs]
        return 100 * np.array(found)

    def row(label):
        first, longest = scores(label, "rouge1"), scores(label, "rougeL")
        change = estimate(mean(first - scores(UNMARKED, "rouge1")), "+.1f")
        shown = (figure(values.mean(), "{:.1f}") for values in (first, longest))
        return [label, *shown, "" if label == UNMARKED else change]

    yield table(
        "summaries", ["Summaries", "ROUGE-1", "ROUGE-L", "Change in ROUGE-1"], map(row, written)
    )


def translation(options):
    model, pairs = Model(TRANSLATOR, options.cache), read_rows(options.translations)
    # Neighbours come from one article, so the sentences are spread over the file. A batch is padded
    # to its longest, so they are then sorted.
    pairs = random.Random(0).sample(pairs, SENTENCES)
    pairs.sort(key=lambda pair: len(pair["de"]))
    prompts = [
        model.tokenizer(f"Translate German to English: {it['de']}").input_ids for it in pairs
    ]
    stops, references = (model.tokenizer.eos_token_id,), [pair["en"] for pair in pairs]
    written = _under_each_scheme(model, "translation", prompts, TRANSLATION_TOKENS, stops=stops)
    jobs = [Job(prompt, PlainSampler(0)) for prompt in prompts]
    greedy = model.write("greedy", jobs, Rules(Shaping(top_k=1), TRANSLATION_TOKENS, stops))
    written["Greedy decoding, which cannot be marked"] = _decoded(model, greedy)

    def row(label):
        score, change = bleu_beside(written[label], written[UNMARKED], references)
        return [label, ranged(*score, ".1f"), "" if label == UNMARKED else ranged(*change, "+.1f")]

    yield table("translation", ["German to English", "BLEU", "Change in BLEU"], map(row, written))


PARTS = [summaries, translation]
