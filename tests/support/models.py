"""Tiny random transformers models, for mechanics."""

import re

import torch
import transformers

from bimark_provenance import ChatBiMark
from tests.support.templates import tokenizer_for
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


def tiny_model(kind="llama", size=None, context=600):
    """It writes only whole words, so its text reads back as the same tokens."""
    tongue = language()
    size = size or tongue.raw.get_vocab_size() + 8  # Logits are often wider than the tokenizer.
    torch.manual_seed(0)
    if kind == "llama":
        config = transformers.LlamaConfig(
            vocab_size=size,
            hidden_size=32,
            intermediate_size=32,
            num_hidden_layers=1,
            num_attention_heads=2,
            max_position_embeddings=context,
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
    """A logits processor that makes a model say the given replies, one per call.

    ``~N~`` stands for N words of the model's own choice. A reply whose start is in the prompt
    already goes on from there.
    """

    def __init__(self, tokenizer, *replies):
        self.tokenizer, self.replies = tokenizer, list(replies)
        self.prompts, self.steps, self.length = [], [], None

    def __call__(self, input_ids, scores):
        if not self.steps or input_ids.shape[1] != self.length:
            self._begin(self.tokenizer.decode(input_ids[0]))
        self.length = input_ids.shape[1] + 1
        allowed = self.steps.pop(0)
        kept = torch.full_like(scores, -torch.inf)
        kept[:, allowed] = scores[:, allowed]
        return kept

    def _begin(self, prompt):
        self.prompts.append(prompt)
        reply = self.replies.pop(0)
        given = max((n for n in range(4, len(reply)) if prompt.endswith(reply[:n])), default=0)
        self.steps = []
        for index, part in enumerate(re.split(r"~(\d+)~", reply[given:])):
            if index % 2:
                self.steps += [language().words] * int(part)
            else:
                self.steps += [[token] for token in self.tokenizer.encode(part)]
        self.steps.append([self.tokenizer.eos_token_id])


def scripted(*replies, template=TOOL_TEMPLATE, tags="", tokens="added", **fields):
    """A chat model that says the replies. ``tags`` are tokens beside those in its template."""
    tokenizer = tokenizer_for(template, tokens, tags)
    model = tiny_model(size=len(tokenizer) + 8, context=fields.pop("context", 4096))
    settings = {"logits_processor": [Script(tokenizer, *replies)], "suppress_tokens": []}
    return ChatBiMark(model=model, tokenizer=tokenizer, pipeline_kwargs=settings, **fields)


def prompts_of(llm):
    return llm.pipeline_kwargs["logits_processor"][0].prompts


def as_user(user_id, **config):
    return {"metadata": {"user_id": user_id}, **config}
