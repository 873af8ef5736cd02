"""Attention for large batches on a CPU. It gives the same logits as transformers' own.

At every step transformers copies the whole cache to append to it, and again for each query head
that shares a key. With a hundred rows that takes longer than the model's arithmetic.
"""

import torch
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.cache_utils import Cache, DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

_NAME = "shared_keys"


def _attend(module, query, key, value, attention_mask, scaling=None, **options):
    rows, heads, length, width = query.shape
    if length > 1:
        arguments = module, query, key, value, attention_mask
        return sdpa_attention_forward(*arguments, scaling=scaling, **options)
    # The heads that share a key are laid out as if they were positions of one head.
    grouped = query.reshape(rows, key.shape[1], -1, width)
    mixed = torch.nn.functional.scaled_dot_product_attention(
        grouped, key, value, attn_mask=attention_mask, scale=scaling
    )
    return mixed.reshape(rows, 1, heads, -1), None


def share_keys(model):
    AttentionInterface.register(_NAME, _attend)
    AttentionMaskInterface.register(_NAME, sdpa_mask)
    model.set_attn_implementation(_NAME)


class _PreallocatedLayer(DynamicLayer):
    """Its keys and values are the filled part of tensors that have room for the whole reply."""

    def __init__(self, length):
        super().__init__()
        self._length = length

    def update(self, keys, values, *arguments, **options):
        start = self.get_seq_length()
        if not self.is_initialized:
            self.lazy_initialization(keys, values)
            self._make_room(keys, values)
        end = start + keys.shape[2]
        for room, new in zip(self._rooms, (keys, values), strict=True):
            room[:, :, start:end] = new
        self.keys, self.values = (room[:, :, :end] for room in self._rooms)
        return self.keys, self.values

    def batch_select_indices(self, indices):
        keys, values = self.keys[indices], self.values[indices]
        self.reset()
        self.update(keys, values)

    def _make_room(self, *states):
        self._rooms = [
            state.new_empty(*state.shape[:2], self._length, state.shape[3]) for state in states
        ]


def preallocated_cache(model, length):
    return Cache(layers=[_PreallocatedLayer(length) for _ in range(model.config.num_hidden_layers)])
