"""Pass requests to another OpenAI-style server, and its answers back, as they came."""
