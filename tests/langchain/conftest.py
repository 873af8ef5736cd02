import pytest

from bimark_provenance import BiMarkLLM, ChatBiMark


@pytest.fixture
def chat(tiny, provenance):
    return ChatBiMark(**tiny, provenance=provenance, max_tokens=40)


@pytest.fixture(params=[ChatBiMark, BiMarkLLM])
def make(request, tiny, provenance):
    """Builds each of the two classes in turn."""
    return lambda **fields: request.param(
        **{**tiny, "provenance": provenance, "max_tokens": 40} | fields
    )


@pytest.fixture
def forward_passes(tiny):
    """The batch size of each call of the tiny model."""
    sizes = []
    hook = tiny["model"].lm_head.register_forward_hook(lambda _, __, out: sizes.append(len(out)))
    yield sizes
    hook.remove()
