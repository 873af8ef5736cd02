"""A stand-in for a language model that needs no torch: it picks among random words, marked."""

import random
from functools import cache

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers

from bimark_provenance.evaluation.inputs import python_manual
from bimark_provenance.text.tokenizer import StoredTokenizer

ALPHABETS = {
    "russian": "абвгдежзиклмнопрстуфхцчшщыэюяй",
    "french": "abcdefghilmnoprstuéèêàçô",
    "persian": "ابپتجچخدرزسشعفقکگلمنوهی",
}


class Language:
    """A real byte-level BPE tokenizer, and the tokens that survive being decoded and re-read."""

    def __init__(self, corpus, *, spaced=True, size=3000):
        self.raw = Tokenizer(models.BPE())
        split = pre_tokenizers.ByteLevel(add_prefix_space=False)
        each_character = pre_tokenizers.FixedLength(1)
        self.raw.pre_tokenizer = (
            split if spaced else pre_tokenizers.Sequence([each_character, split])
        )
        self.raw.decoder = decoders.ByteLevel()
        trainer = trainers.BpeTrainer(
            vocab_size=size,
            special_tokens=["<end>", "<turn>"],
            initial_alphabet=split.alphabet(),
            show_progress=False,
        )
        self.raw.train_from_iterator(corpus, trainer)
        self.tokenizer = StoredTokenizer.of(self.raw)
        pieces = {token: self.raw.decode([token]) for token in range(self.raw.get_vocab_size())}
        self.words = [
            token
            for token, piece in pieces.items()
            if (piece[:1] == " " and piece[1:].isalpha() and len(piece) > 3)
            or (not spaced and piece.isalpha() and not piece.isascii())
        ]

    def sample(self, marker, tokens, rng, choices=20):
        ids = []
        for _ in range(tokens):
            candidates = rng.sample(self.words, choices)
            ids.append(rng.choices(candidates, marked_weights(marker, ids, candidates))[0])
        return self.raw.decode(ids)


def marked_weights(marker, ids, candidates):
    """What the mark makes of equal weights. For so few, plain Python is quicker than numpy."""
    weights = dict.fromkeys(range(len(candidates)), 1.0)
    if marker is not None and (context := marker.context_after(ids)) is not None:
        prf = marker.prf
        sides, delta = prf.sides(candidates).tolist(), prf.profile.delta
        for layer, coin in enumerate(prf.coins(context, marker.message)):
            masses = [0.0, 0.0]
            for at, weight in weights.items():
                masses[sides[at] >> layer & 1] += weight
            if moved := min(delta * masses[1], masses[0]) * (1 if coin else -1):
                factors = 1 - moved / masses[0], 1 + moved / masses[1]
                weights = {
                    at: weight * factor
                    for at, weight in weights.items()
                    if (factor := factors[sides[at] >> layer & 1])
                }
    return [weights.get(at, 0.0) for at in range(len(candidates))]


@cache
def language(name="english"):
    if name.startswith("english"):
        return Language(python_manual(), size=3000 if name == "english" else 2000)
    rng = random.Random(name)
    if name == "chinese":
        return Language([chr(0x4E00 + 7 * index) for index in range(900)] * 3, spaced=False)
    words = ["".join(rng.choices(ALPHABETS[name], k=rng.randint(3, 6))) for _ in range(400)]
    return Language([" " + " ".join(words)] * 3, size=4000)


def write(
    provenance,
    user_id="alice",
    *,
    tokens=120,
    lang="english",
    choices=20,
    text=None,
    seed=None,
    **record,
):
    """Record one output, and return its record id and its text."""
    tongue = language(lang)
    record = {"model_id": "stand-in", "prompt": "Write.", "tokenizer": tongue.tokenizer} | record
    recording = provenance.start(user_id=user_id, **record)
    if text is None:
        marker = recording.mark.marker() if recording.mark else None
        text = tongue.sample(
            marker, tokens, random.Random(recording.record_id if seed is None else seed), choices
        )
    recording.finish(text)
    return recording.record_id, text


@cache
def _human_words():
    return " ".join(python_manual()).split()


def human_text(words, start=0):
    return " ".join(_human_words()[start : start + words])


def named(result):
    """The users that an audit names."""
    return [match.record.user_id for match in result.matches]


def codes(result):
    """The codes of an audit's notes."""
    return [note.code.value for note in result.coded_notes]


def record(provenance, user_id="alice", text="A few words of a reply.", **details):
    """Commit a record-only output, which needs no tokenizer, and return its id."""
    recording = provenance.start(model_id="hosted", user_id=user_id, prompt="", **details)
    recording.finish(text)
    return recording.record_id
