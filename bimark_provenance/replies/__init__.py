"""Turn messages into a prompt, and a model's tokens into reasoning, answer and tool calls.

``template.ChatTemplate`` is the way in. It renders a conversation (``history``, ``rendering``,
``control_tokens``), and gives a ``Prompt`` with a reader for the reply. If the caller's ``options``
ask for JSON or force a call, it adds a ``grammar`` that constrains the model.

No model's format is configured by hand. ``detection`` works it out from the chat template, and
``parsing`` reads a reply by it, into the types in ``parts``.

This package lies below the backends because a vLLM server reads replies too.
"""
