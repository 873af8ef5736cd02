"""Serve with vLLM: a client here, and a gate and a logits processor inside the server.

The package registers no vLLM entry point, so it affects only a server that is told to load it.
"""
