"""Parse a reply, as it is streamed, into reasoning, answer and tool calls."""
