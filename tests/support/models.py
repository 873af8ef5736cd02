"""Tiny random transformers models, for mechanics."""

import torch
import transformers

from tests.support.writer import language

PLAIN_TEMPLATE = (
    "{% for m in messages %}<turn>{{ m.role }}: {{ m.content }}<end>{% endfor %}"
    "{% if add_generation_prompt %}<turn>assistant:{% endif %}"
)
#: ChatML with tool calls in tags, as the Hermes and Qwen families write them.
TOOL_TEMPLATE = (
    "{% if tools %}<|im_start|>system\nYou can call these tools:\n"
    "{% for tool in tools %}{{ tool.function | tojson }}\n{% endfor %}<|im_end|>\n{% endif %}"
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}"
    '{% for call in m.tool_calls or [] %}<tool_call>{"name": "{{ call.function.name }}", '
    '"arguments": {{ call.function.arguments | tojson }}}</tool_call>{% endfor %}<|im_end|>\n'
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def tiny_tokenizer():
    """It has no pad token, like many."""
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=language().raw, eos_token="<end>"
    )
    tokenizer.chat_template = PLAIN_TEMPLATE
    return tokenizer


def tiny_model(kind="llama"):
    """It writes only whole words, so its text reads back as the same tokens."""
    tongue = language()
    size = tongue.raw.get_vocab_size() + 8  # Logits are often wider than the tokenizer.
    torch.manual_seed(0)
    if kind == "llama":
        config = transformers.LlamaConfig(
            vocab_size=size,
            hidden_size=32,
            intermediate_size=32,
            num_hidden_layers=1,
            num_attention_heads=2,
            max_position_embeddings=600,
            initializer_range=0.15,
            bos_token_id=None,
            eos_token_id=0,
        )
        model = transformers.LlamaForCausalLM(config)
    else:
        sizes = {"d_model": 32, "d_kv": 16, "d_ff": 32, "num_layers": 1, "num_heads": 2}
        ids = {"decoder_start_token_id": 1, "pad_token_id": 1, "eos_token_id": 0}
        model = transformers.T5ForConditionalGeneration(
            transformers.T5Config(vocab_size=size, **sizes, **ids)
        )
    model.generation_config.suppress_tokens = sorted(set(range(size)) - set(tongue.words))
    return model.eval()


class Script:
    """A logits processor that makes a model say the given replies, one per call."""

    def __init__(self, tokenizer, *replies):
        ids = [[*tokenizer.encode(reply), tokenizer.eos_token_id] for reply in replies]
        self.remaining = [token for reply in ids for token in reply]

    def __call__(self, input_ids, scores):
        return torch.full_like(scores, -torch.inf).index_fill(
            1, torch.tensor(self.remaining.pop(0)), 0
        )


def as_user(user_id, **config):
    return {"metadata": {"user_id": user_id}, **config}
