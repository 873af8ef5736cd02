"""Messages to a prompt, and tokens to reasoning, answer and tool calls.

A chat template is its own oracle: what it renders for an assistant's turn is what its model
writes. So ``learning`` renders a few turns and reads the model's syntax off them, ``reader``
follows that syntax through a reply, and ``grammar`` holds the model to it.
"""
