"""LangChain's own suites, on the real small model."""

import pytest
from langchain_tests.integration_tests import ChatModelIntegrationTests
from langchain_tests.unit_tests import ChatModelUnitTests

from bimark_provenance import ChatBiMark
from tests.support.models import TOOL_TEMPLATE

# The suites use temperature 0, which is greedy.
pytestmark = pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")


def beyond_a_small_model(name):
    """The suite lets a case be overridden only as an expected failure."""

    @pytest.mark.xfail(
        run=False,
        reason="A 135M model with no tool training cannot write the call that this case expects. "
        "test_tools_and_agents.py covers the mechanics with scripted tokens.",
    )
    def case(self):
        raise NotImplementedError(name)

    return case


class Demo:
    chat_model_class = ChatBiMark
    supports_model_override = False  # One instance is one set of weights.

    @property
    def standard_chat_model_params(self):
        return {"temperature": 0, "max_tokens": 12, "timeout": 300, "stop": [], "max_retries": 2}

    @property
    def chat_model_params(self):
        # The model's own template is this one without the tools.
        return {"model": "demo", "chat_template": TOOL_TEMPLATE}


class TestUnit(Demo, ChatModelUnitTests):
    pass


class TestIntegration(Demo, ChatModelIntegrationTests):
    pass
