"""The headline figures again on Gemma 3 270M, which has another tokenizer and other makers."""

import random
from functools import cache

from benchmarks.attribution.tracing import whole_message
from benchmarks.attribution.tuning import contexts_table, layers_table
from benchmarks.harness.tables import percent, table
from benchmarks.inputs.corpus import Corpus
from benchmarks.inputs.registries import RECORDS
from benchmarks.inputs.work_registry import (
    TEMPERATURES,
    attribution_column,
    by_temperature,
    strangers_column,
)
from bimark_provenance.audit.watermark.schemes import SchemeSearch
from bimark_provenance.audit.watermark.search import find_messages
from bimark_provenance.evaluation.edits import EDITS
from bimark_provenance.evaluation.simulated import SimulatedRecords
from bimark_provenance.watermark import Profile

REPLACED = "10% of words replaced"
_NEWS = "coded-short"


class _BaseModel(Corpus):
    """It was not tuned to chat, so it gets a question to answer, and ends before the next one."""

    @property
    def ends(self):
        return self.tokenizer.eos_token_id, self.tokenizer.convert_tokens_to_ids("Question")

    def chat_prompt(self, request):
        return self._started(f"Question: {request}\n\nAnswer:")

    def opening(self, article, tokens):
        return self._started(article["article"])[:tokens]

    def _started(self, text):
        """Gemma writes badly without its first token, which not every tokenizer adds."""
        ids = self.tokenizer(text, add_special_tokens=False).input_ids
        return [self.tokenizer.bos_token_id, *ids]


@cache
def _corpus(options):
    return _BaseModel(str(options.gemma.absolute()), options.cache, options.articles)


def work(options):
    corpus, edits = _corpus(options), {REPLACED: EDITS[REPLACED]}
    columns = [attribution_column(corpus, temperature, edits) for temperature in TEMPERATURES]
    yield by_temperature("attribution", columns)


def strangers(options):
    column = strangers_column(_corpus(options), TEMPERATURES[0], each=1)
    yield table("strangers", ["Strangers", f"Temperature {TEMPERATURES[0]}"], column.items())


def news(options):
    """By the watermark alone, against messages in memory."""
    corpus, profile, rng = _corpus(options), Profile.coded(), random.Random(0)
    crowd = SimulatedRecords(profile, [message for _, message in corpus.texts(_NEWS)], RECORDS)
    target = SchemeSearch(corpus.prf(profile), corpus.stored_tokenizer, crowd)

    def share(tokens, edit=lambda text, rng: text):
        return percent(
            [hit.message for hit in find_messages(edit(text, rng), [target], 1e-6).hits]
            == [message]
            for text, message in corpus.texts(_NEWS, tokens)
        )

    rows = [
        *([f"Attributed at {tokens} tokens", share(tokens)] for tokens in (50, 75, 100)),
        [f"The same with {REPLACED}", share(100, EDITS[REPLACED])],
        ["Whole message extracted at 100 tokens", whole_message(corpus, _NEWS, 100)],
    ]
    yield table("news", ["News, by the watermark alone", "Gemma"], rows)


def tuning(options):
    corpus, columns = _corpus(options), {"Gemma, news, 100 tokens": _NEWS}
    yield layers_table(corpus, columns)
    yield contexts_table(corpus, columns)


PARTS = [work, strangers, news, tuning]
