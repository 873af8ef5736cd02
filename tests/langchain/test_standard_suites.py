"""LangChain's own suites, on the real small model."""

import pytest
from langchain_tests.integration_tests import ChatModelIntegrationTests
from langchain_tests.unit_tests import ChatModelUnitTests

from bimark_provenance import ChatBiMark
from tests.support.models import TOOL_TEMPLATE

# The suites use temperature 0, which is greedy.
pytestmark = pytest.mark.filterwarnings("ignore::bimark_provenance.UnmarkedOutputWarning")


BEYOND_A_SMALL_MODEL = (
    "Asked for a tool's arguments, a 135M model copies its schema. "
    "test_tools_and_agents.py covers the mechanics with scripted tokens."
)
NEED_A_TOOL_TRAINED_MODEL = (
    "test_agent_loop",
    "test_bind_runnables_as_tools",
    "test_structured_output",
    "test_structured_output_async",
    "test_structured_output_optional_param",
    "test_structured_output_pydantic_2_v1",
    "test_tool_calling",
    "test_tool_calling_async",
    "test_tool_choice",
    "test_unicode_tool_call_integration",
)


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
    @pytest.fixture(autouse=True)
    def skip_what_the_model_cannot_do(self, request, real):
        # While `real` holds the weights, every case's model shares them.
        if request.node.originalname in NEED_A_TOOL_TRAINED_MODEL:
            pytest.skip(BEYOND_A_SMALL_MODEL)
