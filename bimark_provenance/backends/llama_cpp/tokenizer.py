"""Make a tokenizer that gives llama.cpp's ids, so that audits need neither engine nor model.

transformers' own reader of GGUF files goes by the architecture, and so knows fewer models than
llama.cpp and splits some texts differently.
"""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from tokenizers import (
    AddedToken,
    Regex,
    Tokenizer,
    decoders,
    models,
    normalizers,
    pre_tokenizers,
    processors,
)

from bimark_provenance.backends.llama_cpp.library import importing_extra
from bimark_provenance.backends.llama_cpp.native import Model
from bimark_provenance.backends.llama_cpp.pretokenizers import pretokenizers_for
from bimark_provenance.errors import BackendError

_KEY = "tokenizer.ggml."
_TEMPLATE = "tokenizer.chat_template"
_CONTROL, _UNUSED = 3, 5
_SPACE = "▁"
_SAMPLED_TOKENS, _SAMPLES = 800, 4
_ADVICE = "Pass tokenizer= with the hub id or the folder of the model that this file was made from."
#: Texts that the pretokenizers split differently.
_PROBES = (
    "It's 10:45, and they'LL pay $1234567.89 (or 20%) by 2031-04-05... I'd say so!",
    " One line.\n\nAnother,\n  indented;\r\n\ttabbed   and spaced.  \n",
    "def getHTTPResponse(a_b):\n    return {'x': [1, 22, 333]}  # `y` <= z/\n/w",
    "L'été dernier, Straße und Übergrößen; ¿qué pasó? Şimdi İstanbul'da.",
    "Прилив начинается в 6 часов. Η παλίρροια έρχεται.",
    "潮汐是由月球引起的，每天2次。今日はいい天気ですね。조수는 달 때문에 생깁니다.",
    "ज्वार चंद्रमा के कारण आता है। น้ำขึ้นน้ำลง",
    "يحدث المد بسبب القمر ١٢٣. הגאות מגיעה 🌊👍🏽",
)


def build_tokenizer(header: Mapping[str, Any], model: Model) -> Any:
    """The transformers tokenizer of a GGUF file, with its chat template."""
    best = _best_candidate(header, model)
    added = {item: token.content for item, token in best.get_added_tokens_decoder().items()}
    roles = {"bos_token": model.bos, "eos_token": model.eos}
    roles["pad_token"] = header.get(f"{_KEY}padding_token_id", -1)
    roles["unk_token"] = header.get(f"{_KEY}unknown_token_id", -1)
    if model.adds_bos and (bos := best.id_to_token(model.bos)) is not None:
        start = {"id": "start", "ids": [model.bos], "tokens": [bos]}
        best.post_processor = processors.TemplateProcessing("start $A", special_tokens=[start])
    named = {role: added[token] for role, token in roles.items() if token in added}
    return _tokenizer_class()(tokenizer_object=best, chat_template=_chat_template(header), **named)


def check_tokenizer(tokenizer: Any, header: Mapping[str, Any]) -> None:
    """Refuse a caller's own tokenizer if its ids mean other tokens than the file's do."""
    tokens, vocabulary = header.get(f"{_KEY}tokens", []), tokenizer.get_vocab()
    same = sum(vocabulary.get(text) == token for token, text in enumerate(tokens))
    # Converters respell a few tokens, and pad the vocabulary.
    if same < 0.95 * len(vocabulary):
        raise BackendError(
            f"The tokenizer is not this model's: only {same:,} of its {len(vocabulary):,} "
            "tokens have the same id in the GGUF file. Leave tokenizer= out, or name the "
            "model's own."
        )


def _tokenizer_class() -> Any:
    """Without torch, importing transformers says that no model can run, which is not so here."""

    def keep(record: logging.LogRecord) -> bool:
        return "PyTorch was not found" not in record.getMessage()

    log = logging.getLogger("transformers")
    log.addFilter(keep)
    try:
        with importing_extra():
            from transformers import PreTrainedTokenizerFast
    finally:
        log.removeFilter(keep)
    return PreTrainedTokenizerFast


def _best_candidate(header: Mapping[str, Any], model: Model) -> Tokenizer:
    expected: dict[str, list[int]] = {}
    best, fewest = "", math.inf
    for candidate in _candidates(header, model):
        expected = expected or {text: model.tokenize(text) for text in _probe_texts(candidate)}
        misses = sum(candidate.encode(text).ids != ids for text, ids in expected.items())
        if not misses:
            return candidate
        if misses < fewest:
            best, fewest = candidate.to_str(), misses
    if 2 * fewest > len(expected):
        kind = ", ".join(filter(None, (header.get(f"{_KEY}model"), header.get(f"{_KEY}pre"))))
        raise BackendError(
            f"This model's tokenizer ({kind}) cannot be rebuilt from its GGUF file, so no audit "
            f"could read its text. {_ADVICE}"
        )
    warnings.warn(
        "The tokenizer that was rebuilt from this GGUF file splits some text differently from "
        f"llama.cpp, which weakens audits of such text. {_ADVICE}",
        stacklevel=2,
    )
    return Tokenizer.from_str(best)


def _probe_texts(tokenizer: Tokenizer) -> list[str]:
    """Our own texts, and some that are made of tokens from all over this vocabulary."""
    size = tokenizer.get_vocab_size(with_added_tokens=False)
    sample = range(0, size, 1 + size // _SAMPLED_TOKENS)
    made = [tokenizer.decode(list(sample[start::_SAMPLES])) for start in range(_SAMPLES)]
    return [*_PROBES, *made]


def _candidates(header: Mapping[str, Any], model: Model) -> Iterator[Tokenizer]:
    """The same tokenizer, with each configuration in turn that this vocabulary may need."""
    kind = header.get(f"{_KEY}model")
    if kind not in ("llama", "gpt2", "gemma4"):
        return
    texts = _token_texts(header)
    ids = {text: token for token, text in enumerate(texts)}
    listed = (_split_merge(merge) for merge in header.get(f"{_KEY}merges", ()))
    merges = (
        _merges_by_score(ids, header.get(f"{_KEY}scores") or [0] * len(texts))
        if kind == "llama"
        else [(a, b) for a, b in listed if a in ids and b in ids and a + b in ids]
    )
    in_bytes = kind == "gpt2" and "<0x0A>" not in ids
    tokenizer = Tokenizer(models.BPE(ids, merges, byte_fallback=not in_bytes))
    types = header.get(f"{_KEY}token_type") or [0] * len(texts)
    # llama.cpp lets some control tokens be shown, for its own parsers. Ours go by the template.
    tokenizer.add_tokens(
        [
            AddedToken(
                texts[token],
                lstrip=value.lstrip,
                rstrip=value.rstrip,
                normalized=False,
                special=value.control or types[token] == _CONTROL,
            )
            for token, value in model.added_tokens().items()
            if token < len(texts)
        ]
    )
    steps: list[Any] = [normalizers.NFC()] if header.get(f"{_KEY}normalizer.nfc") else []
    if not in_bytes:
        prefixed = header.get(f"{_KEY}add_space_prefix", kind == "llama")
        steps += [*([normalizers.Prepend(_SPACE)] * prefixed), normalizers.Replace(" ", _SPACE)]
        tokenizer.normalizer = normalizers.Sequence(steps)
        if kind != "llama":
            tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex("\n+"), "isolated")
        undo = [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
        tokenizer.decoder = decoders.Sequence(undo + [decoders.Strip(" ", 1, 0)] * prefixed)
        yield tokenizer
        return
    tokenizer.normalizer = normalizers.Sequence(steps) if steps else None
    tokenizer.decoder = decoders.ByteLevel()
    to_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    for pretokenizer in pretokenizers_for(header.get(f"{_KEY}pre") or "default"):
        splits = [
            pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in pretokenizer.patterns
        ]
        tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*splits, to_bytes])
        tokenizer.model.ignore_merges = pretokenizer.whole_words
        yield tokenizer


def _token_texts(header: Mapping[str, Any]) -> list[str]:
    """Each token's text, without the padding at the end, which stands for no text."""
    texts, types = list(header[f"{_KEY}tokens"]), header.get(f"{_KEY}token_type")
    while types and texts and types[len(texts) - 1] == _UNUSED:
        texts.pop()
    return [text or f"[EMPTY_{token}]" for token, text in enumerate(texts)]


def _split_merge(merge: str) -> tuple[str, str]:
    left, _, right = merge[1:].partition(" ")
    return merge[:1] + left, right


def _merges_by_score(ids: Mapping[str, int], scores: list[float]) -> list[tuple[str, str]]:
    """SentencePiece joins whichever two neighbours make the token with the best score."""
    return [
        (text[:cut], text[cut:])
        for text in sorted(ids, key=lambda text: (-scores[ids[text]], -len(text)))
        for cut in range(len(text) - 1, 0, -1)
        if text[:cut] in ids and text[cut:] in ids
    ]


def _chat_template(header: Mapping[str, Any]) -> str | dict[str, str] | None:
    usual: str | None = header.get(_TEMPLATE)
    variants = {name: header.get(f"{_TEMPLATE}.{name}") for name in header.get(f"{_TEMPLATE}s", ())}
    named = {name: value for name, value in {"default": usual, **variants}.items() if value}
    return named if variants else usual
