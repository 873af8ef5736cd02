"""Record the replies of a chat model that cannot be marked, such as a hosted API.

``chat`` is the wrapper. For each call, ``prompts`` gathers the text that the model is given,
``clients`` taps its HTTP client for logprobs, and ``collector`` keeps what it writes.
"""

from bimark_provenance.langchain.record_only.chat import RecordOnlyChat

__all__ = ["RecordOnlyChat"]
