"""Turn messages into a prompt, and a model's tokens into reasoning, answer and tool calls.

``template.ChatTemplate`` is the way in. No model's format is configured by hand: it is detected
from the chat template. This package lies below the backends because a vLLM server reads replies.
"""
