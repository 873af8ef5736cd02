"""Record a LiteLLM proxy's replies. Name ``bimark_provenance.litellm.callback`` in its config."""

from bimark_provenance.litellm.recording import RecordingCallback

callback = RecordingCallback()

__all__ = ["RecordingCallback", "callback"]
