"""Marked text beside unmarked. Intervals are 95%, by bootstrap."""

import itertools
import statistics

from rouge_score.rouge_scorer import RougeScorer

from benchmarks.corpus import corpus_for
from benchmarks.output import table
from bimark_provenance.evaluation.statistics import mean, perplexity, repetition, word_runs


def news(options):
    corpus = corpus_for(options)

    def row(name):
        losses = [-statistics.fmean(text["logprobs"][:200]) for text in corpus.rows(name)]
        return [
            name,
            perplexity(losses),
            mean([100 * repetition(text) for text, _ in corpus.texts(name, 200)]),
        ]

    table(
        ["200 tokens", "Perplexity", "Repeated 4-grams, %"],
        map(row, ("plain", "coded", "paper", "mpac1.0", "mpac1.5")),
    )


def diversity(options):
    """Ten replies to each of ten prompts."""
    corpus = corpus_for(options)

    def row(name):
        texts, shares = iter(corpus.texts(f"{name}-repeat")), []
        while replies := list(itertools.islice(texts, 10)):
            pairs = [pair for text, _ in replies for pair in word_runs(text, 2)]
            shares.append(100 * len(set(pairs)) / len(pairs))
        return [name, mean(shares)]

    table(
        ["40 tokens", "Distinct word pairs across replies, %"],
        map(row, ("plain", "coded", "paper")),
    )


def summaries(options):
    corpus, scorer = corpus_for(options), RougeScorer(["rouge1", "rougeL"])

    def row(name):
        pairs = zip(corpus.articles, corpus.texts(f"{name}-summary"), strict=False)
        scores = [scorer.score(article["highlights"], text) for article, (text, _) in pairs]
        return [
            name,
            *(
                mean([100 * score[kind].fmeasure for score in scores])
                for kind in scorer.rouge_types
            ),
        ]

    table(["50 tokens", "ROUGE-1", "ROUGE-L"], map(row, ("plain", "coded")))


PARTS = [news, diversity, summaries]
