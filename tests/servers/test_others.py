"""A real llama-server and a stock vLLM, as they come and set up to mislead."""

import pytest
from huggingface_hub import constants, snapshot_download
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI

from bimark_provenance import wrap
from bimark_provenance.backends.llama_cpp.demo import demo_file
from bimark_provenance.backends.loading.sources import DEMO_ID
from tests.support import servers
from tests.support.odds import attributed

STORY = "Write a long story about a lighthouse keeper."


@pytest.fixture
def weights(monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    return snapshot_download(DEMO_ID, allow_patterns=["*.json", "*.safetensors"])


def models_at(url, **fields):
    bare = ChatOpenAI(
        model="m", base_url=url, api_key="x", max_tokens=120, temperature=0.9, **fields
    )
    return bare, wrap(bare, record_only=True, user_id="alice")


def assert_bounded(provenance, bare, llm):
    assert (result := llm.probe()), result
    for text in (llm.invoke(STORY).text, "".join(chunk.text for chunk in llm.stream(STORY))):
        assert attributed(provenance.audit(text)) == ["alice"]
    assert attributed(provenance.audit(bare.invoke(STORY).text)) == []
    return provenance.server_checks()[-1].behaviour


def test_llama_server_is_bounded_by_its_own_settings_and_a_refusal_fails_no_call(provenance):
    @tool
    def tide(port: str) -> str:
        """Look up high water."""
        return port

    with servers.llama_server(demo_file({})) as url:
        bare, llm = models_at(url)
        found = assert_bounded(provenance, bare, llm)
        *_, last = llm.bind_tools([tide]).stream("Hi")
    assert (found["order"], found["defaults"]["min_p"]) == ("temperature last", 0.05)
    assert last.response_metadata["provenance"]["unbounded_reason"] == "no-logprobs"


def test_vllm_is_bounded_through_both_apis_whatever_it_truncates(provenance, weights):
    secretly = '{"top_k": 20, "top_p": 0.8, "temperature": 0.6}'
    with servers.stock_vllm(weights, "--override-generation-config", secretly) as url:
        for responses in (False, True):
            found = assert_bounded(provenance, *models_at(url, use_responses_api=responses))
            assert (found["order"], found["tempered"]) == (None, False)


def test_vllms_processed_logprobs_are_recognised(provenance, weights):
    with servers.stock_vllm(weights, "--logprobs-mode", "processed_logprobs") as url:
        assert assert_bounded(provenance, *models_at(url))["tempered"]
