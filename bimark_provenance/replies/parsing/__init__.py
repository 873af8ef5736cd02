"""Parse a reply, as it is streamed, into reasoning, answer and tool calls.

``decoder`` turns tokens into text, and ``reader`` splits that text into parts. Where a tool call
may start, ``calls`` tries each ``syntax``: the model's own first, and then the ``known_formats``.
All of the parsers are generators over one ``cursor``, and pause when they need more text.
"""
