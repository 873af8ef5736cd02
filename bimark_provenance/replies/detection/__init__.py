"""Detect how a model writes reasoning and tool calls, from its chat template.

What a template renders for an assistant's turn is what its model was trained to write. So
``probing`` has it render made-up turns, and ``framing`` and ``call_syntax`` read the format off
them. ``dialect`` gathers the results, and trusts them only if the made-up turns parse back.
"""
