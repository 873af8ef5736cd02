import numpy as np
import pytest
import torch
from transformers import BertConfig, BertModel

from bimark_provenance import BackendError
from bimark_provenance.backends.embedding import load_embedder, sentences_of
from tests.support.odds import record_with_odds
from tests.support.processes import python
from tests.support.writer import language

TEXT = "The first sentence is here. And this is a rather longer second one!\n1. Hi"


@pytest.fixture
def model(tmp_path, monkeypatch):
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4}
    config = BertConfig(vocab_size=3000, num_hidden_layers=2, initializer_range=0.3, **sizes)
    model = BertModel(config).eval()
    model.save_pretrained(tmp_path / "bert")
    language().raw.save(str(tmp_path / "bert" / "tokenizer.json"))
    monkeypatch.setenv("BIMARK_EMBEDDING_MODEL", str(tmp_path / "bert"))
    return model


def test_the_vectors_are_those_of_transformers(model):
    expected = []
    for sentence in sentences_of(TEXT):
        ids = torch.tensor([language().raw.encode(sentence).ids])
        mean = model(ids).last_hidden_state[0].mean(0).detach().numpy()
        expected.append(mean / np.linalg.norm(mean))
    assert len(expected) == 2
    np.testing.assert_allclose(load_embedder()(TEXT), expected, atol=1e-3)
    assert load_embedder()("1 2 3").shape == (0, 32)


def test_an_audit_by_meaning_loads_no_torch(model, provenance, sql):
    record_with_odds(provenance)
    child = python(
        "import sys; from bimark_provenance import Provenance\n"
        "Provenance.open().audit('Ein ganz anderer Satz.', by_meaning=True)\n"
        "assert not {'torch', 'transformers'} & set(sys.modules)"
    )
    assert child.wait() == 0
    assert sql("SELECT length(vector) FROM bimark_meanings") == [(32,)]


def test_a_model_that_cannot_be_had_says_what_to_do(provenance, tmp_path, monkeypatch):
    record_with_odds(provenance)
    monkeypatch.setenv("BIMARK_EMBEDDING_MODEL", str(tmp_path))
    with pytest.raises(BackendError, match="BIMARK_EMBEDDING_MODEL at a folder"):
        provenance.audit(TEXT, by_meaning=True)
