"""The demo model as a GGUF file. Its makers publish none, so one is made from their weights."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bimark_provenance.backends.llama_cpp.library import importing_extra
from bimark_provenance.backends.loading.shards import write_out
from bimark_provenance.backends.loading.sources import (
    DEMO_HINT,
    DEMO_ID,
    cache_folder,
    hub_options,
    load_error,
    packaged_demo,
    write_once,
)
from bimark_provenance.errors import BackendError

_HUB_FILES = ("config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors")
_CONFIG_FIELDS = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "head_count": "num_attention_heads",
    "head_count_kv": "num_key_value_heads",
    "layer_norm_rms_eps": "rms_norm_eps",
    "rope_freq_base": "rope_theta",
    "vocab_size": "vocab_size",
    "bos_token_id": "bos_token_id",
    "eos_token_id": "eos_token_id",
}
_HEADS = {"q_proj": "num_attention_heads", "k_proj": "num_key_value_heads"}

_log = logging.getLogger(__name__)


def demo_file(options: Mapping[str, Any]) -> Path:
    """An 8-bit copy in the cache folder, or the copy that the tests install."""
    if (packaged := packaged_demo()) is not None:
        return packaged
    with importing_extra():
        from huggingface_hub import hf_hub_download

    try:
        files = [
            Path(hf_hub_download(DEMO_ID, name, **hub_options(options))) for name in _HUB_FILES
        ]
    except Exception as error:
        raise load_error("model 'demo'", error, DEMO_HINT) from error
    snapshot, cache = files[0].parent, cache_folder()
    target = cache / f"{DEMO_ID.partition('/')[2]}-{snapshot.name[:12]}-Q8_0.gguf"

    def write(draft: Path) -> None:
        _log.warning("Converting the demo model into %s. This happens once.", target)
        convert(snapshot, draft)

    try:
        return write_once(target, write)
    except OSError as error:
        raise BackendError(
            f"The demo model cannot be written to {cache}: {error}. Make room there, or point "
            "BIMARK_CACHE at another folder."
        ) from error


def convert(folder: Path, target: Path) -> None:
    """Write a SmolLM2 checkpoint, which is a Llama in bfloat16, with 8-bit matrices."""
    with importing_extra():
        import gguf

    config, tokenizer, chat = (json.loads((folder / name).read_bytes()) for name in _HUB_FILES[:3])
    writer = gguf.GGUFWriter(target, "llama")
    for ours, theirs in _CONFIG_FIELDS.items():
        getattr(writer, f"add_{ours}")(config[theirs])
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    vocabulary, merges = tokenizer["model"]["vocab"], tokenizer["model"]["merges"]
    special = {token["id"] for token in tokenizer["added_tokens"]}
    control, normal = gguf.TokenType.CONTROL, gguf.TokenType.NORMAL
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(sorted(vocabulary, key=vocabulary.get))
    writer.add_token_types(
        [control if item in special else normal for item in range(len(vocabulary))]
    )
    writer.add_token_merges(
        [merge if isinstance(merge, str) else " ".join(merge) for merge in merges]
    )
    writer.add_chat_template(chat["chat_template"])

    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    for name, weights in _tensors(folder / _HUB_FILES[3]):
        if heads := _HEADS.get(name.split(".")[-2]):
            # transformers rotates each head's first half with its second, and llama.cpp rotates
            # neighbours.
            halves = weights.reshape(config[heads], 2, -1, weights.shape[1])
            weights = halves.swapaxes(1, 2).reshape(weights.shape)
        kind = gguf.GGMLQuantizationType["Q8_0" if weights.ndim == 2 else "F32"]
        renamed = names.get_name(name, try_suffixes=(".weight",))
        writer.add_tensor(renamed or name, gguf.quantize(weights, kind), raw_dtype=kind)
    write_out(writer)


def _tensors(path: Path) -> Iterator[tuple[str, NDArray[np.float32]]]:
    """The safetensors package cannot give bfloat16 without torch."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        entries = json.loads(file.read(size))
        entries.pop("__metadata__", None)
        for name, entry in entries.items():
            if entry["dtype"] != "BF16":
                raise BackendError(
                    f"The demo model's weights are {entry['dtype']}, and only bfloat16 can be "
                    "converted. Name a GGUF file as the model."
                )
            start, end = entry["data_offsets"]
            file.seek(8 + size + start)
            widened = np.frombuffer(file.read(end - start), "<u2").astype(np.uint32) << 16
            yield name, widened.view(np.float32).reshape(entry["shape"])
