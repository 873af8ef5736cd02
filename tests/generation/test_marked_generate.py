"""A ``model.generate()`` call of your own is marked and recorded."""

import pytest
import torch

from bimark_provenance import InputError, marked_generate


def test_a_plain_generate_call_is_marked_and_registered(tiny, provenance):
    model, tokenizer = tiny["model"], tiny["tokenizer"]
    ids, mask = torch.tensor([[0, 300], [301, 302]]), torch.tensor([[0, 1], [1, 1]])
    result = marked_generate(
        model, tokenizer, ids, attention_mask=mask, user_id=["a", "b"], max_new_tokens=40
    )
    assert result.output.shape == (2, 42)
    for output, record_id, user in zip(result.texts, result.record_ids, "ab", strict=True):
        [match] = provenance.audit(output, technique="watermark").matches
        assert (match.record.id, match.record.user_id, match.verbatim) == (record_id, user, True)
    with pytest.raises(InputError, match="beam search"):
        marked_generate(model, tokenizer, ids, user_id="a", num_beams=2)
