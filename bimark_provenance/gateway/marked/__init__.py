"""Serve a model that marks its replies: run it in threads, and send what it writes."""
